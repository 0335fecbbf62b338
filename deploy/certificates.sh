#!/usr/bin/env bash
# Write a new authority's ca.crt, and tls.crt and tls.key for every member of one cluster, to a folder.
# The authority's key is discarded, so nobody can add a member without tls.key.
set -euo pipefail
folder=${1:?usage: certificates.sh FOLDER}
mkdir -m 700 "$folder"
cd "$folder"

key=(-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 365)
openssl req -x509 "${key[@]}" -subj /CN=ppdist-authority -addext keyUsage=critical,keyCertSign \
  -keyout ca.key -out ca.crt
openssl req -x509 "${key[@]}" -subj /CN=ppdist -addext basicConstraints=critical,CA:FALSE \
  -CA ca.crt -CAkey ca.key -keyout tls.key -out tls.crt
rm ca.key
# The folder keeps other users out. The file must be readable by the containers' own user.
chmod 644 tls.key

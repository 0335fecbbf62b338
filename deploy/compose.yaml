# A scheduler, workers and an S3 server on a private network. No port is published. See docs/deployment.md.
name: ppdist

x-ppdist: &ppdist
  image: ppdist:0.1.0
  environment:
    AWS_ACCESS_KEY_ID: ${S3_USER:?choose a user name for the S3 server}
    AWS_SECRET_ACCESS_KEY: ${S3_PASSWORD:?choose a password for the S3 server}
    AWS_ENDPOINT_URL: http://s3:9000
    AWS_EC2_METADATA_DISABLED: "true"
    DASK_SCHEDULER_ADDRESS: tls://scheduler:8786
  volumes:
    - ./tls/ca.crt:/tls/ca.crt:ro
    - ./tls/tls.crt:/tls/tls.crt:ro
    - ./tls/tls.key:/tls/tls.key:ro
    - ./job.toml:/job/job.toml:ro
    - ${INPUTS:-../ppdist-demo}:/inputs:ro

services:
  s3:
    image: versity/versitygw:v1.8.0
    command: [--port, ":9000", posix, /data]
    environment:
      ROOT_ACCESS_KEY: ${S3_USER}
      ROOT_SECRET_KEY: ${S3_PASSWORD}
    volumes:
      - buckets:/data

  scheduler:
    <<: *ppdist
    command: >-
      dask scheduler --protocol tls --port 8786 --no-dashboard --dashboard-address 127.0.0.1:8787
      --tls-ca-file /tls/ca.crt --tls-cert /tls/tls.crt --tls-key /tls/tls.key
    restart: on-failure

  worker:
    <<: *ppdist
    command: >-
      dask worker tls://scheduler:8786 --nthreads 1 --memory-limit 2GiB --no-dashboard --dashboard-address 127.0.0.1:0
      --tls-ca-file /tls/ca.crt --tls-cert /tls/tls.crt --tls-key /tls/tls.key
    depends_on: [scheduler]
    restart: on-failure
    deploy:
      replicas: 2

  upload:
    <<: *ppdist
    command:
      - python
      - -c
      - |
        import s3fs
        s3 = s3fs.S3FileSystem()
        s3.makedirs("ppdist", exist_ok=True)
        for name in ("plots.csv", "covariates.tif"):
            s3.put_file(f"/inputs/{name}", f"ppdist/{name}")
    depends_on: [s3]
    profiles: [job]

  job:
    <<: *ppdist
    command: ppdist run /job/job.toml
    depends_on: [s3, worker]
    profiles: [job]

networks:
  default:
    internal: true

volumes:
  buckets:

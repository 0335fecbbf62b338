#!/usr/bin/env bash
# The client and its scheduler as a small SLURM job, which submits the workers' jobs itself:
#   sbatch deploy/slurm.sbatch slurm.toml
# Submit it with ppdist's environment active. If it runs out of time, submit it again and it goes on.
#SBATCH --job-name=ppdist
#SBATCH --cpus-per-task=1
#SBATCH --mem=4G
#SBATCH --time=12:00:00
#SBATCH --requeue
set -euo pipefail

# The workers' jobs must not inherit this job's share of memory.
unset SLURM_MEM_PER_NODE SLURM_MEM_PER_CPU
exec ppdist run "${1:?usage: sbatch slurm.sbatch JOB.toml}"

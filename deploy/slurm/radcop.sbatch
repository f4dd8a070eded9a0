#!/usr/bin/env bash
# Holds the scheduler and the client. The workers are jobs of their own, which launch.py submits.
# From the repository's root, with the environment of radcop_dask active:
#   sbatch deploy/slurm/radcop.sbatch --workers 64 fit radar.zarr --gauges gauges.nc -o model.zarr
#SBATCH --job-name=radcop
#SBATCH --output=radcop-%j.out
#SBATCH --open-mode=append
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=2
#SBATCH --mem=12G
#SBATCH --time=24:00:00
#SBATCH --requeue

export PYTHONUNBUFFERED=1
exec python deploy/slurm/launch.py "$@"

#!/bin/sh
# Compiles the kernels of the usual commands into NUMBA_CACHE_DIR, by running them on a small archive.
set -eu

folder=$(mktemp -d)
trap 'rm -r "$folder"' EXIT
cd "$folder"

# One worker, since two processes that save one kernel at once can lose an entry of its index.
radcop demo . --shape 40 40 --steps 1000 --workers 1
radcop correct synthetic_radar.zarr --model model.zarr --output plain.zarr --workers 1

#!/bin/sh
# Runs a command with the compiled kernels in the folder `kernels` beside this script.
set -eu

has_x86_64_v3() {
    for feature in abm avx2 bmi1 bmi2 f16c fma movbe; do
        grep -qsw "$feature" /proc/cpuinfo || return 1
    done
}

# numba reuses a kernel only for the same CPU name and features, which by default are the host's own.
if [ -z "${NUMBA_CPU_NAME:-}" ]; then
    if has_x86_64_v3; then NUMBA_CPU_NAME=x86-64-v3; else NUMBA_CPU_NAME=generic; fi
fi
export NUMBA_CPU_NAME NUMBA_CPU_FEATURES="${NUMBA_CPU_FEATURES:-}"

# numba ignores a cache that it cannot write, as under another user or a read-only root.
if [ -z "${NUMBA_CACHE_DIR:-}" ]; then
    if NUMBA_CACHE_DIR=$(mktemp -d); then
        cp -R "$(dirname "$0")/kernels/." "$NUMBA_CACHE_DIR"
        chmod -R u+w "$NUMBA_CACHE_DIR"
        export NUMBA_CACHE_DIR
    else
        echo "warning: kernels are compiled anew; set TMPDIR to a folder that can be written" >&2
    fi
fi
exec "$@"

#!/usr/bin/env bash
# Starts a Dask scheduler and workers on loopback, and prints the address for --scheduler.
# They run until this script is ended or one of them stops. Their logs go to standard error.
set -euo pipefail

usage="usage: $0 [-n WORKERS] [-m MEMORY_EACH] [-p PORT] [-d DASHBOARD_PORT]"
# To Dask, -1 workers is one a core, and port 0 is any free one.
count=-1 memory=2GiB port=8786 dashboard=8787
while getopts n:m:p:d:h flag; do
    case $flag in
        n) count=$OPTARG ;;
        m) memory=$OPTARG ;;
        p) port=$OPTARG ;;
        d) dashboard=$OPTARG ;;
        h) echo "$usage" && exit ;;
        *) echo "$usage" >&2 && exit 2 ;;
    esac
done
if ((OPTIND <= $#)); then
    echo "$usage" >&2 && exit 2
fi

scratch=$(mktemp -d)
scheduler='' workers=''

is_running() {
    # The shell's own list, since the id of a process that has ended may be another's by now.
    [[ -n $1 && $'\n'$(jobs -pr)$'\n' == *$'\n'$1$'\n'* ]]
}

# shellcheck disable=SC2329  # The trap calls it.
stop() {
    trap '' HUP INT TERM
    for process in "$workers" "$scheduler"; do
        if is_running "$process"; then
            kill "$process" && wait "$process" || true
        fi
    done
    rm -rf "$scratch"
}

fail() {
    echo "error: $1; see the log above" >&2
    exit 1
}

trap stop EXIT
trap 'exit 129' HUP
trap 'exit 130' INT
trap 'exit 143' TERM

dask scheduler --host 127.0.0.1 --port "$port" --dashboard-address "127.0.0.1:$dashboard" \
    --scheduler-file "$scratch/scheduler.json" >&2 &
scheduler=$!
until address=$(grep -Eos 'tcp://127\.0\.0\.1:[0-9]+' "$scratch/scheduler.json"); do
    is_running "$scheduler" || fail "the scheduler did not start"
    sleep 0.5
done

dask worker "$address" --host 127.0.0.1 --dashboard-address 127.0.0.1:0 \
    --nworkers "$count" --nthreads 1 --memory-limit "$memory" --local-directory "$scratch" >&2 &
workers=$!
echo "$address"

while is_running "$scheduler" && is_running "$workers"; do
    sleep 1
done
fail "the scheduler or the workers stopped"

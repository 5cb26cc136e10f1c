#!/usr/bin/env bash
# Start a scheduler and two workers as commands of their own, fuse on them, and stop them.
#
#     pipelines/separate_scheduler.sh HSI MSI -o OUT.tif [other flags of cmlptr fuse]
#
# All of it runs on loopback. To spread it over machines, give each command the address of its
# machine as --host, on a trusted network only: whoever reaches a scheduler can run code on it.
set -euo pipefail

scratch=$(mktemp -d)
stop() {
    # Workers go first: without their scheduler they take many seconds to give up.
    for process in ${workers-} ${scheduler-}; do
        kill "$process" 2>/dev/null && wait "$process" || true
    done
    rm -rf "$scratch"
}
trap stop EXIT
contact=$scratch/scheduler.json
shared=(--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0 --scheduler-file "$contact")

dask scheduler "${shared[@]}" --port 0 &
scheduler=$!
until grep -qs '"address"' "$contact"; do
    kill -0 "$scheduler"
    sleep 0.1
done
address=$(grep -o -m 1 'tcp://[^"]*' "$contact")

# docs/clusters.md explains these variables.
GDAL_CACHEMAX=128 MALLOC_ARENA_MAX=1 MALLOC_MMAP_MAX_=0 MALLOC_TRIM_THRESHOLD_=536870912 \
    dask worker "${shared[@]}" --nworkers 2 --nthreads 1 --memory-limit 4GB \
    --local-directory "$scratch" --preload cmlptr_geo &
workers=$!

cmlptr fuse --scheduler "$address" --wait 120 "$@"

#!/usr/bin/env bash
# Samples the gateway's resident memory while the AWS CLI uploads 1 GiB in parts and downloads it.
# A measurement for docs/s3.md, not a test. It needs Linux, 6 GiB of memory and 2 GiB of disk.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/../.."
# shellcheck source=.ci/lib.sh
source .ci/lib.sh
need_conda awscli rclone restic
# shellcheck source=tests/s3-clients/servers.sh
source tests/s3-clients/servers.sh

# sample NAME COMMAND...: prints the most memory seen in each quarter of the command's run.
sample() {
    local began=$SECONDS job
    "${@:2}" &
    job=$!
    while kill -0 "$job" 2>/dev/null; do
        awk '/^VmRSS/ { print $2 / 1024 }' "/proc/$gateway/status"
        sleep 0.2
    done >samples
    wait "$job"
    awk -v name="$1" -v seconds=$((SECONDS - began)) -v count="$(wc -l <samples)" '
        { quarter = int(4 * (NR - 1) / count); if ($1 > most[quarter]) most[quarter] = $1 }
        END { printf "%-9s%4d s  %4d %4d %4d %4d MiB\n", name, seconds, most[0], most[1], most[2], most[3] }
    ' samples
}

head -c 1G /dev/urandom >sent
shape=(--capacity 1100MiB --block-size 32KiB --batch 288 --slots-per-object 1 --interval 50ms)
start_store "${shape[@]}"
"$cloak" plan "${shape[@]}" | grep 'Gateway memory'
start_gateway gateway.log
gateway=$SPAWNED

sample idle sleep 20
sample upload aws s3 cp --only-show-errors sent s3://default/large
sample download aws s3 cp --only-show-errors s3://default/large received
cmp sent received
sample idle sleep 20
grep VmHWM "/proc/$gateway/status"

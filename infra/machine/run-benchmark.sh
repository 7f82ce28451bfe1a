#!/usr/bin/env bash
# The machine's half of infra/benchmark.sh: runs `cloak bench`, and uploads what it wrote.
#
# Usage: run-benchmark.sh RUN gateway|s3|express|node [ARGUMENT...]
set -euo pipefail
set -a
# shellcheck source=/dev/null
source /etc/cloak/settings
set +a
# shellcheck source=infra/machine/common.sh
source /opt/cloak/common.sh
run=$1 subject=$2
shift 2

exec 9>/run/cloak-benchmark.lock
flock --nonblock 9 || die 'another benchmark is running on this machine'
umask 077
work=$(mktemp -d -p /run)
trap 'rm -rf "$work"' EXIT
cd "$work"
mkdir report

if [[ $subject == gateway ]]; then
    fetch_parameters token tls-cert
    [[ -e token && -e tls-cert ]] || die 'the gateway has not started yet'
    place=(--target "$GATEWAY_URL" --token-file token --ca-file tls-cert)
else
    setting=BENCH_$(tr '[:lower:]' '[:upper:]' <<<"$subject")
    place=(--store "${!setting:?this deployment has no such store}")
fi

status=0
/opt/cloak/cloak bench "${place[@]}" --json --svg report/report.svg "$@" \
    >report/report.json 2>report/log.txt || status=$?
((status == 0)) || tail -n 20 report/log.txt >&2
aws s3 cp --recursive --only-show-errors report "s3://$FILES_BUCKET/reports/$run/"
exit "$status"

#!/usr/bin/env bash
# Runs `cloak bench` on the deployed machines, through SSM, and brings its report back.
set -euo pipefail
# shellcheck source=infra/machine/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/machine/common.sh"

case ${1:-} in
gateway) machine=client ;;
s3 | express | node) machine=gateway ;;
*) die "Usage: $0 SUBJECT [ARGUMENTS of cloak bench]
  gateway            the client machine loads the running gateway, and so its back end
  s3, express, node  the gateway machine measures Cloak beside the baseline on that store" ;;
esac

read_outputs
instance=$(output instances | jq -er --arg machine "$machine" 'select(.client)[$machine]') ||
    die 'this deployment has benchmark = false'
run=$(date -u +%Y%m%d-%H%M%S)-$1
folder=reports/$run

# SSM hands the line to a shell, so each word is quoted. It ends a run after six hours.
line='bash /opt/cloak/run-benchmark.sh'
for word in "$run" "$@"; do
    line+=" $(jq -nr --arg word "$word" '$word | @sh')"
done
command=$(aws ssm send-command --instance-ids "$instance" --document-name AWS-RunShellScript \
    --parameters "$(jq -n --arg line "$line" '{commands: [$line], executionTimeout: ["21600"]}')" \
    --query Command.CommandId --output text)
trap 'aws ssm cancel-command --command-id "$command"; exit 130' INT TERM
echo "running on the $machine machine, $instance" >&2

# SSM may not know of a new command at once, and a long run should outlast a short outage.
state=Pending failures=0
while [[ $state =~ ^(Pending|InProgress|Delayed|Cancelling)$ ]]; do
    sleep 2
    if reply=$(aws ssm get-command-invocation --command-id "$command" --instance-id "$instance" \
        --output json); then
        state=$(jq -r .Status <<<"$reply") failures=0
    elif ((++failures == 30)); then
        die "lost touch with the SSM command $command, which may still be running"
    fi
done
trap - INT TERM

aws s3 cp --recursive --only-show-errors "s3://$(output files_bucket)/$folder/" "$folder"
[[ $state == Success ]] ||
    die "the benchmark ended as $state: $(jq -r .StandardErrorContent <<<"$reply")"
jq -r 'to_entries[] | select(.value.ops_per_s?) | .key as $name | .value |
    "\($name): \(.ops_per_s | round) ops/s, median \(.p50_ms | round) ms, p99 \(.p99_ms | round) ms"' \
    "$folder/report.json" >&2
echo "$folder"

#!/usr/bin/env bash
# Waits up to ten minutes for the deployed gateway, then prints the settings of its clients.
#
# Usage: eval "$(infra/connect.sh)"
set -euo pipefail
# shellcheck source=infra/machine/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/machine/common.sh"

read_outputs
url=$(output url)
certificate=$TERRAFORM_DIR/gateway.pem
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

echo "waiting for $url" >&2
until fetch_parameters token tls-cert && [[ -e token && -e tls-cert ]] &&
    curl --fail --silent --show-error --max-time 5 --cacert tls-cert "$url/readyz" >reply 2>&1; do
    ((SECONDS < 600)) ||
        die "$url is not serving: $(cat reply 2>/dev/null || echo 'it has made no token yet'). See docs/deploy.md"
    sleep 2
done

cp tls-cert "$certificate"
printf 'export CLOAK_URL=%q CLOAK_TOKEN=%q CLOAK_CA_FILE=%q\n' "$url" "$(<token)" "$certificate"

#!/usr/bin/env bash
# The status page works in a real browser, and the REST API does what its OpenAPI document says.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/../.."
# shellcheck source=.ci/lib.sh
source .ci/lib.sh

cloak=$(realpath "${CLOAK_BIN:-target/release/cloak}")
tests=$PWD/gateway/tests
need_apt chromium
# Pinned, because a new release of schemathesis brings new checks.
need_pip playwright==1.66.1 schemathesis==4.32.5
unset "${!CLOAK_@}"
cd "$CI_TMP"

CLOAK_TOKEN=$("$cloak" token --token-file tokens --access admin)
export CLOAK_TOKEN
spawn gateway.log "$cloak" serve --listen 127.0.0.1:0 --token-file tokens --lease 60s
wait_for 60 grep -q 'listening on ' gateway.log || { cat gateway.log >&2 && exit 1; }
url=$(sed -n 's/.*listening on //p' gateway.log)

# First, because it expects an empty store, and leaves objects that keep `default` from deletion.
python3 "$tests/browser.py" "$url" "$cloak"
schemathesis --config-file "$tests/schemathesis.toml" run "$url/openapi.json" \
    --checks all --header "Authorization: Bearer $CLOAK_TOKEN"

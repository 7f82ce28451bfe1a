#!/bin/sh
# The gateway's command in compose.yaml: a first start creates the store and a token. `init` never
# replaces a store, and keeps a new key file only if it made the store.
set -eu

[ -e "$CLOAK_KEY_FILE" ] || cloak init
[ -e "$CLOAK_TOKEN_FILE" ] || cloak token --name admin >/dev/null
exec cloak serve

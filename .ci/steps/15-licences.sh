#!/usr/bin/env bash
# Every dependency has a permissive licence and comes from crates.io. Advisories are left out:
# their database changes by the day and needs the network.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/../.."
# shellcheck source=.ci/lib.sh
source .ci/lib.sh

need_conda cargo-deny
cargo-deny --locked check licenses sources

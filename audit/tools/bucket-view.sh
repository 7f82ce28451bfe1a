#!/usr/bin/env bash
# Redraws docs/images/bucket-view.svg from MinIO's own trace. Takes the binary to use.
set -euo pipefail
cloak=$(realpath "${1:-target/release/cloak}")
cd "$(dirname "$0")/../.."
# shellcheck source=.ci/lib.sh
. .ci/lib.sh

need_conda minio-client
start_minio
export MC_HOST_minio=${AWS_ENDPOINT_URL/\/\////$AWS_ACCESS_KEY_ID:$AWS_SECRET_ACCESS_KEY@}
export MC_CONFIG_DIR=$CI_TMP/mc MC_UPDATE=off
# The unprotected client then needs no signatures, and is the very one that talks to Cloak.
mc anonymous set public minio/cloak/plain >&2
spawn "$CI_TMP/trace.json" mc admin trace --verbose --json minio
python3 -B audit/tools/bucket_view.py "$cloak" "$CI_TMP/trace.json" >"$CI_TMP/view.svg"
"$cloak" audit "$CI_TMP/trace.json" --prefix hidden
mkdir -p docs/images
cp "$CI_TMP/view.svg" docs/images/bucket-view.svg

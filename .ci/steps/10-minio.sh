#!/usr/bin/env bash
# The storage contract, on a real S3 server.
set -euo pipefail
cd "$(dirname "$0")/../.."
# shellcheck source=.ci/lib.sh
. .ci/lib.sh

start_minio
run_ignored s3 conforms_on_a_real_server

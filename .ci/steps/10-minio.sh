#!/usr/bin/env bash
# On a real S3 server: the storage contract, `kill -9` under writes, and a 200 MiB file.
set -euo pipefail
cd "$(dirname "$0")/../.."
# shellcheck source=.ci/lib.sh
. .ci/lib.sh

start_minio
run_ignored s3 conforms_on_a_real_server
run_ignored e2e crash::packed_on_minio crash::one_slot_on_minio large_file::

#!/usr/bin/env bash
# Every workload passes `cloak audit` on a real S3 server's own log, across a kill -9.
set -euo pipefail
cd "$(dirname "$0")/../.."
# shellcheck source=.ci/lib.sh
. .ci/lib.sh

need_conda minio-client
start_minio
run_ignored e2e audit::on_minio

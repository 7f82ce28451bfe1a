#!/usr/bin/env bash
# Kills, freezes and takeovers on two real S3 servers, and behind the real HAProxy.
set -euo pipefail
cd "$(dirname "$0")/../.."
# shellcheck source=.ci/lib.sh
. .ci/lib.sh

need_conda minio-server
run_ignored e2e chaos::on_minio

need_apt haproxy
PATH=$PATH:/usr/sbin run_ignored e2e haproxy::

start_seaweedfs
run_ignored e2e chaos::on_another_s3_server

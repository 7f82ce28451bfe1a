#!/usr/bin/env bash
# Terraform against a mock of AWS, with its three machines really running in network namespaces.
# It needs root.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/../.."
# shellcheck source=.ci/lib.sh
source .ci/lib.sh
# shellcheck source=infra/tests/tools.sh
source infra/tests/tools.sh

need_apt iproute2 jq procps systemd
need_terraform
need_conda awscli
need_pip 'moto[ec2,s3,ssm]==5.2.7' flask flask-cors
unshare --net bash infra/tests/deployment.sh

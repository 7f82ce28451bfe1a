#!/usr/bin/env bash
# The linters of the shell and Python files, and the type checker of the Python that is no test.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/../.."
# shellcheck source=.ci/lib.sh
source .ci/lib.sh

need_conda shellcheck
git ls-files -z '*.sh' .ci/run | xargs -0 shellcheck --external-sources

need_pip ruff mypy
git ls-files -z '*.py' | xargs -0 ruff check --no-cache
git ls-files -z '*.py' ':!:*tests/*' |
    xargs -0 --no-run-if-empty mypy --strict --cache-dir "$CI_TMP/mypy"

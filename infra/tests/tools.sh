# shellcheck shell=bash
# What both deployment steps need, after .ci/lib.sh.

fail() {
    echo "FAILED: $*" >&2
    exit 1
}

# refuses MESSAGE COMMAND...: the command must fail, and say why.
refuses() {
    local said
    said=$("${@:2}" 2>&1) && fail "${*:2} succeeded: $said"
    [[ $said == *"$1"* ]] || fail "${*:2} did not say '$1': $said"
}

need_terraform() {
    local provider mirrors=''
    need_conda terraform=1.15.5 tflint=0.62.1 shellcheck
    for provider in terraform-provider-aws=6.46.0 terraform-provider-external; do
        need_conda "$provider"
        mirrors+="filesystem_mirror { path = \"$(conda_prefix "$provider")/plugins\" }"$'\n'
    done
    unset "${!TF_@}"
    printf 'provider_installation {\n%s}\n' "$mirrors" >"$CI_TMP/terraformrc"
    export TF_CLI_CONFIG_FILE=$CI_TMP/terraformrc CHECKPOINT_DISABLE=1 TFLINT_DISABLE_VERSION_CHECK=1
}

# Moves to a copy of terraform/ that has none of the operator's state or variables.
enter_terraform_copy() {
    mkdir "$CI_TMP/terraform"
    cp -r infra "$CI_TMP"
    cp -r terraform/{*.tf,examples,tests} "$CI_TMP/terraform"
    cd "$CI_TMP/terraform" || return
}

# tf COMMAND...: shows Terraform's output only if it fails.
tf() {
    terraform "$1" -no-color "${@:2}" >"$CI_TMP/tf-$1.log" 2>&1 || {
        tail -n 80 "$CI_TMP/tf-$1.log" >&2
        return 1
    }
}

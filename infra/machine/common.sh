# shellcheck shell=bash
# Shared by the scripts on the machines and by those that an operator runs.

die() {
    echo "$*" >&2
    exit 1
}

# fetch_parameters NAME...: writes each SSM parameter under $PARAMETERS to the file NAME. A missing
# file then means that SSM said there is no such parameter; any other trouble ends the script.
fetch_parameters() {
    local reply name
    reply=$(aws ssm get-parameters --with-decryption --output json --names "${@/#/$PARAMETERS/}") ||
        die "cannot fetch the parameters under $PARAMETERS"
    for name; do
        if jq -e --arg name "$PARAMETERS/$name" 'any(.InvalidParameters[]?; . == $name)' \
            <<<"$reply" >/dev/null; then
            rm -f "$name"
        else
            jq -er --arg name "$PARAMETERS/$name" '.Parameters[] | select(.Name == $name).Value' \
                <<<"$reply" >"$name" || die "SSM gave no answer for $PARAMETERS/$name"
        fi
    done
}

# read_outputs: sets OUTPUTS, AWS_REGION and PARAMETERS from the state in $TERRAFORM_DIR.
read_outputs() {
    TERRAFORM_DIR=$(cd "${TERRAFORM_DIR:-$(dirname "${BASH_SOURCE[0]}")/../../terraform}" && pwd)
    OUTPUTS=$(terraform -chdir="$TERRAFORM_DIR" output -json)
    AWS_REGION=$(output region) || die "$TERRAFORM_DIR has no deployment; run terraform apply there"
    PARAMETERS=$(output parameters)
    export AWS_REGION
}

output() { jq -er --arg name "$1" '.[$name].value' <<<"$OUTPUTS"; }

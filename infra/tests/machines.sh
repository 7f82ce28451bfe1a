# shellcheck shell=bash
# Test machines, each with its own network, processes, /etc, /opt, /run and /var/lib. This needs
# root, and a network namespace of its own to be the VPC. It has no route out, and all of it ends
# with its processes.

MOCK_ADDRESS=10.77.0.1
PUBLIC_IP=203.0.113.10
declare -A _power
_cables=0

start_vpc() {
    [[ -z $(ip route) ]] || fail 'this must run in an empty network namespace'
    ip link set lo up
    ip link add name vpc address 02:00:00:00:00:01 type bridge
    ip address add "$MOCK_ADDRESS/24" dev vpc
    ip link set vpc up
    ip route add "$PUBLIC_IP" dev vpc
    export AWS_ENDPOINT_URL=http://$MOCK_ADDRESS:5000
    spawn "$CI_TMP/mock.log" python3 "$CI_TMP/infra/tests/mock_aws.py" "$MOCK_ADDRESS" 5000 "$PUBLIC_IP" "$CI_TMP"
}

# attribute ROLE NAME: of the instance that Terraform made.
attribute() {
    jq -er --arg role "$1" --arg name "$2" '.resources[] | select(.type == "aws_instance") |
        .instances[] | select(.index_key == $role).attributes[$name]' terraform.tfstate
}

disk() { echo "$CI_TMP/machines/$(attribute "$1" id)"; }

# on ROLE COMMAND...
on() { "$(disk "$1")/enter" "${@:2}"; }

# power_on ROLE: with the disk as it was left, or a blank one.
power_on() {
    local disk address init
    disk=$(disk "$1") address=$(attribute "$1" private_ip)
    mkdir -p "$disk"/{etc,work,opt,lib,bin}
    install "$CI_TMP/infra/tests/systemctl.sh" "$disk/bin/systemctl"
    ln -sf "$(command -v aws)" "$disk/bin/aws"
    rm -f "$disk/up"
    # shellcheck disable=SC2016
    spawn "$disk/console.log" unshare --net --mount --pid --mount-proc --kill-child bash -ec '
        mount -t overlay overlay -o "lowerdir=/etc,upperdir=$1/etc,workdir=$1/work" /etc
        mount --bind "$1/opt" /opt
        mount --bind "$1/lib" /var/lib
        mount -t tmpfs tmpfs /run
        touch "$1/up"
        while :; do sleep 60; done' init "$disk"
    _power[$1]=$SPAWNED
    wait_for 60 test -e "$disk/up"
    init=$(pgrep --parent "$SPAWNED")

    cat >"$disk/enter" <<END
#!/bin/sh
exec nsenter --target $init --net --mount --pid env -i PATH="$disk/bin:/usr/sbin:/usr/bin" HOME=/run \\
    AWS_ENDPOINT_URL=$AWS_ENDPOINT_URL AWS_EC2_METADATA_DISABLED=true \\
    AWS_ACCESS_KEY_ID=machine-$1 AWS_SECRET_ACCESS_KEY=test "\$@"
END
    chmod +x "$disk/enter"

    ip link add name "cable$((++_cables))" up master vpc type veth peer name eth0 netns "$init"
    on "$1" ip -batch - <<<"link set lo up
        link set eth0 up
        address add $address/24 dev eth0"
    [[ $1 != gateway ]] || on "$1" ip address add "$PUBLIC_IP" dev eth0
    ip neighbour flush dev vpc
}

# power_off ROLE: kills every process of the machine.
power_off() {
    on "$1" ip link delete eth0
    kill -KILL "${_power[$1]}"
    wait "${_power[$1]}" 2>/dev/null || true
}

# first_boot ROLE: what cloud-init does with the user data.
first_boot() { on "$1" bash "$CI_TMP/user-data-$1.sh"; }

# later_boot ROLE: what systemd does with the enabled units.
later_boot() { on "$1" xargs --arg-file /etc/cloak/enabled --max-args 1 systemctl start; }

#!/usr/bin/env bash
# Stands in for systemd on a test machine: runs a unit's own commands, with its environment and
# folders and no capabilities. It applies no other sandboxing, and restarts nothing.
set -euo pipefail
verb=$1 unit=${!#}
pid_file=/run/$unit.pid

values() { sed -z 's/\\\n//g' "/etc/systemd/system/$unit" | sed -n "s/^$1=//p"; }

run() {
    local line
    while read -r line; do
        setpriv --no-new-privs --bounding-set=-all bash -c "exec $line" </dev/null
    done < <(values "$1")
}

set -a
for file in $(values EnvironmentFile); do
    # shellcheck source=/dev/null
    source "$file"
done
eval "$(values Environment)"
RUNTIME_DIRECTORY=/run/$(values RuntimeDirectory)
STATE_DIRECTORY=/var/lib/$(values StateDirectory)
MAINPID=$(cat "$pid_file" 2>/dev/null || true)
set +a

case $verb in
enable)
    echo "$unit" >>/etc/cloak/enabled
    [[ $* != *--now* ]] || exec "$0" start "$unit"
    ;;
start)
    [[ $RUNTIME_DIRECTORY == /run/ ]] || rm -rf "$RUNTIME_DIRECTORY"
    mkdir -p "$RUNTIME_DIRECTORY" "$STATE_DIRECTORY"
    run ExecStartPre
    setpriv --no-new-privs --bounding-set=-all bash -c "exec $(values ExecStart)" \
        </dev/null >>/var/lib/journal.log 2>&1 &
    echo $! >"$pid_file"
    ;;
reload) run ExecReload ;;
stop)
    kill "$MAINPID"
    timeout 120 tail --pid "$MAINPID" --sleep-interval 0.1 --follow /dev/null
    ;;
*) exit 2 ;;
esac

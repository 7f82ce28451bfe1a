#!/usr/bin/env bash
# Packs the binary, its completions, the manual and the operator's files into
# FOLDER/cloak-VERSION-TARGET.tar.gz, writes a .sha256 beside it, and prints the archive's path.
#
# Usage: scripts/release-archive.sh [FOLDER]    (default: dist/; needs GNU tar)
# CLOAK_BIN names a binary for this machine to pack instead of building one.
set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
out=$(realpath -m -- "${1:-$root/dist}")

if [[ -n ${CLOAK_BIN:-} ]]; then
    binary=$CLOAK_BIN
else
    cargo build --release --locked --manifest-path "$root/Cargo.toml" --target-dir "$root/target"
    binary=$root/target/release/cloak
fi

version=$("$binary" --version)
name=cloak-${version#cloak }-$(rustc --print host-tuple)
stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT

mkdir -p "$stage/$name/completions" "$out"
install -m 755 "$binary" "$stage/$name/cloak"
"$binary" completions bash >"$stage/$name/completions/cloak.bash"
"$binary" completions zsh >"$stage/$name/completions/_cloak"
"$binary" completions fish >"$stage/$name/completions/cloak.fish"
# Tracked files only: a stray key or token file must not ship.
git -C "$root" ls-files -z README.md 'LICENSE-*' docs infra |
    tar -C "$root" --null --files-from - -cf - | tar -C "$stage/$name" -xf -

# The same commit and binary give the same bytes.
tar -C "$stage" --sort=name --owner=0 --group=0 --numeric-owner --mode=u+rw,go=rX \
    --mtime="@$(git -C "$root" log -1 --format=%ct)" -cf - "$name" | gzip -n >"$out/$name.tar.gz"
(cd "$out" && sha256sum "$name.tar.gz" >"$name.tar.gz.sha256")
echo "$out/$name.tar.gz"

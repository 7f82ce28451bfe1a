#!/usr/bin/env bash
# Tells Terraform, as JSON, a binary's architecture and hash, and why it would not run on a Linux
# with the given glibc. It reads the file and never runs it, so it works for any architecture.
#
# Usage: inspect-binary.sh FILE GLIBC_VERSION
set -euo pipefail
export LC_ALL=C
file=$1 glibc=$2 architecture='' sha256=''

# Prints the problem, which is empty if there is none, and ends the script.
answer() {
    printf '{"architecture": "%s", "sha256": "%s", "problem": "%s"}\n' "$architecture" "$sha256" "$1"
    exit
}

rebuild='build it on Debian 12 or Amazon Linux 2023, or with the Dockerfile as in docs/deploy.md'
[[ -f $file && -r $file ]] || answer 'is not a readable file; run cargo build --release --locked first'

# The ELF magic number is in the first four bytes, and the machine in the 19th and 20th.
case $(od -An -v -tx1 -N20 <"$file" | tr -d ' \n') in
7f454c46*3e00) architecture=x86_64 ;;
7f454c46*b700) architecture=arm64 ;;
*) answer "is not a Linux program for x86-64 or Arm64; $rebuild" ;;
esac
sha256=$(openssl dgst -sha256 -r <"$file" | cut -d' ' -f1)

needed=$({ grep -aoE 'GLIBC_2\.[0-9]+' <"$file" || true; } | cut -d. -f2 | sort -n | tail -n 1)
((${needed:-0} <= ${glibc#2.})) || answer "needs glibc 2.$needed, but the machines have $glibc; $rebuild"
answer ''

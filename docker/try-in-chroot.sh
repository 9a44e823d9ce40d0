#!/usr/bin/env bash
# Tries the image's recipe without a Docker engine: install.sh in a new Debian root, and then
# check.sh as the image's user. Needs root, debootstrap and 10 GB in TMPDIR. The root is deleted.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

try() {
    root=$1
    chmod 755 "$root"
    debootstrap --variant=minbase bookworm "$root" >/dev/null
    mount -t proc proc "$root/proc"
    mount -t sysfs -o ro sysfs "$root/sys"
    mount -t tmpfs -o size=1g shm "$root/dev/shm"
    cp /etc/hosts "$root/etc/hosts"

    mkdir "$root/tmp/vemx"
    sed -n 's/^!//p' .dockerignore | tar -c --exclude __pycache__ -T - |
        tar -x -C "$root/tmp/vemx"
    mapfile -t variables < <(sed -n 's/^ENV //p' docker/Dockerfile)
    user=$(sed -n 's/^USER //p' docker/Dockerfile)
    folder=$(sed -n 's/^WORKDIR //p' docker/Dockerfile)
    server=$(sed -n 's/^CMD //p' docker/Dockerfile)

    # The root is on this machine's network, so it trusts the same certificates.
    if [[ -d /usr/local/share/ca-certificates ]]; then
        cp -r /usr/local/share/ca-certificates "$root/usr/local/share"
    fi
    trust=({SSL_CERT_FILE,PIP_CERT}=/etc/ssl/certs/ca-certificates.crt)

    chroot "$root" env -i "${variables[@]}" "${trust[@]}" HOME=/root \
        bash /tmp/vemx/docker/install.sh
    rm -rf "$root/tmp/vemx"
    du -shx "$root"
    chroot --userspec "$user:$user" "$root" env -i -C "$folder" "${variables[@]}" \
        HOME="/home/$user" bash -c "$(<docker/check.sh)" check "$server"
}
export -f try

root=$(mktemp -d)
trap 'rm -rf --one-file-system "$root"' EXIT
# The mounts live in a namespace of their own, so they are gone before the root is deleted.
unshare --mount bash -euo pipefail -c 'try "$0"' "$root"

#!/usr/bin/env bash
# Makes a base image for an engine that can reach no registry and no index, and prints its name.
# It holds this machine's Debian release with Python, and the wheels that the Dockerfile installs.
set -euo pipefail
cd "$(dirname "$0")/../.."

image=cacd-base:local
packages=(base-files bash coreutils dash libc-bin libstdc++6 python3-venv)

fail() {
    echo "prepare-base.sh: $*" >&2
    exit 1
}

# As debootstrap's first stage, but apt is several times quicker at it and knows its own mirror.
# Nothing here needs the second stage, which runs the packages' scripts.
unpack_packages() {
    mkdir -p "$work"/archives/partial "$root"/{usr/{bin,sbin,lib,lib64},tmp}
    chmod 1777 "$root/tmp"
    local folder apt=(
        apt-get -qq -o Dir::State::status=/dev/null -o Dir::Cache="$work"
        -o Debug::NoLocking=1 -o APT::Sandbox::User="$(id -un)"
    )
    for folder in bin sbin lib lib64; do ln -s "usr/$folder" "$root/$folder"; done
    "${apt[@]}" install --yes --download-only --no-install-recommends "${packages[@]}" >&2 ||
        fail "apt cannot fetch ${packages[*]}; run apt-get update, and try again"
    for package in "$work"/archives/*.deb; do
        dpkg-deb --fsys-tarfile "$package" |
            tar -xp --keep-directory-symlink --exclude=./usr/share/{doc,info,locale,man} -C "$root"
    done
    echo 'root:x:0:0::/root:/bin/bash' >"$root/etc/passwd"
    echo 'root:x:0:' >"$root/etc/group"
}

download_wheels() {
    local version
    version=$(readlink "$root/usr/bin/python3")
    version=${version#python}
    ((${version#3.} >= 11)) || fail "cacd needs Python 3.11 or later, and apt offers $version"
    "$python" deploy/docker/requirements.py >"$work/requirements"
    "$python" -m pip download --quiet --disable-pip-version-check --dest "$root/wheels" \
        --python-version "$version" --only-binary :all: \
        --constraint requirements.lock --requirement "$work/requirements" >&2 ||
        fail "pip cannot fetch the wheels"
}

(($# == 0)) || fail "it takes no arguments"
python=${PYTHON:-python3}
for program in docker "$python"; do
    command -v "$program" >/dev/null || fail "it needs the program $program"
done
docker version >/dev/null || fail "no Docker engine answers"

recipe=$("$python" deploy/docker/requirements.py |
    cat - requirements.lock deploy/docker/prepare-base.sh | sha256sum)
recipe=${recipe%% *}
label='{{index .Config.Labels "cacd.recipe"}}'
if [[ $(docker image inspect --format "$label" $image 2>/dev/null) != "$recipe" ]]; then
    command -v apt-get >/dev/null || fail "it needs apt-get, as on Debian"
    echo "preparing $image" >&2
    umask 022
    work=$(mktemp -d)
    trap 'rm -rf "$work"' EXIT
    root=$work/root
    unpack_packages
    download_wheels
    tar -c --owner=0 --group=0 -C "$root" . | docker import \
        --change 'ENV PATH=/usr/sbin:/usr/bin LANG=C.UTF-8 PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels' \
        --change "LABEL cacd.recipe=$recipe" - $image >/dev/null
fi
echo $image

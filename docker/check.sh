#!/usr/bin/env bash
# docker/check.sh [DEMO ...]   build the image with Buildah, and run every demo in it, or those that are named
#
# It needs root, buildah and debootstrap, but no daemon and no registry of images: the base is made from Debian's
# packages. The images are kept under TMPDIR and deleted at the end. Logs and results stay in results/image.
#
# DEBIAN_MIRROR, PIP_INDEX_URL and PIP_CERT say where packages come from. Without them, the host's settings are used.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
results=$root/results/image
release=trixie   # Debian 13, as in the Dockerfile
user=54321:54321 # It has no name or home in the image, as with `docker run --user`.
declare -A ranks=([ball]=2 [therapy]=2)

fail() {
    echo "error: $*" >&2
    exit 2
}

# The vfs driver and chroot isolation also work within a container, where overlays and runtimes often do not.
buildah() {
    BUILDAH_ISOLATION=chroot TMPDIR=$scratch \
        command buildah --root "$scratch/storage" --runroot "$scratch/state" --storage-driver vfs "$@"
}

make_base() {
    local mirror container
    # With no mirror, debootstrap takes its own default.
    mirror=${DEBIAN_MIRROR:-$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' 2>/dev/null | sed -n 1p || true)}
    debootstrap --variant=minbase "$release" "$scratch/base" ${mirror:+"$mirror"}
    # The Dockerfile's default base, Debian's slim image, is without these as well.
    rm -rf "$scratch"/base/{var/cache/apt/archives/*.deb,var/lib/apt/lists/*,usr/share/{locale,man}/*}
    container=$(buildah from scratch)
    buildah add "$container" "$scratch/base" /
    buildah commit --rm "$container" localhost/base
}

host_pip_setting() {
    python3 -m pip config get "global.$1" 2>/dev/null || true
}

# The host's index and certificates are mounted during the build, so that the image does not keep them.
build_image() {
    local index=${PIP_INDEX_URL:-$(host_pip_setting index-url)} certificates=${PIP_CERT:-$(host_pip_setting cert)}
    mkdir "$scratch/pip"
    [ -z "$certificates" ] || cp "$certificates" "$scratch/pip/certificates.pem"
    printf '%s\n' '[global]' ${index:+"index-url = $index"} ${certificates:+"cert = /etc/xdg/pip/certificates.pem"} \
        >"$scratch/pip/pip.conf"
    buildah build --pull-never --build-arg BASE=localhost/base --volume "$scratch/pip:/etc/xdg/pip:ro" \
        --file "$root/docker/Dockerfile" --tag localhost/fem-westervelt "$root"
}

# `buildah run` ignores the image's entry point, so it is named here. A field that cannot be drawn is only a warning
# to the package, which leaves pictures.txt, but it means that the image lacks a library.
run_demo() {
    buildah run --user "$user" --volume "$results:/data" "$container" -- "$entry_point" demo "$1" "${ranks[$1]:-1}" &&
        if [ -e "$results/results/$1/pictures.txt" ]; then cat "$results/results/$1/pictures.txt" && false; fi
}

[ $# -gt 0 ] || set -- $(basename -s .py "$root"/demos/*.py)
for demo; do
    [ -f "$root/demos/$demo.py" ] || fail "there is no demo '$demo'. Name any of: $(basename -s .py "$root"/demos/*.py | xargs)"
done
[ "$(id -u)" = 0 ] || fail "debootstrap needs root. Run this with sudo."
for tool in buildah debootstrap; do
    type -P "$tool" >/dev/null || fail "$tool is missing. On Debian or Ubuntu: apt-get install $tool"
done

scratch=$(mktemp -d)
# An interrupted debootstrap may leave /proc mounted within the base.
trap 'rm -rf --one-file-system "$scratch"' EXIT
rm -rf "$results"
install -d -m 1777 "$results"

echo "Building the image. The log is $results/build.log."
(
    trap 'echo "error: the build failed. Its log ends with:" >&3; tail "$results/build.log" >&3' EXIT
    make_base
    build_image
    trap - EXIT
) 3>&2 >"$results/build.log" 2>&1
echo "Its size is $(buildah images --format '{{.Size}}' localhost/fem-westervelt)."

container=$(buildah from --pull-never localhost/fem-westervelt)
entry_point=$(buildah inspect --format '{{index .OCIv1.Config.Entrypoint 0}}' "$container")
status=0
for demo; do
    SECONDS=0
    if run_demo "$demo" >"$results/$demo.log" 2>&1; then
        echo "$demo ran in $SECONDS s."
    else
        echo "$demo FAILED. See $results/$demo.log."
        status=1
    fi
done
exit $status

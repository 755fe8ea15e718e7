#!/bin/sh
# Build the Dockerfile and run the image, with no daemon and no registry. Needs root, buildah and debootstrap.
#
#   sh tests/image/check.sh FOLDER [STAGE...]
#
#   base    a bare Debian from debootstrap, which stands in for the Dockerfile's base image
#   build   the Dockerfile, on that base
#   demo    the entry point on the demo's brain that has every kind of MRI, and then the group level
#   mouse   the entry point on brainreg's two-photon mouse, from the public data
#
# All run by default. The image runs as a user without a name, with read-only input and no network.
# TORCH chooses PyTorch's build. MIRROR names a Debian mirror; by default it is this machine's, as are pip's settings.
# Images are kept in FOLDER. Each stage mounts them in a namespace that ends with it, so FOLDER is safe to delete.
set -eu
source=$(cd "$(dirname "$0")/../.." && pwd)
suite=$(sed -n 's/^FROM .* debian:\([a-z]*\).*/\1/p' "$source/Dockerfile")
public_data=${BMCR_TEST_DATA:-$source/../shared/data}
mkdir -p "$1"
folder=$(cd "$1" && pwd)
torch=${TORCH:-gpu}
base=localhost/bmcr-base
image=localhost/bmcr-app:$torch
user=54321
shift

export BUILDAH_ISOLATION=chroot STORAGE_DRIVER="${STORAGE_DRIVER:-overlay}"
builder() { buildah --root "$folder/images" --runroot "$folder/state" "$@"; }

mirror() {
    # shellcheck disable=SC2016
    apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | head -n 1
}

# Writes pip's settings to pip.conf, and prints the files and folders that they name, which the build sees below /host.
# A local index's links lead to the folders beside it, so its parent is printed.
copy_pip_settings() {
    echo "[global]" >"$folder/pip.conf"
    python3 -m pip config list | sed -n "s/^\(global\|install\|:env:\)\.\([a-z-]*\)='\(.*\)'$/\2 \3/p" | sort -u -k 1,1 |
        while read -r key words; do
            value=
            for word in $words; do
                case $word in
                file:///*) path=$(dirname "${word#file://}") word=file:///host${word#file://} ;;
                /*) path=$word word=/host$word ;;
                *) path= ;;
                esac
                if [ -e "$path" ]; then echo "$path"; fi
                value="$value $word"
            done
            echo "$key =$value" >>"$folder/pip.conf"
        done
}

stage_base() {
    root=$(mktemp -d "$folder/root.XXXXXX")
    chmod 755 "$root"
    debootstrap --variant=minbase "$suite" "$root" "${MIRROR:-$(mirror)}" >"$folder/debootstrap.log"
    rm -f "$root"/var/cache/apt/archives/*.deb "$root"/var/lib/apt/lists/*_*
    container=$(builder from scratch)
    builder add --quiet "$container" "$root" /
    builder config --env PATH=/usr/sbin:/usr/bin "$container"
    builder commit --quiet --rm "$container" "$base"
    rm -rf --one-file-system "$root"
}

stage_build() {
    set -- --volume "$folder/pip.conf:/etc/pip.conf:ro"
    for path in $(copy_pip_settings); do set -- "$@" --volume "$path:/host$path:ro"; done
    # No layers are kept: buildah's cache overlooks a change in a mounted file, and would pass an old image.
    builder build --pull-never --layers=false --from "$base" --tag "$image" "$@" \
        --build-arg TORCH="$torch" --build-arg TORCH_INDEX="${TORCH_INDEX:-}" "$source"
    builder images "$image"
}

# A container of the image, and empty folders for a study and its results.
open_container() {
    container=$(builder from --pull-never "$image")
    trap 'builder rm "$container" >/dev/null' EXIT
    entry_point=$(builder inspect --type image --format '{{index .OCIv1.Config.Entrypoint 0}}' "$image")
    study=$folder/$1/study results=$folder/$1/results
    rm -rf --one-file-system "$study" "$results"
    install -d -o $user "$study" "$results"
    contained ro python -c 'import torch; print("PyTorch", torch.__version__)'
}

# The first word says whether the study may be written to: ro or rw.
contained() {
    access=$1
    shift
    builder run --user $user:$user --volume "$study:/data:$access" --volume "$results:/out" \
        ${lent:+--volume "$lent:/public:ro"} "$container" -- "$@"
}

stage_demo() {
    open_container demo
    contained rw bmcr simulate /data/raw
    contained ro "$entry_point" /data/raw /out participant --participant-label 02 --output-spaces Phantom
    contained ro "$entry_point" /data/raw /out group --participant-label 02
    test -s "$results/sub-02.html"
    test -s "$results/group.html"
}

stage_mouse() {
    lent=$(cd "$public_data" && pwd)
    open_container mouse
    contained rw bmcr import sections /data/raw --subject 01 --pixel-size 40 40 --spacing 50 --orientation RIA \
        --background /public/stpt-brainreg-mouse/brain
    contained rw bmcr template import Allen --templates-dir /data/templates \
        --image 2PE=/public/stpt-allen-template/allen_template_50um.nii.gz
    contained ro "$entry_point" /data/raw /out participant --templates-dir /data/templates
    test -s "$results/sub-01/micr/sub-01_sample-brain_space-Allen_desc-background_2PE.nii.gz"
}

if [ -n "${IN_NAMESPACE:-}" ]; then
    "stage_$1"
    exit
fi
if [ "$(id -u)" != 0 ] || ! command -v debootstrap >/dev/null || ! command -v buildah >/dev/null; then
    echo "This check needs root, buildah and debootstrap: sudo apt-get install buildah debootstrap && sudo make check-image" >&2
    exit 1
fi
[ $# -gt 0 ] || set -- base build demo mouse
for stage in "$@"; do
    echo "== $stage"
    case $stage in
    base | build) offline= ;;
    *) offline=--net ;;
    esac
    IN_NAMESPACE=1 unshare --mount $offline --propagation private sh "$0" "$folder" "$stage"
done
echo "Passed: $*."

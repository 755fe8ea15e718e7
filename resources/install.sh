#!/bin/sh
# Install parts of bmcr-app at their locked versions. Run it from the top of the source.
#
#   sh resources/install.sh PART...
#
#   debian     Python, for a bare Debian; needs root
#   libraries  a virtual environment with PyTorch and the other Python libraries
#   mrtrix3    MRtrix3, unless it is there: Debian's as root, or else conda-forge's, inside the environment
#   app        bmcr-app itself; `editable` links the environment to the source instead
#   chromium   the browser that the tests drive, unless it is there
#
# PYTHON is the interpreter, and VENV the environment's folder.
# TORCH=cpu or TORCH=gpu chooses PyTorch's build; by default it is the CPU's unless an NVIDIA driver answers.
# The CPU build comes from TORCH_INDEX if that is set; or else from pip's own sources, or from PyTorch's makers.
set -eu
python=${PYTHON:-python3} venv=${VENV:-.venv}
PYTORCH_CPU_INDEX=https://download.pytorch.org/whl/cpu
export PIP_DISABLE_PIP_VERSION_CHECK=1

has() { command -v "$1" >/dev/null; }

may_apt() { [ "$(id -u)" = 0 ] && has apt-get; }

apt_install() {
    echo "Installing Debian's $*"
    apt-get -qq update || echo "Not every package list could be updated." >&2
    DEBIAN_FRONTEND=noninteractive apt-get -qq install --yes --no-install-recommends "$@" >/dev/null
}

pip_install() { "$venv/bin/pip" install --quiet "$@"; }

# Elsewhere pip would compile ITK for hours, or find no PyTorch. The versions are those of requires-python.
check_platform() {
    platform=$("$python" -c 'import platform as p; print(p.system(), p.machine(), "with Python", p.python_version())')
    case $platform in
    "Linux x86_64 with Python 3.1"[123].* | "Darwin arm64 with Python 3.1"[123].*) ;;
    *)
        echo "bmcr-app cannot be installed on $platform. Its libraries antspyx and PyTorch are both built only for" \
            "Python 3.11 to 3.13, on Linux (x86-64) and on macOS (Apple silicon). Choose another Python with" \
            "'make PYTHON=python3.12', or use the container image, which is for linux/amd64." >&2
        exit 1
        ;;
    esac
}

cpu_torch() {
    build="$(grep '^torch==' requirements.lock)+cpu"
    if [ -z "${TORCH_INDEX:-}" ] && pip_install --no-deps "$build" 2>/dev/null; then return; fi
    index=${TORCH_INDEX:-$PYTORCH_CPU_INDEX}
    pip_install --no-deps --index-url "$index" "$build" ||
        echo "$index did not give PyTorch's CPU build. The default build is several GB larger, but works." >&2
}

libraries() {
    check_platform
    [ -x "$venv/bin/pip" ] || "$python" -m venv "$venv"
    echo "Installing into $venv. The first time takes a few minutes."
    if [ -z "${TORCH:-}" ]; then
        if nvidia-smi >/dev/null 2>&1; then TORCH=gpu; else TORCH=cpu; fi
    fi
    # Only on Linux does the default build bring CUDA with it.
    if [ "$TORCH" = cpu ] && [ "$(uname)" = Linux ]; then
        cpu_torch
    elif [ "$(uname)" = Linux ]; then
        # With ==, pip would prefer a CPU build wherever its settings offer one.
        pip_install --constraint requirements.lock "$(sed -n 's/^torch==/torch===/p' requirements.lock)"
    fi
    # Without the app, so that an image keeps this layer when the source changes.
    "$python" -c 'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"], sep="\n")' \
        >"$venv/libraries.txt"
    pip_install --only-binary antspyx --constraint requirements.lock --requirement "$venv/libraries.txt"
}

mrtrix3() {
    if has tckgen || [ -x "$venv/mrtrix3/bin/tckgen" ]; then return; fi
    if may_apt; then
        apt_install mrtrix3
        return
    fi
    for conda in micromamba mamba conda; do
        if has $conda; then
            echo "Installing conda-forge's MRtrix3 into $venv/mrtrix3"
            prefix=$(mkdir -p "$venv" && cd "$venv" && pwd)/mrtrix3
            $conda create --quiet --yes --prefix "$prefix" --override-channels --channel conda-forge 'mrtrix3=3.0' && return
        fi
    done
    echo "MRtrix3 is missing, so diffusion data cannot be processed. Install it (on Debian and Ubuntu:" \
        "sudo apt-get install mrtrix3), or install micromamba and run this again." >&2
}

chromium() {
    for browser in chromium chromium-browser google-chrome; do
        if env $browser --version >/dev/null 2>&1; then return; fi
    done
    if may_apt; then
        apt_install chromium
    else
        echo "The tests of the web pages need Chromium. On Debian: sudo apt-get install chromium" >&2
    fi
}

for part in "$@"; do
    case $part in
    debian) apt_install python3 python3-venv ca-certificates ;;
    libraries | mrtrix3 | chromium) $part ;;
    app) pip_install --no-deps . ;;
    editable) pip_install --no-deps --editable . ;;
    *)
        echo "There is no part named '$part'. They are listed at the top of $0." >&2
        exit 64
        ;;
    esac
done

#!/bin/sh
# Install bmcr-app at its locked versions into a virtual environment. Run it from the top of the source.
#
#   sh resources/install.sh PYTHON VENV [--editable] .
#
# TORCH=cpu or TORCH=gpu chooses PyTorch's build; by default it is the CPU's unless an NVIDIA driver answers.
# TORCH_INDEX may name a package index that has the CPU build.
set -eu
python=$1 venv=$2
shift 2

if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
    echo "bmcr-app needs Python 3.11 or newer, and $python is not. Try: make PYTHON=python3.11" >&2
    exit 1
fi
[ -x "$venv/bin/pip" ] || "$python" -m venv "$venv"
export PIP_DISABLE_PIP_VERSION_CHECK=1
echo "Installing into $venv. The first time takes a few minutes."

if [ -z "${TORCH:-}" ]; then
    if nvidia-smi >/dev/null 2>&1; then TORCH=gpu; else TORCH=cpu; fi
fi
torch=$(grep '^torch==' requirements.lock)
# Only on Linux does the default build bring CUDA with it.
if [ "$TORCH" = cpu ] && [ "$(uname)" = Linux ]; then
    "$venv/bin/pip" install --quiet --no-deps ${TORCH_INDEX:+--index-url "$TORCH_INDEX"} "$torch+cpu" 2>/dev/null ||
        echo "pip finds no CPU build of PyTorch (see TORCH_INDEX in docs/install.md). The default build is larger, but works."
fi
"$venv/bin/pip" install --quiet --constraint requirements.lock "$@"

#!/usr/bin/env bash
# Makes a virtual environment and installs into it: install.sh FOLDER PIP_ARGUMENTS...
set -euo pipefail
folder=$1
shift
torch=2.13.0 # the release that the tests and results used

[ -x "$folder/bin/python" ] || "${PYTHON:-python3}" -m venv "$folder"
install=("$folder/bin/python" -m pip install --quiet --disable-pip-version-check)

# Torch goes first. On Linux its default build brings gigabytes of CUDA libraries.
if [ "$(uname)" = Linux ] && ! nvidia-smi >/dev/null 2>&1; then
  "${install[@]}" "torch==$torch+cpu" 2>/dev/null ||
    "${install[@]}" "torch==$torch+cpu" --extra-index-url https://download.pytorch.org/whl/cpu
else
  "${install[@]}" "torch==$torch"
fi
"${install[@]}" "$@"

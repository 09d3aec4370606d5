#!/bin/sh
# Installs the locked environment, for the Dockerfile and the Apptainer definition alike. Run it in the source folder.
#   install.sh PREFIX [EXTRAS]
set -eu

python3 -m venv "$1"
# A folder of wheels makes the build work without a network.
if ls wheels/*.whl >/dev/null 2>&1; then
    export PIP_NO_INDEX=1 PIP_FIND_LINKS="$PWD/wheels"
fi
"$1/bin/python" -m pip install --no-cache-dir --constraint requirements.lock ".${2:+[$2]}"
"$1/bin/bids_fc" --version

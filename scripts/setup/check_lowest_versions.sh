#!/usr/bin/env bash
# Usage: scripts/setup/check_lowest_versions.sh [PYTEST ARGUMENTS]
# Installs the lowest declared version of every dependency in a scratch environment, and runs the
# tests that lean on them most, or those that the arguments choose. PYTHON should be a 3.11, for
# which those versions have wheels. Set VENV to a folder to keep the environment between runs.
set -euo pipefail
cd "$(dirname "$0")/../.."

if [[ -z ${VENV:-} ]]; then
  VENV=$(mktemp -d)
  trap 'rm -rf "$VENV"' EXIT
fi
if ! cmp -s pyproject.toml "$VENV/installed"; then
  "${PYTHON:-python3}" -m venv "$VENV"
  "$VENV/bin/python" scripts/setup/lowest_versions.py >"$VENV/lowest.txt"
  "$VENV/bin/pip" install --quiet --no-compile --constraint "$VENV/lowest.txt" --editable '.[dev]'
  cp pyproject.toml "$VENV/installed"
fi

(($#)) || set -- tests/io tests/kernels tests/backends/test_backends.py tests/cli/test_cli.py \
  tests/models/test_{sklearn,object_stores}.py tests/deblur/test_deblur_files.py \
  tests/cluster/test_ray_session.py tests/test_released_files.py
NUMBA_CACHE_DIR=$VENV/kernels "$VENV/bin/python" -m pytest "$@"

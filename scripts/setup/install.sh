#!/usr/bin/env bash
# Usage: scripts/setup/install.sh [EXTRA]
# Makes .venv and installs this checkout in it, unless that is done already.
set -euo pipefail
cd "$(dirname "$0")/../.."

python=${PYTHON:-python3}
"$python" -c 'import sys; sys.exit(sys.version_info < (3, 11) and "spring_dist needs Python 3.11 or later: set PYTHON to one")'
[[ -x .venv/bin/pip ]] || "$python" -m venv .venv

stamp=.venv/installed-${1:-base}
if ! cmp -s pyproject.toml "$stamp"; then
  .venv/bin/pip install --quiet --editable ".${1:+[$1]}"
  cp pyproject.toml "$stamp"
fi

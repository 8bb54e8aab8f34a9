#!/usr/bin/env bash
# Installs into .venv and runs the tests. Arguments go to pytest: `-m quick` is the quick subset.
set -euo pipefail
cd "$(dirname "$0")/.."
scripts/setup/install.sh dev
exec .venv/bin/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadgroup "$@"

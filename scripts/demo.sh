#!/usr/bin/env bash
# Installs into .venv and runs the demo. Arguments go to `spring-dist demo`.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
"$root/scripts/setup/install.sh"
exec "$root/.venv/bin/spring-dist" demo "$@"

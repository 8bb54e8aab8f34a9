#!/usr/bin/env bash
# Builds the manual as a site in site/. A link to a page or a heading that is not there is an error.
set -euo pipefail
cd "$(dirname "$0")/.."
cmp -s pyproject.toml .venv/installed-dev || scripts/setup/install.sh docs
.venv/bin/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs . site
cp site/README.html site/index.html
echo "Open site/index.html"

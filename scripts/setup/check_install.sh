#!/usr/bin/env bash
# Installs the committed package outside the checkout, with no extras, from a wheel and from a git
# URL, and runs a fit with each.
set -euo pipefail
root=$(cd "$(dirname "$0")/../.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

"${PYTHON:-python3}" -m venv venv
venv/bin/pip wheel --quiet --no-deps --wheel-dir . "$root"
venv/bin/pip install --quiet ./*.whl

data=$root/../shared/data/yaleb_32x32.npz
if [[ ! -e $data ]]; then
  data=random.npy
  venv/bin/python -c 'import numpy; numpy.save("random.npy", numpy.random.rand(300, 400))'
fi
fit() {
  venv/bin/python -c 'import sys, spring_dist; assert spring_dist.__file__.startswith(sys.prefix)'
  venv/bin/spring-dist nmf "$data" --rank 49 --max-nonzeros 256 --out "$1" | tail -n 2
  test -s "$1/components.npy" -a -s "$1/codes.npy" -a -s "$1/result.json"
}

fit from-wheel
venv/bin/pip uninstall --quiet --yes spring-dist
venv/bin/pip install --quiet "git+file://$root"
fit from-git

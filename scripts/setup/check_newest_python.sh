#!/usr/bin/env bash
# Usage: scripts/setup/check_newest_python.sh [PYTEST ARGUMENTS]
# Runs the command and the quick tests on the newest Python, in a scratch environment. micromamba
# gets that Python from conda-forge, unless NEWEST_PYTHON names an interpreter.
set -euo pipefail
cd "$(dirname "$0")/../.."
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

if [[ -n ${NEWEST_PYTHON:-} ]]; then
  "$NEWEST_PYTHON" -m venv "$scratch/env"
else
  micromamba create --quiet --yes --prefix "$scratch/env" --override-channels --channel conda-forge \
    python=3.15 pip
fi
bin=$scratch/env/bin
# Ray and h5py, which anndata needs, have no wheels for it yet. Their tests are skipped.
"$bin/python" -m pip install --quiet --no-compile --only-binary :all: --editable '.[dask,plot]' \
  deltalake 'fsspec[http]' imagecodecs pandas polars pyarrow xarray zarr \
  hypothesis pytest pytest-timeout pytest-xdist
"$bin/python" --version

"$bin/python" - "$scratch/table.csv" <<'PYTHON'
import sys, numpy, pandas
rows = numpy.random.default_rng(0).random((60, 8))
pandas.DataFrame(rows).add_prefix("gene_").add_prefix("cell_", axis=0).to_csv(sys.argv[1])
PYTHON
"$bin/spring-dist" nmf "$scratch/table.csv" --rank 3 --backend processes --n-workers 1 \
  --checkpoint "$scratch/saved" --out "$scratch/out" | tail -n 2
grep -q '^"cell_59",' "$scratch/out/codes.csv"
grep -q '^"gene_7",' "$scratch/out/components.csv"

(($#)) || set -- -m quick
"$bin/python" -m pytest --quiet --numprocesses auto --maxprocesses 4 "$@"

"""The estimate of a fit's memory beside its measured peak, for each loss and shape. Linux only.

Each fit runs in a process of its own, after a small one that loads the kernels. The peak is how far
the resident memory grew. It exits with 1 if an estimate is outside `RATIOS`.
"""

import argparse
import json
import subprocess
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse

import spring_dist
from spring_dist._fitting.needs import kind_of_fit, memory_needs
from spring_dist._io.source import InMemory

RATIOS = 0.8, 1.6  # Of the estimate to the peak.
SLIGHT = 100e6  # Bytes. A smaller peak is mostly what the allocator happens to keep.


class Shape(NamedTuple):
    n_rows: int
    n_columns: int
    rank: int
    row_length: int | None = None
    """The entries in each row, if it is sparse."""


SHAPES = {
    "wide-sparse": Shape(2000, 300_000, 20, 200),
    "wide-sparse-low": Shape(2000, 1_000_000, 4, 200),
    "wide-sparse-high": Shape(2000, 100_000, 64, 200),
    "wide-dense": Shape(100, 200_000, 20),
    "tall-dense": Shape(600_000, 32, 16),
    "tall-sparse": Shape(400_000, 1000, 20, 10),
    "square": Shape(4000, 4000, 40),
    "high-rank": Shape(1000, 1000, 800),
}
LOSSES = {
    "squares": ("NMF", {}),
    "gaps": ("NMF", {"absent": "missing", "shrinkage": 0}),
    "kullback-leibler": ("NMF", {"beta_loss": "kullback-leibler"}),
    "beta": ("NMF", {"beta_loss": 0.5}),
    "sparse-pca": ("SparsePCA", {}),
    "robust-pca": ("RobustPCA", {}),
}


def matrix_of(shape, has_gaps, dtype):
    rng, (n_rows, n_columns, _, length) = np.random.default_rng(0), shape
    if length is None:
        matrix = rng.random((n_rows, 10), dtype) @ rng.random((10, n_columns), dtype) ** 2
        matrix += rng.random(matrix.shape, dtype)
        if has_gaps:
            matrix[rng.random(matrix.shape, np.float32) < 0.2] = np.nan
        return matrix
    step = n_columns // length
    columns = step * np.arange(length) + rng.integers(step, size=(n_rows, length))
    values = (1 + rng.poisson(1.0, columns.size)).astype(dtype)
    indptr = length * np.arange(n_rows + 1, dtype=np.int32)
    return scipy.sparse.csr_array((values, columns.astype(np.int32).ravel(), indptr), shape[:2])


def resident(field):
    return 1024 * int(Path("/proc/self/status").read_text().partition(f"{field}:")[2].split()[0])


def measure(loss, shape, n_threads, dtype="float32"):
    """The bytes of the estimate and of the peak. Call it in a fresh process."""
    name, keywords = LOSSES[loss]
    model = getattr(spring_dist, name)(n_workers=n_threads, max_iter=3, random_state=0, **keywords)
    small = Shape(300, 200, min(shape.rank, 40), shape.row_length and 10)
    warnings.simplefilter("ignore")
    model.set_params(n_components=small.rank).fit(matrix_of(small, loss == "gaps", dtype))
    source = InMemory(matrix_of(shape, loss == "gaps", dtype))
    Path("/proc/self/clear_refs").write_text("5")  # The peak starts anew.
    before = resident("VmRSS")
    model.set_params(n_components=shape.rank, max_time=10).fit(source)
    peak = resident("VmHWM") - before
    kind = kind_of_fit(name, keywords, loss == "gaps")
    return sum(memory_needs(source, shape.rank, model, kind).values()), peak


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--losses", nargs="+", choices=LOSSES, default=LOSSES)
    parser.add_argument("--shapes", nargs="+", choices=SHAPES, default=SHAPES)
    parser.add_argument("--threads", nargs="+", type=int, default=[1, 2])
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float32")
    parser.add_argument("--one", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.one:
        loss, shape, n_threads = json.loads(given.one)
        print(json.dumps(measure(loss, Shape(*shape), n_threads, given.dtype)))
        return
    print("| Loss | Shape | Threads | Estimate, MB | Peak, MB | Ratio |\n|---|---|---|---|---|---|")
    ratios = []
    for loss in given.losses:
        for name in given.shapes:
            shape = SHAPES[name]
            if shape.row_length and loss in ("beta", "robust-pca"):  # These visit the zeros too.
                shape = shape._replace(n_rows=min(shape.n_rows, 30_000_000 // shape.n_columns))
            if name == "high-rank" and loss not in ("squares", "sparse-pca"):
                continue  # Their exact codes take minutes at such a rank.
            for n_threads in given.threads:
                case = ["--one", json.dumps([loss, shape, n_threads]), "--dtype", given.dtype]
                estimate, peak = json.loads(
                    subprocess.check_output([sys.executable, __file__, *case])
                )
                ratios += [estimate / peak] * (max(estimate, peak) > SLIGHT)
                figures = f"{estimate / 1e6:,.0f} | {peak / 1e6:,.0f} | {estimate / peak:.2f}"
                print(f"| {loss} | {name} | {n_threads} | {figures} |", flush=True)
    sys.exit(not all(RATIOS[0] <= ratio <= RATIOS[1] for ratio in ratios))


if __name__ == "__main__":
    main()

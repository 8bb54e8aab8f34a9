"""How far a process grows to fit two awkward files with worker_memory="100MB". Linux only.

The files take 1.7 GB in TMPDIR, and the fits as much again.
"""

import argparse
import multiprocessing
import tempfile
import warnings
from pathlib import Path

import h5py
import numpy as np

from scripts.benchmarks.memory import resident
from spring_dist import NMF, open_matrix


def write_narrow(folder):
    """50 million × 6, where what is kept for each row outweighs the row."""
    rng, shape = np.random.default_rng(0), (50_000_000, 6)
    components = rng.random((3, 6), np.float32) ** 2
    matrix = np.lib.format.open_memmap(folder / "narrow.npy", "w+", np.float32, shape)
    for block in np.split(matrix, 50):
        block[:] = rng.random((len(block), 3), np.float32) @ components
        block += 0.05 * rng.random(block.shape, np.float32)
    return folder / "narrow.npy", 3


def write_heavy_first(folder):
    """Sparse counts, whose first 2.5% of the rows hold 84% of the entries."""
    rng, (n_rows, n_columns), height = np.random.default_rng(0), (400_000, 20_000), 2000
    lengths = np.repeat([5000, 25], [10_000, n_rows - 10_000])
    with h5py.File(folder / "heavy-first.h5ad", "w") as file:
        group = file.create_group("X")
        group.attrs.update({"encoding-type": "csr_matrix", "shape": (n_rows, n_columns)})
        group["indptr"] = indptr = np.r_[0, np.cumsum(lengths)]
        data = group.create_dataset("data", indptr[-1:], np.float32)
        indices = group.create_dataset("indices", indptr[-1:], np.int32)
        for first in range(0, n_rows, height):
            length, span = lengths[first], slice(indptr[first], indptr[first + height])
            step = n_columns // length
            columns = step * np.arange(length) + rng.integers(0, step, (height, length))
            is_raised = (columns * 7 // n_columns + np.arange(height)[:, None]) % 5 == 0
            indices[span], data[span] = columns.ravel(), 1 + rng.poisson(1 + 3 * is_raised).ravel()
        for name, count in ("obs", n_rows), ("var", n_columns):
            file.create_group(name).attrs["_index"] = "_index"
            file[name]["_index"] = np.arange(count).astype("S")
    return folder / "heavy-first.h5ad", 10


def growth(path, rank):
    warnings.simplefilter("ignore")
    model, source = NMF(rank, n_workers=2, worker_memory="100MB", random_state=0), open_matrix(path)
    model.fit(source.read(source.shape[0] - 20_000, source.shape[0]))  # It loads the kernels.
    Path("/proc/self/clear_refs").write_text("5")  # The peak starts anew.
    before = resident("VmRSS")
    model.fit_transform(path, out=path.with_name("codes.npy"))
    return resident("VmHWM") - before


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    for write in write_narrow, write_heavy_first:
        with tempfile.TemporaryDirectory() as folder:
            path, rank = write(Path(folder))
            with multiprocessing.get_context("spawn").Pool(1) as fresh:
                print(f"{path.name}: {fresh.apply(growth, (path, rank)) / 1e6:.0f} MB", flush=True)


if __name__ == "__main__":
    main()

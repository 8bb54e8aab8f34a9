"""From raw files to codes. Each part runs in a process of its own, and prints its peak memory.

    python -m scripts.benchmarks.atlas FOLDER write read ours scanpy
    python -m scripts.benchmarks.atlas FOLDER huge

The cells are `pbmc_facs` with Poisson draws. "huge" takes 11 GB there, and 17 GB of scratch files.
"""

import argparse
import resource
import subprocess
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np

N_FILES, N_CELLS, RANK = 200, 5000, 20
STEPS = ["normalize", "log1p", "variable:2000", "scale"]


def peak():
    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6)


@cache
def real_cells():
    from scripts import suite

    return suite.counts("pbmc_facs")


def write_one(path):
    """Each file lacks some genes of its own, and every tenth has them in another order."""
    import anndata

    number, A = int(path.stem), real_cells()
    rng = np.random.default_rng(number)
    genes = np.flatnonzero(rng.random(A.shape[1]) > 0.0005)
    genes = genes if number % 10 else genes[np.argsort(genes.astype(str))]
    cells = A[rng.integers(A.shape[0], size=N_CELLS)][:, genes]
    cells.data[:] = 1 + rng.poisson(cells.data - 1)
    cells.sort_indices()
    adata = anndata.AnnData(cells)
    adata.var_names = [f"gene{j}" for j in genes]
    adata.write_h5ad(path, compression="gzip")


def write(folder):
    (folder / "files").mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor() as pool:
        list(pool.map(write_one, [folder / "files" / f"{n}.h5ad" for n in range(N_FILES)]))
    return f"{sum(path.stat().st_size for path in folder.glob('files/*')) / 1e9:.1f} GB"


def read_one(path):
    import anndata

    return anndata.read_h5ad(path).X.nnz


def read(folder):
    paths = sorted(folder.glob("files/*"))
    with ProcessPoolExecutor(2) as pool:
        list(pool.map(read_one, paths[:4]))
        began = time.perf_counter()
        n_stored = sum(pool.map(read_one, paths))
    return f"{time.perf_counter() - began:.1f} s on two processes, for {n_stored:,} non-zeros"


def ours(folder):
    """The scheduler is in this process too."""
    from distributed import Client

    from spring_dist import NMF

    with Client(n_workers=2, threads_per_worker=1, memory_limit="2GB", dashboard_address=None) as c:
        model = NMF(RANK, preprocess=STEPS, backend=c, random_state=0)
        model.fit(sorted(folder.glob("files/*"))[:4])  # The workers import, and load the kernels.
        began = time.perf_counter()
        model.fit(folder / "files")
        seconds, solver = time.perf_counter() - began, sum(p.seconds for p in model.phases_)
        return f"{seconds:.1f} s, {solver:.1f} in the solver. Workers: {[*c.run(peak).values()]} MB"


def scanpy(folder, n_files=30):
    """About as many files as they can hold in the two workers' 4 GB."""
    import anndata
    import scanpy
    from sklearn.decomposition import NMF

    began = time.perf_counter()
    adata = anndata.concat(list(map(anndata.read_h5ad, sorted(folder.glob("files/*"))[:n_files])))
    scanpy.pp.normalize_total(adata, target_sum=1e4)
    scanpy.pp.log1p(adata)
    scanpy.pp.highly_variable_genes(adata, n_top_genes=2000, subset=True)
    scanpy.pp.scale(adata, zero_center=False)
    prepared = time.perf_counter()
    NMF(RANK, random_state=0).fit(adata.X)
    return f"{n_files} files: {prepared - began:.1f} s, and {time.perf_counter() - prepared:.1f} s"


def huge(folder):
    """Each copy of the cells should get the codes that the first gets."""
    import h5py

    from spring_dist import NMF

    A, path = real_cells(), folder / "huge.h5ad"
    A.data[:], copies = A.data.clip(max=255), 2**31 // A.nnz + 10
    with h5py.File(path, "w") as file:
        shape, group = (copies * A.shape[0], A.shape[1]), file.create_group("X")
        group.attrs.update({"encoding-type": "csr_matrix", "shape": shape})
        group["indptr"] = np.r_[0, np.tile(np.diff(A.indptr), copies).cumsum(dtype=np.int64)]
        for name, own in ("data", A.data.astype(np.uint8)), ("indices", A.indices):
            whole = group.create_dataset(name, copies * A.nnz, own.dtype)
            for copy in range(copies):
                whole[copy * A.nnz : (copy + 1) * A.nnz] = own
    model, began = NMF(10, worker_memory="2GB", random_state=0), time.perf_counter()
    codes = model.fit_transform(path, out=folder / "huge codes.npy")
    seconds, error = time.perf_counter() - began, model.objective_ / copies
    off = np.abs(codes[-A.shape[0] :] - model.transform(A)).max() / codes[: A.shape[0]].max()
    path.unlink()
    (folder / "huge codes.npy").unlink()
    return (
        f"{copies * A.nnz:,} non-zeros in {seconds:.0f} s. The objective of a copy is {error:.6g}, "
        f"against {model.fit(A).objective_:.6g} alone. The last rows' codes are off by {off:.0e}"
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (write, read, ours, scanpy, huge)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="+", choices=parts)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in options.parts:
        if len(options.parts) > 1:
            subprocess.run([sys.executable, "-m", __spec__.name, options.folder, name], check=True)
        else:
            print(f"{name}: {parts[name](options.folder)}. Peak: {peak()} MB", flush=True)

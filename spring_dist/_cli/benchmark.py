"""The command that measures what this machine's cores give."""

import time
import warnings
from typing import Annotated, Any

import typer

from . import display
from .flags import Rank, given, option

_SHAPE = 120_000, 800
_SPARSE_SHAPE, _ROW_LENGTH = (100_000, 16_000), 400


def benchmark(
    file: Annotated[
        str | None,
        typer.Argument(
            metavar="[FILE]", help="A matrix that fits in memory. Default: simulated data."
        ),
    ] = None,
    rank: Rank = 30,
    beta_loss: Annotated[str | None, option("As for nmf.", "LOSS")] = None,
    n_workers: Annotated[int | None, option("The most threads. Default: all.", "N")] = None,
) -> None:
    """Time NMF on 1, 2, 4, ... threads of this machine."""
    from sklearn.exceptions import ConvergenceWarning

    from .._backends.cpus import allowed_cpus
    from .._io.files import open_file
    from .._io.source import InMemory
    from .._models.nmf import NMF
    from .._report.record import size_of_data

    model = NMF(rank, random_state=0, **given(beta_loss=beta_loss, n_workers=n_workers))
    model._check_all()
    most = n_workers or allowed_cpus()
    source = None if file is None else open_file(file)
    for make in (_dense, _sparse) if source is None else [lambda: source.read(0, source.shape[0])]:
        data = InMemory(make())
        display.say(f"{size_of_data(data)}, at rank {rank}")
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            model.set_params(n_workers=most).fit_transform(data)  # It compiles the kernels.
        seconds = []
        for count in sorted({most, *(2**n for n in range(most.bit_length()))}):
            began = time.perf_counter()
            model.set_params(n_workers=count).fit_transform(data)
            seconds.append(time.perf_counter() - began)
            display.say(
                f"  threads {count:4d}  {seconds[-1]:8.3f} s  speed-up "
                f"{seconds[0] / seconds[-1]:5.1f}  objective {model.objective_:.6g}"
            )


def _dense() -> Any:
    import numpy as np

    rng, (n_rows, n_columns) = np.random.default_rng(0), _SHAPE
    codes = rng.random((n_rows, 100), np.float32) ** 8
    return codes @ rng.random((100, n_columns), np.float32) ** 8


def _sparse() -> Any:
    """Counts of words, each of which is from one of its row's two topics."""
    import numpy as np
    import scipy.sparse

    rng, (n_rows, n_columns) = np.random.default_rng(0), _SPARSE_SHAPE
    columns = (n_columns * rng.random((n_rows, 2, _ROW_LENGTH // 2), np.float32) ** 3).astype("i4")
    columns += rng.integers(50, size=(n_rows, 2, 1), dtype="i4") * (n_columns // 50)
    indptr = np.arange(n_rows + 1, dtype="i4") * _ROW_LENGTH
    arrays = np.ones(columns.size, np.float32), columns.ravel() % n_columns, indptr
    return scipy.sparse.csr_array(arrays, _SPARSE_SHAPE)

"""The commands that fit a factorization, or apply a fitted one."""

import importlib
import os
from typing import Annotated, Any

import typer

from .._paths import as_path, in_full
from .flags import (
    Device,
    File,
    InputFlags,
    NMFFlags,
    OutputFlags,
    Rank,
    SolverFlags,
    Starts,
    Steps,
    WorkerFlags,
    given,
    option,
)
from .run import Run

CODE_FILES = (
    "codes.npy",
    "codes.csv",
    "outliers.npy",
    "labelled.h5ad",
    "code_maps.npy",
    "code_maps.nc",
)
FIT_FILES = *CODE_FILES, "components.npy", "components.csv", "mean.npy", "model.npz"
_BRIEF_BYTES = 1 << 20


def nmf(
    file: File,
    rank: Rank,
    output: OutputFlags,
    model: NMFFlags,
    reading: InputFlags,
    solver: SolverFlags,
) -> None:
    """Non-negative matrix factorization: parts, topics or spectra."""
    _fit("nmf", "NMF", given(n_components=rank, **vars(model)), file, output, reading, solver)


def spca(
    file: File,
    rank: Rank,
    output: OutputFlags,
    reading: InputFlags,
    solver: SolverFlags,
    alpha: Annotated[float | None, option("The components' l1 weight. Default: 1.", "X")] = None,
    code_alpha: Annotated[
        float | None, option("The codes' l1 weight, for the paper's objective.", "X")
    ] = None,
    ridge_alpha: Annotated[
        float | None, option("The ridge with which codes are found.", "X")
    ] = None,
    center: Annotated[
        bool | None, option("Subtract the column means. Default: unless --code-alpha is set.")
    ] = None,
    n_init: Starts = None,
    preprocess: Steps = None,
) -> None:
    """Sparse principal components, for data of either sign."""
    keywords = given(n_components=rank, alpha=alpha, code_alpha=code_alpha)
    keywords |= given(ridge_alpha=ridge_alpha, center=center, n_init=n_init, preprocess=preprocess)
    _fit("spca", "SparsePCA", keywords, file, output, reading, solver)


def rpca(
    file: File,
    rank: Rank,
    output: OutputFlags,
    reading: InputFlags,
    solver: SolverFlags,
    threshold: Annotated[
        str | None, option("The residual beyond which an entry is an outlier, or auto.", "X")
    ] = None,
    alpha: Annotated[str | None, option("The nuclear norm's weight, or auto.", "X")] = None,
    n_init: Starts = None,
    preprocess: Steps = None,
) -> None:
    """Robust principal components: a low-rank background plus sparse outliers."""
    keywords = given(n_components=rank, threshold=threshold, alpha=alpha, n_init=n_init)
    keywords |= given(preprocess=preprocess)
    _fit("rpca", "RobustPCA", keywords, file, output, reading, solver)


def _fit(
    command: str,
    estimator: str,
    keywords: dict[str, Any],
    file: list[str],
    output: OutputFlags,
    reading: InputFlags,
    solver: SolverFlags,
) -> None:
    with Run(command, output, solver, FIT_FILES, [*file, reading.column_names]) as run:
        from .._fitting.needs import check_memory
        from .reading import read

        # What is quicker comes first, so that either kind of mistake is told at once.
        is_brief = all(map(os.path.isfile, file)) and sum(map(os.path.getsize, file)) < _BRIEF_BYTES
        if data := read(run, file, reading) if is_brief else None:
            check_memory(data.source, max(keywords["n_components"], 1), solver)
        package = importlib.import_module("spring_dist")

        from . import results

        model = getattr(package, estimator)(**keywords, **solver.keywords())
        model._check_all()
        results.fit(run, model, data or read(run, file, reading))


def transform(
    model: Annotated[
        str,
        typer.Argument(
            metavar="MODEL", help="A model.npz, or the folder that holds one.", show_default=False
        ),
    ],
    file: File,
    output: OutputFlags,
    reading: InputFlags,
    workers: WorkerFlags,
    device: Device = None,
    batch_key: Annotated[
        str | None, option("Where this data has its batches. Default: as in the fit.", "NAME")
    ] = None,
) -> None:
    """The codes of new data under a saved model. Named columns may come in any order."""
    path = as_path(model)
    path = path / "model.npz" if path.is_dir() else path
    with Run("transform", output, workers, CODE_FILES, [path, *file, reading.column_names]) as run:
        from .._models.loading import load_model
        from . import results
        from .reading import read

        keywords = workers.keywords() | given(device=device, batch_key=batch_key)
        fitted = load_model(in_full(path)).set_params(**keywords)
        fitted._check_all()
        run.say(f"Loaded {path}: {type(fitted).__name__} with {fitted.n_components_} components")
        results.transform(run, fitted, read(run, file, reading))

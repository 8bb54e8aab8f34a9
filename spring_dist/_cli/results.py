"""From a model and its input to a run's files, record and report."""

from typing import Any

import numpy as np
import scipy.sparse

from .. import _report as report
from .._fitting.use import use_by_group
from .._io.labels import FILE
from .._report.pictures import picture
from .._report.record import course, outcome, settings_of
from .._report.view import View
from .._solver.estimators import ESTIMATORS
from . import writing
from .labelled import write_labelled
from .reading import Input
from .run import Run

_FRAMES_SHOWN = 4
# The fitted attributes that result.json has, of those models that have them.
_RECORDED = (
    *("status", "n_iter", "n_components", "objective", "reconstruction_err", "gradient_map"),
    *("threshold", "alpha", "explained_variance", "explained_variance_ratio", "batches", "shared"),
)


def fit(run: Run, model: Any, data: Input) -> None:
    """Fit `model`, and write and show all that it gives."""
    with run.watch() as model.callback:
        fit_and_write(run, model, data)
    for line in outcome(model):
        run.say(line)
    present(run, model, data)


def fit_and_write(run: Run, model: Any, data: Input) -> None:
    writing.safeguard(run, model, data.source)
    model._fit(data.source, writing.codes_into(run))
    with run.writing():
        np.save(run.folder / "components.npy", model.components_)
        if hasattr(model, "mean_"):
            np.save(run.folder / "mean.npy", model.mean_)
        model.save(run.folder / "model.npz")
        writing.write_tables(run, data, model.components_, with_components=True)
    for name in _RECORDED:
        if hasattr(model, f"{name}_"):
            run.record[name] = np.asarray(getattr(model, f"{name}_")).tolist()
    names = [phase.name for phase in model.phases_ if phase.name in ESTIMATORS]
    run.record["method"] = names[-1] if names else None
    run.record |= course(model)
    run.note_settings(settings_of(model))


def transform(run: Run, model: Any, data: Input) -> None:
    """Write the codes of new data under a fitted `model`."""
    with run.watch():
        model._transform(data.source, writing.codes_into(run))
    with run.writing():
        writing.write_tables(run, data, model.components_, with_components=False)
    run.record["n_components"] = model.n_components_
    run.note_settings(settings_of(model))
    is_named = hasattr(model, "feature_names_in_") and data.source.column_names is not None
    run.say(f"Matched the columns to the model's by {'name' if is_named else 'position'}")
    if (batches := model._batches_to_transform(data.source, None)) is not None:
        n_new = sum(place is None for place in model._places_of(batches, True))
        run.say(f"Batches: {len(batches.names):,}, of which {n_new:,} are new to the model")
    present(run, model, data)


def present(run: Run, model: Any, data: Input) -> None:
    source, view = data.source, View.of(model)
    with run.writing():
        write_labelled(run, model, data)
    if hasattr(model, "outliers"):
        _present_outliers(run, model, data)
    if "reference" in run.record:
        likeness = zip(run.record["reference"], run.record["cosine"], strict=True)
        view.remarks = [f"(like {name}, {cosine:.2f})" for name, cosine in likeness]
    view.describe(source, data.image_shape, np.load(run.folder / "codes.npy", mmap_mode="r"))
    if key := data.group_by or (FILE if source.parts else None):
        codes = writing.codes_in(run.folder, source.shape[0], len(view.components))
        view.use = use_by_group(source, key, codes, view.components)
    run.sections += view.sections()


def _present_outliers(run: Run, model: Any, data: Input) -> None:
    source, (n_rows, n_columns) = data.source, data.source.shape
    with run.writing():
        count = run.record["n_outliers"] = writing.write_outliers(run.folder, model, source)
    if count is not None:
        run.say(
            f"{count / n_rows / n_columns:.1%} of the entries are outliers: "
            f"more than {model.threshold_:.4g} from the low-rank part"
        )
    if not data.is_pictured(1):
        return
    galleries, shape = [], data.image_shape or ()
    for row in np.unique(np.linspace(0, n_rows - 1, _FRAMES_SHOWN).astype(int)).tolist():
        rows = slice(row, row + 1)
        frame = source.read(row, row + 1)
        frame = frame.toarray() if scipy.sparse.issparse(frame) else np.asarray(frame)
        background = model.inverse_transform(writing.read_rows(run.folder / "codes.npy", rows))
        outliers = np.abs(writing.outliers_of(model, source, run.folder, rows))
        low, high = float(frame.min()), float(frame.max())
        pictures = [
            (f"row {row}", picture(frame, shape, (low, high))),
            ("background", picture(background, shape, (low, high))),
            ("outliers", picture(outliers, shape, (0, (high - low) / 2))),
        ]
        galleries.append(report.gallery(pictures, width=320))
    run.sections.append(report.section("Background and outliers", *galleries))

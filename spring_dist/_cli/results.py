"""From a model and its input to a run's files, record and report."""

from typing import Any

import numpy as np
import scipy.sparse

from .._fitting.identity import plain
from .._solver.estimators import ESTIMATORS
from . import report, writing
from .reading import Input
from .report import components as drawn
from .report.pictures import picture
from .run import Run

_FRAMES_SHOWN = 4
_MOST_MAPPED = 1 << 25  # Codes, which are read whole to be drawn.


def fit(run: Run, model: Any, data: Input) -> None:
    """Fit `model`, and write and show all that it gives."""
    with run.watch() as model.callback:
        fit_and_write(run, model, data)
    outcome = "Converged" if model.status_ == "converged" else "Stopped"
    run.say(
        f"{outcome} after {_counted(model.n_iter_, 'epoch')} in "
        f"{model.history_[-1].seconds:.2f} s: objective {model.objective_:.7g}, "
        f"reconstruction error {model.reconstruction_err_:.7g}"
    )
    phases = (f"{phase.name} ({_counted(phase.rounds, 'round')})" for phase in model.phases_)
    run.say(f"Phases: {', '.join(phases)}")
    if "explained_variance_ratio" in run.record:
        run.say(
            f"The components explain {model.explained_variance_ratio_.sum():.1%} of the variance"
        )
    present(run, model, data)


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def fit_and_write(run: Run, model: Any, data: Input) -> None:
    writing.safeguard(run, model, data.source)
    model._fit(data.source, writing.codes_into(run))
    with run.writing():
        np.save(run.folder / "components.npy", model.components_)
        if hasattr(model, "mean_"):
            np.save(run.folder / "mean.npy", model.mean_)
        model.save(run.folder / "model.npz")
        writing.write_tables(run, data, model.components_, with_components=True)
    scalars = "status n_iter n_components objective reconstruction_err gradient_map threshold alpha"
    for name in (*scalars.split(), "explained_variance", "explained_variance_ratio"):
        if hasattr(model, f"{name}_"):
            run.record[name] = np.asarray(getattr(model, f"{name}_")).tolist()
    names = [phase.name for phase in model.phases_ if phase.name in ESTIMATORS]
    run.record["method"] = names[-1] if names else None
    run.record["phases"] = [vars(phase) for phase in model.phases_]
    # The model's history is that of the best start, and begins before a checkpoint.
    run.record["history"] = [vars(progress) for progress in model.history_]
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
    present(run, model, data)


def settings_of(model: Any) -> dict[str, Any]:
    parameters = model.get_params() | {"checkpoint": model.checkpoint and str(model.checkpoint)}
    return {k: plain(v) for k, v in parameters.items() if k not in ("callback", "verbose")}


def present(run: Run, model: Any, data: Input) -> None:
    source, shape, components = data.source, data.image_shape or (), model.components_
    names = list(getattr(model, "feature_names_in_", ())) or source.column_names
    if hasattr(model, "outliers"):
        _present_outliers(run, model, data)
    ratios = getattr(model, "explained_variance_ratio_", None)
    remarks = (
        [""] * len(components) if ratios is None else [f"({r:.1%} of variance)" for r in ratios]
    )
    if "reference" in run.record:
        likeness = zip(run.record["reference"], run.record["cosine"], strict=True)
        remarks = [f"(like {name}, {cosine:.2f})" for name, cosine in likeness]
    if data.is_pictured(1):
        run.sections.append(drawn.as_pictures(components, shape, remarks))
        return
    maps, scores = None, getattr(model, "gene_scores_", None)
    if data.is_pictured(0) and source.shape[0] * len(components) <= _MOST_MAPPED:
        maps = np.load(run.folder / "codes.npy").reshape(*shape, -1)
    run.sections.append(
        drawn.as_cards(components, names, remarks, source.n_stored is not None, maps, scores)
    )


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

"""What a consensus adds to a fit's files, record and report."""

from typing import Any

import numpy as np
from PIL import Image

from .. import _report as report
from .._fitting.clustering import FOUND, STABLE_AT_LEAST, STABLE_ON_AVERAGE
from .._types import Array
from . import display, writing
from .reading import Input
from .references import References
from .run import Run

_MOST_PICTURED = 1200
_ALIKE = np.array([31, 102, 176])


def present(run: Run, model: Any, data: Input, known: References | None) -> None:
    with run.writing():
        _present_ranks(run, model)
        _present_components(run, model, known)
        _write_features(run, model, data)


def _present_ranks(run: Run, model: Any) -> None:
    ranks, means = model.ranks_.tolist(), model.rank_stabilities_.tolist()
    least = [float(clusters.stability.min()) for clusters, _ in model._clusters.values()]
    errors = model.rank_errors_.tolist()
    rows = list(zip(ranks, means, least, errors, strict=True))
    writing.write_rows(run.folder / "ranks.csv", ["rank", "stability", "least", "error"], rows)
    for rank, mean, lowest, error in rows:
        display.say(f"rank {rank:4d}  stability {mean:.3f}  least {lowest:.3f}  error {error:.7g}")
    run.record |= {"ranks": ranks, "rank_stabilities": means, "rank_errors": errors}
    run.say(
        f"Rank {model.n_components_}, from {model.n_init} starts: stability "
        f"{model.stability_.mean():.3f}, reconstruction error {model.reconstruction_err_:.7g}"
    )
    if len(ranks) == 1:
        return
    rule = (
        f"The chosen rank is the largest whose components have a mean stability of at least "
        f"{STABLE_ON_AVERAGE}, with none below {STABLE_AT_LEAST} unless most starts found it. "
        "all_ranks.csv has the components of the others. For a full report on one of them, give "
        "it alone as --ranks."
    )
    charts = (
        report.Chart("rank", ranks, series).svg()
        for series in ({"mean stability": means, "least": least}, {"reconstruction error": errors})
    )
    table = report.table(_rounded(rows), ["Rank", "Mean stability", "Least", "Error"])
    run.sections.append(report.section("Ranks", report.paragraph(rule), *charts, table))


def _rounded(rows: list[Any]) -> list[list[object]]:
    return [[f"{v:.3f}" if isinstance(v, float) and v <= 1 else v for v in row] for row in rows]


def _present_components(run: Run, model: Any, known: References | None) -> None:
    columns = {"component": list(range(model.n_components_))}
    columns |= {"stability": model.stability_.tolist(), "share": model.share_.tolist()}
    if known is not None:
        is_fitted = np.isfinite(getattr(model, "scale_", np.ones(model.n_features_in_)))
        names, cosines = zip(*known.closest(model.components_, is_fitted), strict=True)
        columns |= {"reference": list(names), "cosine": list(cosines)}
    rows = list(zip(*columns.values(), strict=True))
    writing.write_rows(run.folder / "stability.csv", list(columns), rows)
    run.record |= {name: values for name, values in columns.items() if name != "component"}
    key = (
        "Each line of the picture is one component of one start, and blue means alike. A stable "
        "component is a solid square on the diagonal, and they come in the table's order. Its "
        f"share is that of the starts which found it with a cosine of {FOUND} or more."
    )
    picture = _likeness(model._clusters[model.n_components_][0].members)
    run.sections.append(
        report.section(
            f"The starts at rank {model.n_components_}",
            report.paragraph(key),
            report.gallery([("Cosines between the clustered starts", picture)], 480),
            report.table(_rounded(rows), [name.capitalize() for name in columns]),
        )
    )


def _likeness(members: Array) -> Image.Image:
    """Within a cluster, the most usual members come first."""
    rank, count, _ = members.shape
    every = -(-rank * count // _MOST_PICTURED)
    lines = np.concatenate([own[np.argsort(-own @ own.mean(axis=0))[::every]] for own in members])
    shades = np.clip(lines @ lines.T, 0, 1)[..., None] ** 4
    return Image.fromarray((255 + shades * (_ALIKE - 255)).round().astype(np.uint8))


def _write_features(run: Run, model: Any, data: Input) -> None:
    names = data.source.column_names
    if hasattr(model, "gene_scores_"):
        header = ["feature", *(f"component_{k}" for k in range(model.n_components_))]
        writing.write_csv(run.folder / "gene_scores.csv", header, names, model.gene_scores_.T)
    if len(model.ranks_) > 1:
        header = [f"rank_{rank}_component_{k}" for rank in model.ranks_ for k in range(rank)]
        every = np.vstack([components for _, components in model._clusters.values()])
        used = np.flatnonzero(every.any(axis=0))
        labels = [str(column) if names is None else names[column] for column in used]
        writing.write_csv(run.folder / "all_ranks.csv", ["feature", *header], labels, every.T[used])

"""What a page, and result.json, say about the data and about how a fit went."""

from collections.abc import Iterator
from typing import Any

from .._fitting.identity import plain
from .._io.source import Source


def size_of_data(source: Source) -> str:
    n_rows, n_columns = source.shape
    storage = "dense"
    if source.n_stored is not None:
        storage = f"sparse with {source.n_stored:,} stored entries"
        if source.parts is None or source.parts.is_one_table:
            storage += f" ({100 * source.n_stored / max(n_rows * n_columns, 1):.3g}%)"
        else:
            storage += " before the join"
    return (
        f"{n_rows:,} rows (samples) x {n_columns:,} columns (features), {source.dtype}, {storage}"
    )


def outcome(model: Any) -> Iterator[str]:
    if model.history_:
        yield (
            f"{'Converged' if model.status_ == 'converged' else 'Stopped'} after "
            f"{_counted(model.n_iter_, 'epoch')} in {model.history_[-1].seconds:.2f} s: objective "
            f"{model.objective_:.7g}, reconstruction error {model.reconstruction_err_:.7g}"
        )
    if phases := [f"{phase.name} ({_counted(phase.rounds, 'round')})" for phase in model.phases_]:
        yield f"Phases: {', '.join(phases)}"
    if hasattr(model, "batches_"):
        count, low, high = len(model.batches_), model.shared_.min(), model.shared_.max()
        yield f"Batches: {count:,}. They share from {low:.0%} to {high:.0%} of each component"
    if hasattr(model, "explained_variance_ratio_"):
        yield f"The components explain {model.explained_variance_ratio_.sum():.1%} of the variance"


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def course(model: Any) -> dict[str, Any]:
    """The history is that of the best start, and begins before a checkpoint."""
    return {name: list(map(vars, getattr(model, f"{name}_"))) for name in ("phases", "history")}


def settings_of(model: Any) -> dict[str, Any]:
    parameters = model.get_params() | {"checkpoint": model.checkpoint and str(model.checkpoint)}
    return {k: plain(v) for k, v in parameters.items() if k not in ("callback", "verbose")}

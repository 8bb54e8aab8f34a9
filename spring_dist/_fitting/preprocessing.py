"""Fitting the steps of `preprocess=` on the shards, and applying them there."""

from collections.abc import Callable
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np

from .._backends.tree import added
from .._io.altered import Run, altered
from .._io.batches import BatchRows
from .._problems.matrix_shard import MatrixShard
from .._rows.preprocessing import (
    Log1p,
    Normalize,
    Overdispersed,
    Recipe,
    Scale,
    Step,
    TfIdf,
    Variable,
    moments,
    sharing_a_pass,
    sums_of,
)
from .._rows.rows import Rows
from .._types import Array, Batch
from .batch_steps import Votes, inverse_root_mean_squares, merits_by_votes, scales_from, scaling_by
from .placement import Allowed, Placed, inspect

_ROWS_CHECKED, _FEWEST_OF_A_PART = 1000, 32
_STRAY_ROWS = 0.02  # Estimated counts have some fractions, which can be most of a short row.


def allowed_with(steps: list[Step], allowed: Allowed) -> Allowed:
    """The entries that the model takes, less those that a step cannot."""
    strict = [step for step in steps if not isinstance(step, Scale)]
    if not strict:
        return allowed
    step = max(strict, key=lambda step: step.needs_whole_rows)
    name = f"{allowed.model} with the step {step.name!r}"
    return Allowed(name, False, allowed.missing and not step.needs_whole_rows)


def check_counts(placed: Placed, steps: list[Step], has_seen_counts: bool) -> bool:
    """Raise if the steps need counts and the data is something else. Returns whether they do.

    Steps that suit other amounts too need counts once some of their data has been counts.
    """
    first, parts = steps[0], placed.source.parts
    if not isinstance(first, Normalize | Log1p | TfIdf | Overdispersed):
        return False
    is_lenient = isinstance(first, Log1p) or (
        isinstance(first, Normalize) and first.number is not None and Log1p() not in steps
    )
    edges = np.array([0, placed.shape[0]] if parts is None else parts.bounds)
    rows, shares = _fractions(placed, edges)
    of_rows = np.searchsorted(edges, rows, "right") - 1
    n_seen, n_odd = (np.bincount(of_rows, own, len(edges) - 1) for own in (None, shares > 0.5))
    is_odd = n_odd > _STRAY_ROWS * n_seen
    is_counts = (n_seen > 0) & ~is_odd
    if is_lenient and not (has_seen_counts or is_counts.any()):
        return False
    if not is_odd.any():
        return True
    part = int(is_odd.argmax())
    row = rows[(of_rows == part) & (shares > 0.5)][0] - edges[part]
    where = "the data" if parts is None else parts.names[part]
    reason = f"the step {first.name!r} needs counts"
    if parts is not None and is_counts.any():
        reason = f"{parts.names[int(is_counts.argmax())]} has counts"
    elif has_seen_counts:
        reason = "the model was fitted to counts"
    raise ValueError(
        f"{reason}, and {where} has not: most values in its row {row} are fractions. It may be "
        "normalised already. Give the raw counts, which AnnData often keeps in a layer"
    )


def _fractions(placed: Placed, edges: Array) -> tuple[Array, Array]:
    """Some rows of each part that are not empty, and the share of fractions in their non-zeros."""
    count = max(_FEWEST_OF_A_PART, _ROWS_CHECKED // (len(edges) - 1))
    rows = np.unique(np.linspace(edges[:-1], edges[1:] - 1, count).astype(int))
    places = rows
    if placed.order is not None:
        places = np.flatnonzero(np.isin(placed.order, rows))
        rows = placed.order[places]
    own = [(piece,) for piece in np.split(places, np.searchsorted(places, placed.bounds[1:-1]))]
    non_zeros, fractions = np.concatenate(placed.shards.map(_count_fractions, own=own), axis=1)
    return rows[non_zeros > 0], fractions[non_zeros > 0] / non_zeros[non_zeros > 0]


def _count_fractions(shard: MatrixShard, rows: Array) -> Array:
    counts = [np.zeros((2, 0))]
    for index, values, locate in shard.data.entries(rows - shard.start):
        places = np.flatnonzero(values > 0)
        of_values, is_fraction = locate(places)[0], values[places] != np.rint(values[places])
        counts.append(
            np.array([np.bincount(of_values, w, len(index)) for w in (None, is_fraction)])
        )
    return np.concatenate(counts, axis=1)


def fitted_recipe(placed: Placed, steps: list[Step]) -> Recipe:
    recipe = Recipe([], np.zeros((0, placed.shape[1])))
    if placed.batches is not None and Scale() in steps[:-1]:
        raise ValueError("with batches, 'scale' must be the last step of preprocess")
    while shared := sharing_a_pass(steps[len(recipe.steps) :]):
        summed, (totals, votes) = recipe.columns, placed.shards.sum(_sums, recipe, shared)
        tallies: Any = votes and votes.counted()
        for at, step in enumerate(shared):
            fitted, kept = np.zeros(placed.shape[1]), recipe.columns
            sums = totals[at][:, (places := np.searchsorted(summed, kept))]
            if votes and isinstance(step, Variable):
                fitted[kept] = step.fitted(sums, partial(merits_by_votes, tallies[at][:, places]))
            elif votes and isinstance(step, Scale):
                fitted[kept] = inverse_root_mean_squares(sums)
            else:
                fitted[kept] = step.fitted(sums)
            recipe = Recipe([*recipe.steps, step], np.vstack([recipe.fitted, fitted]))
    return recipe


def _sums(shard: MatrixShard, recipe: Recipe, steps: list[Step]) -> tuple[Any, Votes | None]:
    def of_rows(rows: Batch) -> Any:
        return _summed(shard.data.original, rows, lambda block: sums_of(steps, recipe(block)))

    def of_batch(batch: BatchRows) -> tuple[Any, Votes]:
        sums = of_rows(batch.rows)
        return sums, Votes.of_batch(steps, batch.number, sums, batch.is_whole)

    return reduce(added, map(of_batch, shard.batches)) if shard.batches else (of_rows(None), None)


def _summed(data: Rows, rows: Batch, of_block: Callable[[Any], Any]) -> Any:
    def of_piece(piece: Batch) -> Any:
        return reduce(added, (of_block(data.viewed(tile)) for _, tile in data.tiles(piece)))

    return reduce(added, data.on_threads(of_piece, rows))


def preprocess(placed: Placed, recipe: Recipe, keeps_raw: bool = False) -> None:
    """Leave the shards the rows that `recipe` makes of theirs."""
    columns = recipe.columns
    placed.columns = columns if len(columns) < placed.source.shape[1] else None
    placed.note(placed.shards.install("preprocessing", _preprocess, recipe, keeps_raw))


def _preprocess(shard: MatrixShard, recipe: Recipe, keeps_raw: bool) -> Any:
    shard.raw = shard.data.original if keeps_raw else None
    return _reload(shard, [(slice(0, shard.n_rows), recipe.__call__)], len(recipe.columns))


def share_batches(placed: Placed, are_scaled: bool) -> None:
    """Tell the shards what is known of their batches. If they `are_scaled`, each batch's columns
    are brought to a root mean square of one, unless it has scales from the fit."""
    if (batches := placed.batches) is None:
        return
    if are_scaled and len(batches.scales) < len(batches.names):
        found: dict[int, Array] = {}
        for own in placed.shards.map(_batch_moments):
            found |= {number: sums + found.get(number, 0) for number, sums in own.items()}
        for number in found.keys() - batches.scales.keys():
            batches.scales[number] = scales_from(found[number], batches.sizes[number], placed.dtype)
    parts = [(batches.part(*span),) for span in pairwise(placed.bounds)]
    placed.shards.map(_set_batches, own=parts)
    if are_scaled:
        placed.note(placed.shards.install("scales of the batches", _scale_batches))


def _batch_moments(shard: MatrixShard) -> dict[int, Array]:
    return {own.number: _summed(shard.data, own.rows, moments) for own in shard.batches}


def _set_batches(shard: MatrixShard, batches: list[BatchRows]) -> None:
    shard.batches = batches


def _scale_batches(shard: MatrixShard) -> Any:
    runs = [(own.rows, scaling_by(own.scales)) for own in shard.batches]
    return _reload(shard, runs, shard.data.shape[1])


def _reload(shard: MatrixShard, runs: list[Run], n_columns: int) -> Any:
    shard.data = altered(shard.data, runs, n_columns, shard.room_for_rows)
    return inspect(shard, Allowed("", negative=True, missing=True))

"""Fitting the steps of `preprocess=` on the shards, and applying them there."""

from collections.abc import Iterator
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse

from .._backends.tree import added
from .._io.loading import load, stacked
from .._io.source import Source, pointed_lengths
from .._kernels.pool import n_threads
from .._problems.matrix_shard import MatrixShard
from .._rows.preprocessing import (
    Log1p,
    Normalize,
    Overdispersed,
    Recipe,
    Scale,
    Step,
    TfIdf,
    sharing_a_pass,
    sums_of,
)
from .._rows.rows import Rows, spans
from .._rows.streamed import Streamed
from .._types import Array, Batch
from .placement import Allowed, Placed, inspect

_ROWS_CHECKED, _FEWEST_OF_A_PART = 1000, 32
_STRAY_ROWS = 0.02  # Estimated counts have some fractions, which can be most of a short row.
_LEAST_PART = 1 << 20  # Entries that are worth a thread.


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
    own = [(piece,) for piece in np.split(rows, np.searchsorted(rows, placed.bounds[1:-1]))]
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
    while shared := sharing_a_pass(steps[len(recipe.steps) :]):
        summed = recipe.columns
        for step, sums in zip(shared, placed.shards.sum(_sums, recipe, shared), strict=True):
            fitted, kept = np.zeros(placed.shape[1]), recipe.columns
            fitted[kept] = step.fitted(sums[:, np.searchsorted(summed, kept)])
            recipe = Recipe([*recipe.steps, step], np.vstack([recipe.fitted, fitted]))
    return recipe


def _sums(shard: MatrixShard, recipe: Recipe, steps: list[Step]) -> Any:
    data = shard.data.original

    def of_piece(piece: Batch) -> Any:
        blocks = (recipe(_viewed(data, tile)) for _, tile in data.tiles(piece))
        return reduce(added, (sums_of(steps, block) for block in blocks))

    return reduce(added, data.on_threads(of_piece))


def _viewed(rows: Rows, tile: Any) -> Any:
    """`Rows.native` without its copy, since no step changes what it is given."""
    return tile.compact().whole() if rows.is_sparse else tile


def preprocess(placed: Placed, recipe: Recipe, keeps_raw: bool = False) -> None:
    """Leave the shards the rows that `recipe` makes of theirs."""
    columns = recipe.columns
    placed.columns = columns if len(columns) < placed.source.shape[1] else None
    placed.note(placed.shards.install("preprocessing", _preprocess, recipe, keeps_raw))


def _preprocess(shard: MatrixShard, recipe: Recipe, keeps_raw: bool) -> Any:
    raw = shard.data.original
    n_entries = np.prod(raw.shape, dtype=float) if raw.n_stored is None else raw.n_stored
    held = 0 if isinstance(raw, Streamed) else n_entries * (raw.dtype.itemsize + 4 * raw.is_sparse)
    n_parts = min(n_threads(), 1 + int(n_entries // _LEAST_PART))
    pieces = spans(shard.n_rows, None, -(-shard.n_rows // n_parts))
    parts = [_Preprocessed(raw, piece, recipe) for piece in pieces]
    room = max(shard.room_for_rows - held, shard.room_for_rows / 8)
    rows = load(parts, raw.dtype, room, raw.vector_room)
    rows.checksum = raw.checksum
    shard.raw, shard.data = raw if keeps_raw else None, shard.data.like(rows)
    return inspect(shard, Allowed("", negative=True, missing=True))


class _Preprocessed(Source):
    """A run of a shard's rows, to be loaded again. With fewer columns they may fit in memory."""

    def __init__(self, rows: Rows, span: Any, recipe: Recipe) -> None:
        self._rows, self._start, self._recipe = rows, span.start, recipe
        self.shape, self.dtype = (span.stop - span.start, len(recipe.columns)), rows.dtype
        self.n_stored = rows.n_stored

    def read(self, start: int, stop: int) -> Any:
        tiles = self._rows.tiles(slice(self._start + start, self._start + stop))
        blocks = [self._recipe(_viewed(self._rows, tile)) for _, tile in tiles]
        return (stacked if scipy.sparse.issparse(blocks[0]) else np.concatenate)(blocks)

    def row_lengths(self, start: int, stop: int) -> Iterator[Array]:
        return pointed_lengths(self._rows.indptr, self._start + start, self._start + stop)

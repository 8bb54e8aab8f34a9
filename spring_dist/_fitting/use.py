"""How much each group of rows uses each component, which is where a batch effect shows."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from .._io.labels import FILE, Parts
from .._io.source import Source
from .._problems.matrix_shard import MatrixShard
from .._types import Array
from .codes import codes_in_pieces
from .placement import Placed


class Use(NamedTuple):
    key: str
    """What the rows are grouped by."""
    names: list[str]
    counts: Array
    shares: Array
    """Groups × components: the mean of the component's share in each row's fit."""


def use_by_part(placed: Placed, parts: Parts, x: Array, components: Array) -> Use:
    """Summed on the shards, so that no codes travel."""
    return _averaged(FILE, parts.names, placed.shards.sum(_on_shard, x, _sizes(components), parts))


def use_by_group(source: Source, key: str, codes: Iterable[Array], components: Array) -> Use:
    """From the codes of `source`, in pieces that follow one another."""
    if key == FILE and source.parts is not None:  # That takes no memory for each row.
        names, groups_of = source.parts.names, source.parts.of_rows
    else:
        names, of_rows = source.groups(key)

        def groups_of(start: int, stop: int) -> Array:
            return of_rows[start:stop]

    return _averaged(key, names, _sums(codes, _sizes(components), groups_of, len(names)))


def _sizes(components: Array) -> Array:
    """With these, the shares do not depend on how the scale is split between the factors."""
    return np.abs(components).sum(axis=1, dtype=np.float64)


def _on_shard(shard: MatrixShard, x: Array, sizes: Array, parts: Parts) -> Array:
    def groups_of(start: int, stop: int) -> Array:
        return np.searchsorted(parts.bounds, shard.in_source(np.arange(start, stop)), "right") - 1

    return _sums(codes_in_pieces(shard, x, x.dtype), sizes, groups_of, len(parts.names))


def _sums(
    codes: Iterable[Array],
    sizes: Array,
    groups_of: Callable[[int, int], Array],
    n_groups: int,
) -> Array:
    """For each group, the sums of its rows' shares, and then the number of its rows."""
    sums, start = np.zeros((n_groups, len(sizes) + 1)), 0
    for piece in codes:
        n_rows, amounts = len(piece), np.abs(piece) * sizes
        totals = amounts.sum(axis=1, keepdims=True)
        layout = np.ones(n_rows), groups_of(start, start := start + n_rows), np.arange(n_rows + 1)
        members = scipy.sparse.csc_array(layout, (n_groups, n_rows))
        sums += members @ np.c_[amounts / np.where(totals > 0, totals, 1), np.ones(n_rows)]
    return sums


def _averaged(key: str, names: list[str], sums: Array) -> Use:
    return Use(key, names, sums[:, -1].astype(int), sums[:, :-1] / np.maximum(sums[:, -1:], 1))

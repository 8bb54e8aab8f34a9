"""Batches of rows, such as donors or sites, and an order of the rows that keeps each together.

Here a batch is always such a group, and never the rows that a round samples.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._types import Array
from .labels import Groups
from .source import Source, cut_rows

_MOST_MOVED = 0.1  # Of a shard's rows, to spare a batch from being split.


class Scales(NamedTuple):
    factors: Array
    n_rows: int
    """Those that they were fitted to."""


class BatchRows(NamedTuple):
    """A shard's part of a batch."""

    number: int
    rows: slice
    is_whole: bool
    scales: Scales | None
    """What `preprocess` multiplies each of its columns by."""
    components: Array | None
    """Its own components, where they are given and stay as they are."""


@dataclass
class Batches:
    """The shards hold the rows batch by batch, so that few batches lie on more than one."""

    names: list[str]
    sizes: Array
    numbers: Array
    """The batches, as places in `names`, in the order in which the shards hold them."""
    order: Array | None
    """For each row of the shards, the source's. `None` if they are the same."""
    scales: dict[int, Scales] = field(default_factory=dict)
    components: dict[int, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, groups: Groups) -> "Batches":
        """They keep the order of their first rows, so rows that lie together do not move."""
        names, of_rows = groups
        _, firsts, sizes = np.unique(of_rows, return_index=True, return_counts=True)
        assert len(sizes) == len(names)
        is_together = np.count_nonzero(np.diff(of_rows)) < len(names)
        order = None if is_together else np.argsort(firsts[of_rows], kind="stable")
        return cls(names, sizes, np.argsort(firsts), order)

    @property
    def edges(self) -> Array:
        """Where each batch begins among the shards' rows, and then the number of rows."""
        return np.r_[0, np.cumsum(self.sizes[self.numbers])]

    def part(self, start: int, stop: int) -> list[BatchRows]:
        edges, found = self.edges.tolist(), []
        for at in range(np.searchsorted(edges, start, "right") - 1, np.searchsorted(edges, stop)):
            number, low, high = int(self.numbers[at]), edges[at], edges[at + 1]
            rows = slice(max(low, start) - start, min(high, stop) - start)
            given = self.scales.get(number), self.components.get(number)
            found.append(BatchRows(number, rows, start <= low and high <= stop, *given))
        return found

    def bounds(self, source: Source, weights: Sequence[int]) -> list[int]:
        """`Source.bounds`, with each cut moved to the edge of a batch if one is near."""
        is_moved, edges = self.order is not None, self.edges
        cuts = np.array(cut_rows(source.shape[0], weights) if is_moved else source.bounds(weights))
        inner, lengths = cuts[1:-1], np.diff(cuts)
        after = np.searchsorted(edges, inner)
        nearest = edges[after - (inner - edges[after - 1] < edges[after] - inner)]
        is_near = np.abs(nearest - inner) <= _MOST_MOVED * np.minimum(lengths[:-1], lengths[1:])
        return [0, *np.where(is_near, nearest, inner).tolist(), int(cuts[-1])]

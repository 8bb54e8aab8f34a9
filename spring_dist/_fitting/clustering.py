"""The components that many starts agree on.

Each start gives exactly one component to each cluster, so two true components that resemble each
other are never merged. Likeness is the cosine.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from .factorize import Fit

FOUND = 0.9
"""The cosine to its cluster's centre from which a start has found a component."""
STABLE_ON_AVERAGE, STABLE_AT_LEAST = 0.8, 0.2

_CANDIDATES, _ROUNDS = 25, 2
_FAIR_SUPPORT = 0.5


class Clusters(NamedTuple):
    x: Array
    """The average of each cluster's members that have found it."""
    stability: Array
    """Each cluster's silhouette, or 0 where that is negative."""
    share: Array
    members: Array
    """Of unit length, by cluster and then by start."""

    def ordered(self, order: Array) -> "Clusters":
        return Clusters(self.x[:, order], *(part[order] for part in self[1:]))

    @property
    def is_stable(self) -> bool:
        # The starts that missed a component spoil its silhouette, even if most starts found it.
        is_sound = (self.stability >= STABLE_AT_LEAST) | (self.share > 0.5)
        return bool(self.stability.mean() >= STABLE_ON_AVERAGE and is_sound.all())


def unit(vectors: Array) -> Array:
    norms = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(norms > 0, norms, 1)


def cluster(fits: Sequence[Fit], are_comparable: bool = True) -> Clusters:
    """`are_comparable` says that the starts had the same data, so their objectives rank them."""
    starts = np.array([fit.x.T for fit in sorted(fits, key=lambda fit: fit.objective)])
    units = unit(starts)
    centres = _anchor(units, _FAIR_SUPPORT if are_comparable else 1.0)
    # Medians of rival minima do not fit together, and a mean of resampled ones keeps their noise.
    average = np.mean if are_comparable else np.median
    for _ in range(_ROUNDS):
        places = np.arange(len(units)), _orders(_cosines(centres, units)).T
        members = units[places]
        centres = np.array([_centre(*pair, average) for pair in zip(centres, members, strict=True)])
    shares = np.mean(np.vecdot(members, centres[:, None]) >= FOUND, axis=1)
    x = centres.T * np.median(np.linalg.norm(starts, axis=2)[places], axis=1)
    return Clusters(np.ascontiguousarray(x), _silhouettes(members), shares, members)


def _anchor(units: Array, fair: float) -> Array:
    """The first start whose rarest component is nearly as common as any start's.

    Rival minima are often about equally common, so a plain vote would turn on the seed.
    """
    candidates = units[:: -(-len(units) // _CANDIDATES)]
    support = [(_cosines(own, units).max(axis=2) >= FOUND).sum(axis=0).min() for own in candidates]
    return candidates[np.argmax(np.array(support) >= fair * max(support))]


def _cosines(centres: Array, units: Array) -> Array:
    """By start, centre and the start's component."""
    count, rank, width = units.shape
    return (centres @ units.reshape(-1, width).T).reshape(rank, count, rank).swapaxes(0, 1)


def _orders(cosines: Array) -> Array:
    from scipy.optimize import linear_sum_assignment

    return np.array([linear_sum_assignment(table, maximize=True)[1] for table in cosines])


def _centre(centre: Array, members: Array, average: Any) -> Array:
    near = members[members @ centre >= FOUND]
    return unit(average(near, axis=0)) if len(near) else centre


def _silhouettes(members: Array) -> Array:
    rank, count, _ = members.shape
    cosines = (members @ members.mean(axis=1).T).astype(np.float64)
    clusters = np.arange(rank)
    to_itself = np.vecdot(members, members)
    inside = 1 - (count * cosines[clusters, :, clusters] - to_itself) / (count - 1)
    cosines[clusters, :, clusters] = 0
    outside = 1 - cosines.max(axis=2)
    scores = (outside - inside) / np.maximum(np.maximum(inside, outside), 1e-6)
    return scores.mean(axis=1).clip(0, 1)


def most_stable(clusters: dict[int, Clusters]) -> int:
    """The largest rank that is stable, or if none is, the one that comes closest."""
    stable = [rank for rank, found in clusters.items() if found.is_stable]
    return max(stable) if stable else max(clusters, key=lambda r: clusters[r].stability.mean())

"""The ways to a kernel: the stages that each takes on a coarse level, and on the finest."""

from collections.abc import Callable
from typing import NamedTuple

from .._types import Point
from .deconvolution import IMAGE, KERNEL
from .levels import Fineness, Level
from .pictures import padded

# The share of the slopes that each stage leaves unexplained.
_LEFT_BY_EDGES = (0.65, 0.25, 0.1), (0.2, 0.03)
_LEFT_BY_PATTERNS = (0.35, 0.3), (0.25, 0.1)
_LEFT_BY_INK = (0.2, 0.2, 0.1), (0.1, 0.05, 0.03)
_RIDGES = 0.38, 0.04  # Coarse levels show little blur, and without it their kernel becomes a spot.
_FORGETTING = 0.35  # How far the image goes back to the photograph, to shed false edges.

# At first only the strongest edges are worth their cost. Weaker ones join as the kernel improves.
_FINEST = [
    Fineness(1.0, 1.2, 15, 0.5, 0.05),
    Fineness(0.25, 0.9, 15, 0.5, 0.05),
    Fineness(0.06, 0.6, 15, 0.5, 0.05),
    Fineness(0.025, 0.45, 6, 1.0, 0.01),
    Fineness(0.01, 0.3, 6, 1.0, 0.01),
]
_COARSER = [stage._replace(ridge=0.25) for stage in _FINEST[:3]]


class Route(NamedTuple):
    fit: Callable[[Level, Point, bool], Point]
    polishes: int = 4
    """How many more its kernel gets, if it is chosen."""
    handicap: float = 0.0
    """By how much its kernel seems likelier than another that is as good."""
    most_levels: int | None = None


def _by_edges(level: Level, point: Point, is_finest: bool) -> Point:
    for share in _LEFT_BY_EDGES[is_finest]:
        fresh = padded(level.pixels, point[KERNEL])[IMAGE]
        point = point | {IMAGE: point[IMAGE] + _FORGETTING * (fresh - point[IMAGE])}
        point = level.fit_edges(point, share, _RIDGES[is_finest])
    return point


def _by_fine_edges(level: Level, point: Point, is_finest: bool) -> Point:
    for stage in _FINEST if is_finest else _COARSER:
        point = level.fit_fine_edges(point, stage)
    return point


def _by_patterns(level: Level, point: Point, is_finest: bool) -> Point:
    return level.fit_patterns(point, _LEFT_BY_PATTERNS[is_finest])


def _by_ink(page: Level, point: Point, is_finest: bool) -> Point:
    return page.fit_ink(point[KERNEL], _LEFT_BY_INK[is_finest])


EDGES = Route(_by_edges)
FINE_EDGES = Route(_by_fine_edges, polishes=0, handicap=0.05)
PATTERNS = Route(_by_patterns)
INK = Route(_by_ink, most_levels=3)  # Coarser levels show only the lines of print.

"""Finding the kernel: several routes give rough ones, which the adviser improves and ranks."""

from collections.abc import Iterator
from itertools import chain

import numpy as np
from scipy import ndimage

from .._types import Array
from . import adviser, kernels, lamps, phase, routes
from .adviser import Opinion
from .levels import Level
from .pictures import busiest_window
from .stages import Stages
from .streaks import by_streaks
from .verdicts import Verdict, is_beyond_doubt, is_sharp, judge, ranked

_WINDOW = 512  # The side of the part of a large photograph in which the kernel is sought,
_WINDOW_IN_KERNELS = 7  # unless the kernel needs more.
_SPARE_TAPS = 4  # Room for the kernel to drift while it is sought.
_STEPS = 8
_HAZE = 2  # Pixels.


def find_kernel(
    stages: Stages, photograph: Array, size: int, is_auto: bool, saved: Array | None
) -> tuple[Array, Verdict]:
    """In a square of `size`, or if `is_auto` in the least one that holds it.

    A kernel that was `saved` is the first candidate.
    """
    window = busiest_window(photograph, max(_WINDOW, _WINDOW_IN_KERNELS * size))
    level, kernel = Level.of(stages, window), kernels.no_blur()
    verdict: Verdict = "no_blur"
    if size > 1 and np.ptp(level.pixels) and not is_sharp(level):
        room = size + _SPARE_TAPS
        paths = by_streaks(stages, window, room) if level.has_lights else []
        if paths and level.is_blank:
            kernel, verdict = paths.pop(), "doubtful"  # So that it is not refitted twice.
        else:
            first = [] if saved is None else [kernels.framed(saved, room)]
            kernel, verdict = _by_adviser(level, first + paths, room)
        if level.has_lights and verdict != "no_blur":
            kernel, verdict = _by_lamps(stages, window, kernel, verdict, paths)
    return kernels.framed(kernel, kernels.least_frame(kernel) if is_auto else size), verdict


def _by_adviser(level: Level, paths: list[Array], size: int) -> tuple[Array, Verdict]:
    best, *rivals = _opinions(level, paths, size)
    found = adviser.polished(level, phase.in_phase(level, best.kernel, size), size)
    verdict = judge(level, found, best, *rivals)
    return kernels.no_blur() if verdict == "no_blur" else kernels.rounded(found.kernel), verdict


def _by_lamps(
    stages: Stages, window: Array, kernel: Array, verdict: Verdict, paths: list[Array]
) -> tuple[Array, Verdict]:
    """The lamps have the last word. The adviser is not shown them, and there may be little else."""
    if (refitted := lamps.refitted(stages, window, kernel)) is not None:
        return refitted, verdict
    for path in paths:
        refitted = lamps.refitted(stages, window, path)
    return kernel if refitted is None else refitted, "doubtful"


def _opinions(level: Level, paths: list[Array], size: int) -> list[Opinion]:
    """The best first, of as many candidates as it takes to be sure."""
    opinions: list[Opinion] = []
    for rough in chain(paths, _candidates(level, size)):
        opinions = ranked([*opinions, adviser.improved(level, rough, size, _STEPS)])
        if is_beyond_doubt(*opinions):
            return opinions
    # From a haze the best can shed a ghost or regain a tail. It is no second witness to itself.
    best, *rivals = opinions
    again = adviser.improved(level, ndimage.gaussian_filter(best.kernel, _HAZE), size, _STEPS)
    return [min(best, again, key=lambda opinion: opinion.flaw), *rivals]


def _candidates(level: Level, size: int) -> Iterator[Array]:
    """They fail on different pictures."""
    for route in routes.by_advice, routes.by_edges, routes.by_fine_edges, routes.by_patterns:
        yield route(level, size)
    if page := level.as_page():
        yield routes.by_ink(page, size)

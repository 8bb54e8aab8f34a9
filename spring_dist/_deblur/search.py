"""Finding the kernel: coarse to fine by several routes, then a polish on all detail."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._types import Array, Point
from . import kernels, routes
from .deconvolution import IMAGE, KERNEL
from .guesses import Guesser, likeliest_first
from .levels import Explanation, Level
from .pictures import busiest_window, padded, zoomed
from .routes import Route
from .stages import Stages
from .steps import normalised
from .streaks import by_streaks
from .verdicts import Verdict, is_fine, is_sharp, judge

_WINDOW = 512  # The side of the part of a large photograph in which the kernel is sought,
_WINDOW_IN_KERNELS = 7  # unless the kernel needs more.
_LEVEL_RATIO = 2**0.5
_COARSEST_KERNEL = 5
_SPARE_TAPS = 4  # Room for the kernel to drift while it is sought,
_GROWTH = 1.6  # and to grow on a level. No more is given, so a size that is too large does no harm.
_THE_SAME, _ROUND = 0.98, 0.87  # Agreements.
_CLEAN = 0.005  # The noise, as a share of white, below which edges are enough to go by.
_SLIGHT = 12  # The area of a blur that has no nulls for the spectrum to go by.
_POLISHES = 3
_SPECTRUM_SAY = 5  # Its surprises differ far less than those of images.
# Credits: for the spectrum's wider search, for lights that no likelihood sees, and for plainness.
_SPECTRUM_CREDIT, _STREAKS_CREDIT, _BELL_CREDIT = 0.01, 0.05, 0.003


class _Trial(NamedTuple):
    route: Route
    found: Explanation

    @classmethod
    def of(cls, route: Route, level: Level, seen_as: Level, size: int) -> "_Trial":
        rough = _coarse_to_fine(seen_as, size, route)
        return cls(route, level.polish(level.explain(rough)))


class _Finalist(NamedTuple):
    kernel: Array
    rivals: list[Array]
    """The kernels that owe nothing to it, and so can confirm it."""
    credit: float = 0.0


def find_kernel(
    stages: Stages, photograph: Array, size: int, is_auto: bool
) -> tuple[Array, Verdict]:
    """In a square of `size`, or if `is_auto` in the least one that holds it."""
    window = busiest_window(photograph, max(_WINDOW, _WINDOW_IN_KERNELS * size))
    level, kernel = Level.of(stages, window), kernels.no_blur()
    verdict: Verdict = "no_blur"
    if size > 1 and np.ptp(level.pixels) and not is_sharp(level):
        room = size + _SPARE_TAPS
        found, rivals, _ = _search(level, window, room)
        found = _plainest(level, window, found, room)
        if (verdict := judge(level, found, rivals)) != "no_blur":
            kernel = found
    return kernels.framed(kernel, kernels.least_frame(kernel) if is_auto else size), verdict


def _search(level: Level, window: Array, size: int) -> _Finalist:
    """Where edges are not enough, their kernel meets those of the spectrum and of the lights."""
    trials = [_Trial.of(route, level, own, size) for route, own in _routes(level)]
    chosen = _chosen(trials)
    best = chosen.found.point[KERNEL]
    rivals = [trial.found.point[KERNEL] for trial in trials if trial is not chosen]
    lit = [] if level.seen.all() else by_streaks(level.stages, window, size)
    is_unsure = _needs_spectrum(level, best, rivals)
    if not (lit or is_unsure):
        return _Finalist(level.polish(chosen.found, chosen.route.polishes).point[KERNEL], rivals)

    guesser = Guesser.around(level, window, [best, *rivals, *lit], size)
    finalists = [_Finalist(best, rivals)]
    if is_unsure:
        own = routes.EDGES.fit(level, padded(level.pixels, guesser.from_nothing()), True)[KERNEL]
        guesses = [guesser.near(kernel) for kernel in (best, *rivals, own)]
        likeliest, *others = likeliest_first(guesses)
        finalists = [
            _Finalist(best, [guess.kernel for guess in guesses[1:]]),
            _Finalist(level.refit(likeliest), others, _SPECTRUM_CREDIT),
        ]
    unlit = [finalists[-1].kernel, *finalists[-1].rivals]
    return _winner(level, guesser, finalists + [_Finalist(k, unlit, _STREAKS_CREDIT) for k in lit])


def _winner(level: Level, guesser: Guesser, finalists: list[_Finalist]) -> _Finalist:
    """Once all are polished. The two likelihoods err differently, so both have a say."""

    def polished(finalist: _Finalist) -> _Finalist:
        found = level.polish(level.explain(finalist.kernel), _POLISHES)
        return finalist._replace(kernel=found.point[KERNEL])

    def implausibility(finalist: _Finalist) -> float:
        # From a fresh image, since one that has had more steps makes any kernel seem likelier.
        by_image = level.explain(finalist.kernel, care=4).implausibility
        return by_image + _SPECTRUM_SAY * guesser.surprise(finalist.kernel) - finalist.credit

    return min(map(polished, finalists), key=implausibility)


def _plainest(level: Level, window: Array, kernel: Array, size: int) -> Array:
    """A round kernel gives way to a bell that is about as likely. A soft picture says little of
    the blur's fine detail, which is then the scene's."""
    width = math.sqrt(kernels.area(kernel) / 4 / math.pi)
    if kernel.max() == 1 or kernels.agreement(kernel, kernels.bell(size, width)) < _ROUND:
        return kernel
    guesser = Guesser.around(level, window, [kernel], size)
    soft = guesser.softness(width)
    return soft.kernel if soft.surprise < guesser.surprise(kernel) + _BELL_CREDIT else kernel


def _needs_spectrum(level: Level, kernel: Array, rivals: list[Array]) -> bool:
    verdict = judge(level, kernel, rivals)
    if verdict == "no_blur" or (kernels.area(kernel) < _SLIGHT and not is_fine(level)):
        return False
    is_confirmed = max(kernels.agreement(kernel, rival) for rival in rivals) >= _THE_SAME
    return verdict == "doubtful" or (level.noise > _CLEAN and not is_confirmed)


def _chosen(trials: list[_Trial]) -> _Trial:
    """The likeliest, or else the first, whose kernel is the crispest, if another confirms it."""
    likeliest = min(trials, key=lambda trial: trial.found.implausibility + trial.route.handicap)
    first, *others = (trial.found.point[KERNEL] for trial in trials)
    is_confirmed = max(kernels.agreement(first, other) for other in others) >= _THE_SAME
    # Strokes mislead all routes by edges alike.
    return trials[0] if is_confirmed and likeliest.route is not routes.INK else likeliest


def _routes(level: Level) -> Iterator[tuple[Route, Level]]:
    """They fail on different pictures."""
    yield from ((routes.FINE_EDGES, level), (routes.EDGES, level))
    if level.noise > _CLEAN:
        yield routes.PATTERNS, level
    if page := level.as_page():
        yield routes.INK, page


def _coarse_to_fine(finest: Level, size: int, route: Route) -> Array:
    """Each level's image and kernel, enlarged, are the start of the next."""
    n_levels = 1 + max(0, math.ceil(math.log(size / _COARSEST_KERNEL, _LEVEL_RATIO)))
    point: Point = {}
    for depth in reversed(range(min(n_levels, route.most_levels or n_levels))):
        zoom = _LEVEL_RATIO**-depth
        level, side = finest.shrunk(zoom), math.ceil(size * zoom) | 1
        point = _enlarged(point, level, side) if point else padded(level.pixels, kernels.seed(side))
        point = route.fit(level, point, depth == 0)
    return point[KERNEL]


def _enlarged(point: Point, level: Level, most: int) -> Point:
    side = min(most, int(_GROWTH * _LEVEL_RATIO * kernels.span(point[KERNEL]) + _SPARE_TAPS) | 1)
    shape = len(level.pixels) + side - 1, level.pixels.shape[1] + side - 1
    return {
        IMAGE: zoomed(point[IMAGE], _LEVEL_RATIO, shape, "nearest"),
        KERNEL: normalised(zoomed(point[KERNEL], _LEVEL_RATIO, (side, side), "grid-constant")),
    }

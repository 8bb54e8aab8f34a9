"""Whether a kernel can be believed, judged without the truth."""

from typing import Literal

from .._types import Array
from . import kernels
from .levels import Level

Verdict = Literal["found", "doubtful", "no_blur", "unjudged"]

WARNINGS: dict[Verdict, str] = {
    "no_blur": "no clear blur was found, so the picture is unchanged",
    "doubtful": (
        "the blur that was found is doubtful, so it was removed only gently, and the result may "
        "be no better than the photograph. Try a crop with plain, strong edges, or a kernel_size "
        "just above the length of a small light's streak"
    ),
}

# Of `crispness`. Sharp photographs have 0.3 to 0.7, and only fine texture stays as crisp in a blur.
_SURELY_SHARP, _PERHAPS_SHARP = 0.39, 0.28
_FINE, _FINE_AND_SHARP = 1.8, 0.45  # A `breadth` as of small print, which is crisper either way.
_OWN_AREA = 20  # Pixels. The search finds a blur of up to this area in many a sharp picture.
_AGREEMENT = 0.93


def is_sharp(level: Level) -> bool:
    """Whether there is no call to search."""
    return level.crispness >= (_FINE_AND_SHARP if is_fine(level) else _SURELY_SHARP)


def is_fine(level: Level) -> bool:
    return level.breadth < _FINE


def judge(level: Level, kernel: Array, rivals: list[Array]) -> Verdict:
    """The routes go wrong in different ways, so they seldom agree on a wrong kernel."""
    may_be_sharp = level.crispness >= _PERHAPS_SHARP and not is_fine(level)
    if kernel.max() == 1 or (may_be_sharp and kernels.area(kernel) < _OWN_AREA):
        return "no_blur"
    agreement = max(kernels.agreement(kernel, rival) for rival in rivals)
    return "found" if agreement >= _AGREEMENT else "doubtful"

"""Whether a kernel can be believed, judged without the truth."""

from collections.abc import Sequence
from typing import Literal

from . import kernels
from .adviser import Opinion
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
# The second of each pair is for a picture as fine as small print, which is crisper either way.
_SURELY_SHARP, _PERHAPS_SHARP = (0.39, 0.55), (0.28, 0.45)
_FINE = 1.8  # A `breadth`.
_OWN_AREA, _OWN_SPAN = 20, 7  # Pixels. The search finds such a blur in many a sharp picture.
_ALIKE, _THE_SAME = 0.93, 0.95  # Agreements.
_SOUND, _PASSABLE = 1.18, 1.35  # Error ratios, as the adviser guesses them, which is too low.
_VOTE, _MOST_VOTES = 0.2, 2


def is_sharp(level: Level) -> bool:
    """Whether there is no call to search. Among lights, crisp marks may be faint streaks."""
    return not level.has_lights and _is_as_crisp(level, _SURELY_SHARP)


def ranked(opinions: list[Opinion]) -> list[Opinion]:
    """The best first. The routes go wrong in different ways, so it counts that others agree."""

    def demerit(opinion: Opinion) -> float:
        rivals = [other for other in opinions if other is not opinion]
        return opinion.flaw - _VOTE * min(_MOST_VOTES, _votes(opinion, rivals, _ALIKE))

    return sorted(opinions, key=demerit)


def is_beyond_doubt(best: Opinion, *rivals: Opinion) -> bool:
    return best.error_ratio < _SOUND and _votes(best, rivals, _THE_SAME) > 0


def judge(level: Level, found: Opinion, best: Opinion, *rivals: Opinion) -> Verdict:
    """`found` was made from `best`, which still lies where its rivals do."""
    is_seconded = _votes(best, rivals, _ALIKE) > 0
    is_trusted = is_seconded and found.error_ratio < _PASSABLE
    is_believed = is_seconded if level.has_lights else is_trusted
    is_a_path = is_believed and kernels.span(found.kernel) > _OWN_SPAN
    is_slight = kernels.area(found.kernel) < _OWN_AREA and not is_a_path
    if found.kernel.max() == 1 or (is_slight and _is_as_crisp(level, _PERHAPS_SHARP)):
        return "no_blur"
    return "found" if is_trusted else "doubtful"


def _votes(opinion: Opinion, rivals: Sequence[Opinion], agreement: float) -> int:
    return sum(kernels.agreement(opinion.kernel, rival.kernel) >= agreement for rival in rivals)


def _is_as_crisp(level: Level, least: tuple[float, float]) -> bool:
    return level.crispness >= least[level.breadth < _FINE]

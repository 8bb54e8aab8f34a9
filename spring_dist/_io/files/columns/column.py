"""What the name and the first values of a table's column show."""

import enum
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...._types import Array
from ..messages import quoted

ENTITY = (
    "(gene|probe ?(set)?|transcript|protein|peptide|otu|taxon|tax|feature|sample|subject|patient"
    "|participant|respondent|person|student|user|customer|item|movie|book|song|track|artist"
    "|product|order|invoice|store|station|site|plot|well|cell|barcode|spot|accession|case|record"
    "|obs|observation|run|trial|frame|scan|pixel|doc|document|word|term|node|serial|row|col)"
)
_MEASURE = re.compile(
    r"\b(age|height|weight|mass|length|width|size|area|volume|dose|counts?|price|cost|income|score"
    r"|temp|temperature|pressure|speed|conc|concentration|population|amount|total|rate|level)\b"
)


@dataclass(eq=False)
class Column:
    place: int
    name: str | None
    """None in a table without a header."""
    cells: Sequence[Any]
    values: Array
    """NaN where a cell is no number."""
    is_text: bool

    def __str__(self) -> str:
        return quoted(self.name) if self.name else str(self.place + 1)

    @cached_property
    def words(self) -> str:
        """Its name in lower case, without a unit: `gene id` for `GeneID` and `gene.id (NCBI)`."""
        name = re.sub(r"(?<=\S)\s*[(\[].*", "", self.name or "")
        return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))).lower()

    def is_called(self, pattern: str) -> bool:
        return re.fullmatch(pattern, self.words) is not None

    @property
    def is_called_a_measure(self) -> bool:
        return _MEASURE.search(self.words) is not None

    @cached_property
    def numbers(self) -> Array:
        return self.values[np.isfinite(self.values)]

    @cached_property
    def steps(self) -> Array:
        with np.errstate(over="ignore"):
            return np.diff(self.numbers)

    @cached_property
    def n_distinct(self) -> int:
        return len(set(self.cells))

    @property
    def is_distinct(self) -> bool:
        return self.n_distinct == len(self.cells)

    @cached_property
    def is_whole(self) -> bool:
        return len(self.numbers) > 0 and not (self.numbers % 1).any()

    def lies_in(self, low: float, high: float) -> bool:
        return len(self.numbers) > 0 and low <= self.numbers.min() <= self.numbers.max() <= high

    @property
    def is_sorted(self) -> bool:
        return bool(self.steps.any() and (self.steps >= 0).all())

    @property
    def is_monotonic(self) -> bool:
        return len(self.steps) > 0 and bool((self.steps > 0).all() or (self.steps < 0).all())

    @property
    def is_even(self) -> bool:
        """At equal steps, but for rounding."""
        return self.is_monotonic and bool(np.ptp(self.steps) <= 0.02 * abs(self.steps[0]))

    @property
    def is_counter(self) -> bool:
        return self.is_even and self.numbers[0] in (0, 1) and bool((self.steps == 1).all())

    @property
    def is_like_counts(self) -> bool:
        """With zeros all over, as the counts of a word such as `id` or `year` have."""
        n_zeros = int((self.numbers == 0).sum())
        return n_zeros >= max(2, len(self.numbers) / 5) and not self.is_sorted


class Verdict(enum.Enum):
    NOT_DATA = enum.auto()
    AMBIGUOUS = enum.auto()
    LIKELY_DATA = enum.auto()


class Finding(NamedTuple):
    verdict: Verdict
    noun: str
    """What it is if it is not data."""

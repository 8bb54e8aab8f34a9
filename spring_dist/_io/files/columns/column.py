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
from .words import DATE, MEASURE, TIME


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

    def is_called(self, *patterns: str) -> bool:
        return any(re.fullmatch(pattern, self.words) for pattern in patterns)

    @property
    def is_called_a_measure(self) -> bool:
        return self.is_called(MEASURE)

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

    @property
    def is_natural(self) -> bool:
        return self.is_whole and self.lies_in(0, np.inf)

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

    @property
    def is_unix_time(self) -> bool:
        return any(self.lies_in(3e8 * 1000**n, 2.2e9 * 1000**n) for n in range(4))

    @cached_property
    def is_date(self) -> bool:
        if self.is_called(DATE) and self.lies_in(1000, np.inf):
            return True
        is_named = self.is_called(TIME) and len(self.numbers) > 0
        if is_named and (self.is_unix_time or _spells_dates(100 * self.numbers + 1)):
            return True
        is_told = is_named or (len(self.numbers) > 2 and not self.is_called_a_measure)
        days = (self.numbers // 100**n for n in range(4))  # Hours, minutes and seconds may follow.
        return is_told and self.is_whole and any(map(_spells_dates, days))


def _spells_dates(numbers: Array) -> bool:
    """As 20240131 does."""
    years, months, days = numbers // 10_000, numbers // 100 % 100, numbers % 100
    is_date = (abs(years - 2000) <= 100) & (months >= 1) & (months <= 12) & (days >= 1)
    return bool((is_date & (days <= 31)).all())


class Verdict(enum.Enum):
    NOT_DATA = enum.auto()
    AMBIGUOUS = enum.auto()
    LIKELY_DATA = enum.auto()


class Finding(NamedTuple):
    verdict: Verdict
    noun: str
    """What it is if it is not data."""

"""Cutting lines into cells."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from typing import NamedTuple

from ..messages import Refusal, quoted
from ..text import Text
from .cells import Kind, kind_of

NAMES = {
    "\t": "tab",
    ";": "semicolon",
    "|": "bar",
    ",": "comma",
    "::": "double colon",
    " ": "space",
}
_SNIFFED_LINES = 100
_SNIFFED_LENGTH = 1000
_ERROR = re.compile(r"#[A-Z/0]+[!?]")  # A spreadsheet's, such as #DIV/0!


class Record(NamedTuple):
    line: int
    cells: list[str]
    after_gap: bool
    """Whether a blank row lies above it."""

    @property
    def is_comment(self) -> bool:
        first = self.cells[0]
        return first[:1] == "#" and kind_of(first) is Kind.TEXT and not _ERROR.fullmatch(first)

    @property
    def extent(self) -> int:
        """Its length without the blank cells at the end."""
        return next(n for n in range(len(self.cells), 0, -1) if self.cells[n - 1].strip())

    def __str__(self) -> str:
        return f"line {self.line} ({quoted(', '.join(self.cells[: min(self.extent, 20)]))})"


class Records:
    """The rows of a table that are not blank, from `first_line` on."""

    def __init__(
        self, text: Text, delimiter: str | None, first_line: int, is_log: bool = False
    ) -> None:
        self.text, self._first_line = text, first_line
        self.delimiter = self._sniff(is_log) if delimiter is None else _spelled(delimiter)

    @contextmanager
    def open(self) -> Iterator[Iterator[Record]]:
        with self.text.lines() as lines:
            rest = islice(lines, self._first_line - 1, None)
            yield _split(rest, self.delimiter, self._first_line)

    def within(self, data: bytes, first_line: int) -> Iterator[Record]:
        return _split(self.text.lines_in(data, first_line), self.delimiter, first_line)

    def _sniff(self, is_log: bool) -> str:
        """Of those that find numbers, the best at it. A log of events may have none."""
        with self.text.lines() as lines:
            rest = islice(lines, self._first_line - 1, None)
            filled = (line for line in rest if line.strip() and line[0] != "#")
            sample = [line[:_SNIFFED_LENGTH] for line in islice(filled, _SNIFFED_LINES)]
        if is_log:
            return max(NAMES, key=lambda d: _n_alike(sample, d))
        fits = {delimiter: _fit(sample, delimiter) for delimiter in NAMES}
        n_lone = sum("," not in line and kind_of(line) is Kind.NUMBER for line in sample)
        most = max(fit.n_rows for fit in fits.values())
        fits = {d: fit for d, fit in fits.items() if 2 * fit.n_rows > most and most >= n_lone}
        if "\t" in fits and fits["\t"].is_clean:
            return "\t"
        return max(fits, key=lambda d: (fits[d].is_clean, fits[d].has_header), default="\t")


def _spelled(delimiter: str) -> str:
    character = ({name: key for key, name in NAMES.items()} | {"\\t": "\t"}).get(
        delimiter, delimiter
    )
    if (len(character) != 1 and character not in NAMES) or character in '"\r\n':
        raise Refusal(f"delimiter= must be one character, tab or space, not {quoted(delimiter)}")
    return character


def _n_alike(lines: list[str], delimiter: str) -> int:
    """How many of the lines it cuts into the commonest number of cells."""
    widths: Counter[int] = Counter()
    for line in lines:
        with suppress(Refusal):
            widths.update(len(r.cells) for r in _split([line], delimiter, 1) if r.cells[1:])
    return max(widths.values(), default=0)


class _Fit(NamedTuple):
    """How well a delimiter cuts some lines."""

    n_rows: int
    """With a number and another cell."""
    is_clean: bool
    """Whether most of those are left with no text that another delimiter cuts numbers out of."""
    has_header: bool


def _fit(lines: list[str], delimiter: str) -> _Fit:
    rows, widths = [], set()
    for line in (line for line in lines if delimiter in line or delimiter == " "):
        with suppress(Refusal):
            for _, cells, _ in _split([line], delimiter, 1):
                if len(cells) > 1 and Kind.NUMBER in map(kind_of, cells):
                    rows.append(cells)
                elif len(cells) > 1 and not rows:
                    widths |= {len(cells), len(cells) + 1}
    n_unclean = sum(any(map(_hides_numbers, {*cells})) for cells in rows)
    return _Fit(len(rows), 2 * n_unclean < len(rows), bool(rows) and len(rows[-1]) in widths)


def _hides_numbers(cell: str) -> bool:
    if kind_of(cell) is not Kind.TEXT:
        return False
    # Labels such as "Sample 12" are common, so between spaces there must be nothing but numbers.
    is_spaced = Kind.TEXT not in map(kind_of, cell.split())
    return is_spaced or Kind.NUMBER in map(kind_of, re.split(r"[\t;|,]", cell))


def _split(lines: Iterable[str], delimiter: str, first_line: int) -> Iterator[Record]:
    is_spent = False

    def feed() -> Iterator[str]:
        nonlocal is_spent
        if delimiter == " ":
            yield from (line.replace("\t", " ").strip() for line in lines)
        elif len(delimiter) > 1:
            yield from (line.replace(delimiter, "\t") for line in lines)
        else:
            yield from lines
        is_spent = True

    character = "\t" if len(delimiter) > 1 else delimiter
    reader = csv.reader(feed(), delimiter=character, skipinitialspace=True)
    line, after_gap = first_line, False
    try:
        for cells in reader:
            end = first_line + reader.line_num
            # A stray quote would swallow the rows below it.
            if is_spent or (end > line + 1 and _holds_a_row(cells, delimiter)):
                raise csv.Error
            if is_filled := any(map(str.strip, cells)):
                yield Record(line, cells, after_gap)
            line, after_gap = end, not is_filled
    except csv.Error:
        raise Refusal(f"line {line} opens a quote that is not closed, or has a huge cell") from None


def _holds_a_row(cells: list[str], delimiter: str) -> bool:
    return any("\n" in c and c.count(delimiter) >= max(len(cells) - 1, 2) for c in cells)

"""Turning the cells of a table's rows into numbers."""

import math
from collections.abc import Generator
from contextlib import closing, suppress
from functools import cached_property

from ..messages import Caution, Refusal, listed, quoted
from .cells import OTHER_MARK, Kind, kind_of, marks_that_fit, number
from .layout import Layout
from .records import Record, Records

_ENOUGH_POINTS = 5000  # Like 5.123, with no comma among them, to be decimal ones.


class Values:
    def __init__(self, records: Records, layout: Layout, decimal: str | None) -> None:
        if decimal not in (None, *OTHER_MARK):
            raise Refusal(f"decimal= must be '.' or ',', not {decimal!r}")
        self._records, self._layout, self._given = records, layout, decimal
        self.missing: frozenset[str] = frozenset()
        """The spellings that have been met."""
        self._grouped: str | None = None

    @property
    def settled_decimal(self) -> str | None:
        """The mark, if it was given or a number has needed it."""
        return self._given or vars(self).get("decimal")

    @property
    def notes(self) -> list[str]:
        notes = ["Its decimal mark is the comma."] * (self.settled_decimal == ",")
        if self._grouped and not self._given:
            notes.append(Caution(f"{self._grouped}, with a mark for thousands. See decimal=."))
        if self.missing:
            spellings = (quoted(cell) if cell else "empty cells" for cell in sorted(self.missing))
            notes.append(f"Read as missing: {listed(spellings)}.")
        return notes

    def of(self, record: Record) -> list[float]:
        width = self._layout.width
        if len(record.cells) < width or any(map(str.strip, record.cells[width:])):
            is_short = len(record.cells) < width
            raise Refusal(
                f"{record} has {len(record.cells) if is_short else record.extent:,} cell(s), and "
                f"the table has {width:,} columns{'. Is it cut off?' * is_short}"
            )
        cells = self._pick(record.cells)
        joined = "\0".join(cells)
        decimal = self.decimal if "." in joined or "," in joined else "."
        # Python's float is fast, but it would take 1_0 for ten, and a point for a decimal one.
        if cells and "_" not in joined and OTHER_MARK[decimal] not in joined:
            with suppress(ValueError):
                return list(map(float, joined.replace(",", ".").split("\0")))
        return [self._value(record, place, decimal) for place in self._layout.numeric]

    def _pick(self, cells: list[str]) -> list[str]:
        return [cells[place] for place in self._layout.numeric]

    def _value(self, record: Record, place: int, decimal: str) -> float:
        cell = record.cells[place].strip()
        if (value := number(cell, decimal)) is None:
            if marks_that_fit(cell):
                cause = f"does not go with {decimal!r} as the decimal mark"
            elif kind_of(cell) is Kind.NUMBER:
                cause = "is not a plain number"
            else:
                cause = "is not a number"
            raise Refusal(
                f"{self._where(record, place)}: {quoted(cell)} {cause}. Correct it, or name the "
                "column with label_columns=, or the line with header="
            )
        if math.isnan(value):
            self.missing |= {cell}
        elif not self._grouped and OTHER_MARK[decimal] in cell:
            self._grouped = (
                f"At {self._where(record, place)}, {quoted(cell)} is read as {value:.15g}"
            )
        return value

    def _where(self, record: Record, place: int) -> str:
        return f"line {record.line}, column {self._layout.called(place)}"

    @cached_property
    def decimal(self) -> str:
        """As the first number that can be read in only one way has it."""
        if self._given:
            return self._given
        doubt = None
        with closing(self._marked()) as marked:
            for count, (line, cell) in enumerate(marked):
                if count > _ENOUGH_POINTS and not doubt:
                    break
                if len(marks := marks_that_fit(cell)) == 1:
                    return marks[0]
                # Semicolons are the delimiter of those who write a thousand as 1.000.
                if marks and not doubt and ("," in cell or self._records.delimiter == ";"):
                    doubt = line, cell
        if doubt:
            readings = " or ".join(f"{number(doubt[1], mark):g}" for mark in OTHER_MARK)
            raise Refusal(
                f"line {doubt[0]}: {quoted(doubt[1])} could be {readings}, and no other number "
                "settles it. Give decimal='.' or decimal=','"
            )
        return "."

    def _marked(self) -> Generator[tuple[int, str], None, None]:
        with self._records.open() as records:
            for line, cells, _ in records:
                if line >= self._layout.first_line and len(cells) >= self._layout.width:
                    yield from ((line, c) for c in self._pick(cells) if "." in c or "," in c)

"""Turning the cells of a table's rows into numbers."""

import math
from collections.abc import Callable, Generator
from contextlib import closing, suppress
from functools import cached_property

from ..messages import Caution, Refusal, listed, quoted
from .cells import MISSING, OTHER_MARK, Kind, kind_of, marks_that_fit, number
from .layout import Layout
from .records import Record, Records


class Values:
    def __init__(self, records: Records, layout: Layout, decimal: str | None) -> None:
        if decimal not in (None, *OTHER_MARK):
            raise Refusal(f"--decimal must be '.' or ',', not {decimal!r}")
        self._records, self._layout, self._given = records, layout, decimal
        self._missing: set[str] = set()
        self._grouped: str | None = None
        first, last = layout.numeric[0], layout.numeric[-1]
        self._pick: Callable[[list[str]], list[str]] = lambda cells: cells[first : last + 1]
        if last - first >= len(layout.numeric):
            self._pick = lambda cells: [cells[place] for place in layout.numeric]

    @property
    def notes(self) -> list[str]:
        notes = ["Its decimal mark is the comma."] * (vars(self).get("decimal") == ",")
        if self._grouped and not self._given:
            notes.append(Caution(f"{self._grouped}, with a mark for thousands. See --decimal."))
        if self._missing:
            spellings = (quoted(cell) if cell else "empty cells" for cell in sorted(self._missing))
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
        is_plain = "_" not in joined and OTHER_MARK[decimal] not in joined
        plain = joined.replace(",", ".").split("\0") if decimal == "," else cells
        if is_plain:
            with suppress(ValueError):
                return list(map(float, plain))
        values = []
        for place, cell, simple in zip(self._layout.numeric, cells, plain, strict=True):
            if cell.lower() in MISSING:
                self._missing.add(cell)
                values.append(math.nan)
            elif is_plain and simple.replace(".", "", 1).isdecimal():
                values.append(float(simple))
            else:
                values.append(self._value(record, place, decimal))
        return values

    def _value(self, record: Record, place: int, decimal: str) -> float:
        cell = record.cells[place].strip()
        where = f"line {record.line}, column {self._layout.called(place)}"
        if (value := number(cell, decimal)) is None:
            if marks_that_fit(cell):
                cause = f"does not go with {decimal!r} as the decimal mark"
            elif kind_of(cell) is Kind.NUMBER:
                cause = "is not a plain number"
            else:
                cause = "is not a number"
            raise Refusal(
                f"{where}: {quoted(cell)} {cause}. Correct it, or name the column with "
                "--label-columns, or the line with --header"
            )
        if math.isnan(value):
            self._missing.add(cell)
        elif not self._grouped and OTHER_MARK[decimal] in cell:
            self._grouped = f"At {where}, {quoted(cell)} is read as {value:.15g}"
        return value

    @cached_property
    def decimal(self) -> str:
        """As the first number that can be read in only one way has it."""
        if self._given:
            return self._given
        doubt = None
        with closing(self._marked()) as marked:
            for line, cell in marked:
                if len(marks := marks_that_fit(cell)) == 1:
                    return marks[0]
                # Semicolons are the delimiter of those who write a thousand as 1.000.
                if marks and not doubt and ("," in cell or self._records.delimiter == ";"):
                    doubt = line, cell
        if doubt:
            readings = " or ".join(f"{number(doubt[1], mark):g}" for mark in OTHER_MARK)
            raise Refusal(
                f"line {doubt[0]}: {quoted(doubt[1])} could be {readings}, and no other number "
                "settles it. Give --decimal . or --decimal ,"
            )
        return "."

    def _marked(self) -> Generator[tuple[int, str], None, None]:
        with self._records.open() as records:
            for line, cells, _ in records:
                if line >= self._layout.first_line and len(cells) >= self._layout.width:
                    yield from ((line, c) for c in self._pick(cells) if "." in c or "," in c)

"""The rows in a piece of a table: in bulk where they are plain, and otherwise line by line."""

import array
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...._types import Array
from ..columns import row_name
from ..columns.words import TALLIES
from ..long import Coded
from ..messages import Caution, Refusal, listed, quoted
from .bulk import parse_bulk
from .cells import Kind, kind_of
from .layout import Layout
from .pieces import Piece
from .records import Record, Records
from .values import Values


class Rows(NamedTuple):
    values: Array
    labels: list[Coded]

    def names(self) -> list[str]:
        return list(map(row_name, zip(*(column.labels() for column in self.labels), strict=True)))


class Body:
    """What it skips or assumes in the pieces that it is given goes into its notes."""

    def __init__(self, records: Records, layout: Layout, decimal: str | None) -> None:
        self.records, self.layout = records, layout
        self._values = Values(records, layout, decimal)
        self._skipped: dict[str, str] = {}

    @property
    def notes(self) -> list[str]:
        return [*self._skipped.values(), *self._values.notes]

    def rows(self, piece: Piece, with_labels: bool = True) -> Rows:
        # The first piece shows how numbers are spelled.
        is_first = piece.line == self.layout.first_line
        rows = None if is_first else self._in_bulk(piece, with_labels)
        return self._line_by_line(piece) if rows is None else rows

    def without_tallies(self, rows: Rows) -> Rows:
        """Without the rows in which a program counts the reads that belong to no gene."""
        names = rows.labels[0].names if len(rows.labels) == 1 else []
        tallies = [name for name in names if name in TALLIES]
        if not tallies:
            return rows
        tallies += ["ambiguous"] * ("no_feature" in tallies and "ambiguous" in names)
        note = f"Left out the rows that tally unassigned reads: {listed(map(quoted, tallies))}."
        self._skipped.setdefault("tallies", Caution(note))
        codes = rows.labels[0].codes
        is_kept = ~np.isin(codes, [names.index(name) for name in tallies])
        return Rows(rows.values[is_kept], [Coded(names, codes[is_kept])])

    def _in_bulk(self, piece: Piece, with_labels: bool) -> Rows | None:
        if piece.is_last and self.layout.last_line:
            return None
        delimiter, text = self.records.delimiter, self.records.text
        parsed = parse_bulk(piece.data, self.layout, delimiter, self._values, with_labels)
        if parsed is None or len(parsed[0]) != piece.n_lines:
            return None
        values, coded = parsed
        # A row with no value could be a blank one, a comment or a remark.
        doubtful = values[len(values) - piece.is_last :] if piece.is_plain else values
        if np.isnan(doubtful).all(axis=1).any():
            return None
        labels = []
        for cells, codes in coded:
            try:
                names = [name.strip() for name in text.lines_in(b"\n".join(cells) + b"\n", 1)]
            except Refusal:
                return None  # These are the distinct cells, which have no line numbers.
            if len(names) != len(cells) or any(name[:1] == '"' for name in names):
                return None  # PyArrow sees no quote after a space.
            labels.append(Coded(names, codes))
        text.note_ending(piece.data[-1:].decode("latin-1"))
        return Rows(values, labels)

    def _line_by_line(self, piece: Piece) -> Rows:
        numbers, layout = array.array("d"), self.layout
        labels: list[list[str]] = [[] for _ in layout.labels]
        n_rows = 0
        for record in self._data(piece):
            n_rows += 1
            numbers.fromlist(self._values.of(record))
            for place, column in zip(layout.labels, labels, strict=True):
                column.append(record.cells[place].strip())
        values = np.frombuffer(numbers).reshape(n_rows, len(layout.numeric))
        return Rows(values, list(map(Coded.of, labels)))

    def _data(self, piece: Piece) -> Iterator[Record]:
        """Without comments, and without remarks at the foot."""
        remarks: list[Record] = []
        for record in self.records.within(piece.data, piece.line):
            if record.cells[0].strip() == self.layout.last_line:
                return
            if record.after_gap:
                # Without row names, such a row may have been one of missing values.
                note = f"Skipped blank rows, the first at line {record.line - 1}."
                self._skipped.setdefault("gaps", note if self.layout.labels else Caution(note))
            if record.is_comment and not self._has_values(record):
                note = f"Skipped comments, the first at line {record.line}."
                self._skipped.setdefault("comments", note)
            elif (remarks or record.after_gap or " " in record.cells[0]) and self._is_remark(
                record
            ):
                remarks.append(record)
            else:
                yield from remarks  # They were not at the foot after all.
                remarks.clear()
                yield record
        if not piece.is_last:
            yield from remarks
        elif self.layout.last_line:
            raise Refusal(f"it is cut off before its last line, {self.layout.last_line}")
        elif remarks:
            note = f"Skipped the text from {remarks[0]} on, below the data."
            self._skipped["remarks"] = Caution(note)

    def _has_values(self, record: Record) -> bool:
        """Then its # is a label's."""
        if len(record.cells) < self.layout.width:
            return False
        if not self.layout.numeric:  # An event needs only its keys.
            return all(record.cells[place].strip() for place in self.layout.labels)
        kinds = {kind_of(record.cells[place]) for place in self.layout.numeric}
        return bool(kinds & {Kind.NUMBER, Kind.MISSING})

    def _is_remark(self, record: Record) -> bool:
        is_wordy = all(kind_of(cell) in (Kind.TEXT, Kind.BLANK) for cell in record.cells)
        return is_wordy and not self._has_values(record)

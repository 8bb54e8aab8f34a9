"""CSV and its kin, as people save them.

The standard library cuts the cells. pandas would guess at each column's type and pad short rows,
and could not name the line at fault.
"""

import array
import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from ...._types import Array
from ...source import InMemory, Source
from ..location import Location
from ..messages import Caution, Refusal, check_fits, listed, quoted
from ..options import TABLE_OPTIONS, Options
from ..text import Text
from .cells import Kind, kind_of
from .layout import Layout, find_layout
from .records import NAMES, Record, Records
from .values import Values

_CHECKED_EVERY = 1 << 24
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|totale?|all)\W*", re.IGNORECASE)


def open_table(file: Location, options: Options) -> Source:
    options.allow("a table", *TABLE_OPTIONS)
    if (options.header or 0) < 0:
        raise Refusal("--header must be the number of a line, or 0 for none")
    text = Text(file, options.encoding)
    records = Records(text, options.delimiter, options.header or 1)
    with records.open() as rows:
        layout = find_layout(rows, options)
    values, numbers, labels = Values(records, layout, options.decimal), array.array("d"), []
    with records.open() as rows:
        for row in _data(rows, layout):
            numbers.fromlist(values.of(row))
            if layout.label is not None:
                labels.append(row.cells[layout.label].strip())
            if len(numbers) % _CHECKED_EVERY < len(layout.numeric):
                check_fits(2 * 8 * len(numbers), f"to work on the table as far as line {row.line}")
    matrix = np.frombuffer(numbers).reshape(-1, len(layout.numeric))
    source = _trimmed(matrix, labels, layout)
    delimiter = NAMES.get(records.delimiter, quoted(records.delimiter))
    first = (
        f"Read as a table with {delimiter} delimiters."
        if layout.width > 1
        else "Read as one column."
    )
    source.notes = [first, *text.notes, *layout.notes, *values.notes]
    return source


def _data(records: Iterator[Record], layout: Layout) -> Iterator[Record]:
    """Without comments, and without remarks at the foot. What is skipped goes into the notes."""
    remarks: list[Record] = []
    gaps, comments = [], []
    for record in records:
        if record.line < layout.first_line:
            continue
        if record.after_gap and record.line > layout.first_line:
            gaps.append(record.line - 1)
        if record.is_comment and not _has_values(record, layout):
            comments.append(record.line)
        elif (remarks or record.after_gap or " " in record.cells[0]) and _is_remark(record):
            remarks.append(record)
        else:
            yield from remarks  # They were not at the foot after all.
            remarks.clear()
            yield record
    if gaps:
        # Without row names, such a row may have been one of missing values.
        kind = Caution if layout.label is None else str
        layout.notes.append(kind(f"Skipped blank rows, the first at line {gaps[0]}."))
    if comments:
        layout.notes.append(f"Skipped comments, the first at line {comments[0]}.")
    if remarks:
        layout.notes.append(Caution(f"Skipped the text from {remarks[0]} on, below the data."))


def _has_values(record: Record, layout: Layout) -> bool:
    """Then its # is a label's."""
    if len(record.cells) < layout.width:
        return False
    kinds = {kind_of(record.cells[place]) for place in layout.numeric}
    return bool(kinds & {Kind.NUMBER, Kind.MISSING})


def _is_remark(record: Record) -> bool:
    return all(kind_of(cell) in (Kind.TEXT, Kind.BLANK) for cell in record.cells)


def _trimmed(matrix: Array, labels: list[str], layout: Layout) -> Source:
    """Without a row of totals, and without the empty columns that a spreadsheet leaves."""
    if not len(matrix):
        raise Refusal("it has no rows of numbers")
    if len(labels) > 2 and _TOTAL.fullmatch(labels[-1]):
        is_sum = np.allclose(np.nansum(matrix[:-1], axis=0), np.nan_to_num(matrix[-1]), 1e-3)
        fate = "is the sum of the others, and is left out" if is_sum else "is taken as data"
        layout.notes.append(Caution(f"The last row, {quoted(labels[-1])}, {fate}."))
        matrix, labels = (matrix[:-1], labels[:-1]) if is_sum else (matrix, labels)
    names = [layout.names[place] if layout.names else "" for place in layout.numeric]
    empty = [
        column
        for column, place in enumerate(layout.numeric)
        if place in layout.blank and not names[column] and np.isnan(matrix[:, column]).all()
    ]
    if empty:
        held = listed(str(layout.numeric[column] + 1) for column in empty)
        layout.notes.append(f"Empty columns left out: {held}.")
        matrix, names = np.delete(matrix, empty, axis=1), np.delete(names, empty).tolist()
    source = InMemory(matrix)
    source.row_names = labels or None
    if layout.names:
        source.column_names = names
        if odd := [quoted(name) for name, count in Counter(names).items() if count > 1 or not name]:
            layout.notes.append(Caution(f"Column names are blank or repeated: {listed(odd)}."))
    return source

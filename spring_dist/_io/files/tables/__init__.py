"""CSV and its kin, as people save them.

The first rows settle the layout. PyArrow then parses the body, piece by piece. A piece that it
refuses is gone through line by line, which reads the rarer spellings or names the fault.
"""

import array
import re
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from ...._paths import AnyPath
from ...source import InMemory, Source
from ..lazy import OnDisk, upright
from ..location import file_size
from ..long import Entries
from ..messages import Caution, Refusal, check_fits, listed, quoted
from ..options import TABLE_OPTIONS, Options
from ..text import Text
from .body import Body
from .layout import Layout, find_layout, find_log_layout
from .pieces import Piece, can_be_ranged, decoded_pieces, ranged_pieces
from .ranges import find_ranges
from .records import NAMES, Records
from .structured import find_structure

_LARGE = 1 << 24  # Bytes, from which on the workers read it.
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|totale?|all)\W*", re.IGNORECASE)


def open_table(file: AnyPath, options: Options) -> Source:
    body = _body(file, options)
    text, layout, delimiter = body.records.text, body.layout, body.records.delimiter
    cutting = text, layout.first_line, delimiter, layout.width
    is_large = file_size(file) >= _LARGE
    source: Source
    # Only all the rows can show that a nameless column is empty.
    if is_large and not layout.blank and can_be_ranged(text, layout.first_line):
        source, last_name = find_ranges(body, ranged_pieces(*cutting))
    else:
        source, last_name = _read_whole(body, decoded_pieces(*cutting))
    if not source.shape[0]:
        raise Refusal("it has no rows of numbers")
    if layout.n_rows is not None:
        _check_length(source.shape[0], layout.n_rows, layout)
    elif last_name and source.shape[0] > 2 and _TOTAL.fullmatch(last_name):
        source = _without_totals(source, last_name, layout)
    _name_columns(source, layout)
    source.notes = [*text.notes, *layout.notes, *body.notes]
    if layout.format:
        return upright(source, layout.format, "samples")
    first = f"Read as a table with {NAMES.get(delimiter, quoted(delimiter))} delimiters."
    source.notes = [first if layout.width > 1 else "Read as one column.", *source.notes]
    return source


def table_entries(file: AnyPath, options: Options, notes: list[str]) -> Iterator[Entries]:
    """Those of a long table. Once they are spent, `notes` has the guesses."""
    body = _body(file, options)
    text, layout = body.records.text, body.layout
    for piece in decoded_pieces(text, layout.first_line, body.records.delimiter, layout.width):
        values, (rows, columns) = body.rows(piece)
        yield Entries(rows, columns, values[:, 0] if layout.numeric else np.ones(len(values)))
    notes += [*text.notes, *layout.notes, *body.notes]


def _body(file: AnyPath, options: Options) -> Body:
    options.allow("a table", *TABLE_OPTIONS)
    if (options.header or 0) < 0:
        raise Refusal("header= must be the number of a line, or 0 for none")
    text = Text(file, options.encoding)
    if structure := find_structure(text, options):
        return Body(*structure, options.decimal)
    is_log = options.events is not None
    records = Records(text, options.delimiter, options.header or 1, is_log)
    with records.open() as rows:
        layout = (find_log_layout if is_log else find_layout)(rows, options)
    return Body(records, layout, options.decimal)


def _read_whole(body: Body, pieces: Iterable[Piece]) -> tuple[Source, str | None]:
    """The table without the empty columns that a spreadsheet leaves, and its last row's name."""
    numbers, names, layout = array.array("d"), [], body.layout
    for piece in pieces:
        rows = body.without_tallies(body.rows(piece))
        numbers.frombytes(rows.values.tobytes())
        names += rows.names()
        check_fits(2 * 8 * len(numbers), f"to work on the table as far as line {piece.line:,}")
    matrix = np.frombuffer(numbers).reshape(-1, len(layout.numeric))
    blank = [column for column, place in enumerate(layout.numeric) if place in layout.blank]
    if empty := [column for column in blank if np.isnan(matrix[:, column]).all()]:
        held = listed(str(layout.numeric[column] + 1) for column in empty)
        layout.notes.append(f"Empty columns left out: {held}.")
        matrix = np.delete(matrix, empty, axis=1)
        layout.numeric = np.delete(layout.numeric, empty).tolist()
        if not layout.numeric:
            raise Refusal("it has no rows of numbers")
    source = InMemory(matrix)
    source.row_names = names or None
    return source, names[-1] if names else None


def _check_length(n_found: int, n_declared: int, layout: Layout) -> None:
    mismatch = f"line 2 declares {n_declared:,} rows, and {n_found:,} follow"
    if n_found < n_declared:
        raise Refusal(f"it is cut off: {mismatch}")
    if n_found > n_declared:
        layout.notes.append(Caution(f"All rows are read, though {mismatch}."))


def _without_totals(source: Source, name: str, layout: Layout) -> Source:
    n_rows = source.shape[0] - 1
    blocks = source.blocks(0, n_rows) if isinstance(source, OnDisk) else [source.read(0, n_rows)]
    with np.errstate(all="ignore"):
        sums = sum(np.nansum(block, axis=0) for block in blocks)
        is_sum = np.allclose(sums, np.nan_to_num(source.read(n_rows, n_rows + 1)), 1e-3)
    fate = "is the sum of the others, and is left out" if is_sum else "is taken as data"
    layout.notes.append(Caution(f"The last row, {quoted(name)}, {fate}."))
    if is_sum and isinstance(source, OnDisk):
        source.shape = n_rows, source.shape[1]
    elif is_sum:
        names, source = source.row_names or [], source.part(0, n_rows)
        source.row_names = names[:-1]
    return source


def _name_columns(source: Source, layout: Layout) -> None:
    if layout.names:
        source.column_names = [layout.names[place] for place in layout.numeric]
        counts = Counter(source.column_names)
        if odd := [quoted(name) for name, count in counts.items() if count > 1 or not name]:
            layout.notes.append(Caution(f"Column names are blank or repeated: {listed(odd)}."))

"""Which lines and columns of a table hold what."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import dropwhile

import numpy as np

from ...._types import Array
from ..columns import SAMPLED_ROWS, Column, Roles, examined, guess_roles
from ..messages import Caution, Refusal, listed, quoted
from ..options import Options
from .cells import Kind, count_kinds, kind_of, number
from .header import Sample, find_header, heads_log
from .records import Record

_SAMPLED_CELLS = 50_000
_FEWEST_SAMPLED_ROWS = 8


@dataclass
class Layout:
    first_line: int
    """Of the data."""
    width: int
    n_cells: int
    """In a row, with any empty ones at its end."""
    names: list[str] | None
    numeric: list[int] = field(default_factory=list)
    blank: set[int] = field(default_factory=set)
    """The nameless columns that have nothing in the first rows."""
    labels: list[int] = field(default_factory=list)
    """The columns that name a row, or a long table's two keys."""
    format: str | None = None
    """The name of one that has samples in its columns. It may give the next two."""
    n_rows: int | None = None
    last_line: str | None = None
    notes: list[str] = field(default_factory=list)

    def called(self, place: int) -> str:
        return quoted(self.names[place]) if self.names and self.names[place] else str(place + 1)


def find_layout(records: Iterator[Record], options: Options) -> Layout:
    header = next(records, None) if options.header else None
    if options.header and (header is None or header.line != options.header):
        raise Refusal(f"header={options.header} names a line that is blank or past the end")
    sample = Sample(_first(records))
    header, start = (header, 0) if header else find_header(sample, options.header is None)
    body = sample.records[start:]
    if header:
        body = list(dropwhile(lambda record: _is_units(sample, record, options), body))
        start = len(sample.records) - len(body)
    if not body:
        raise Refusal(f"there is no data below {header}. If that is data, give header=0")
    layout = Layout(body[0].line, sample.width, len(sample.rows[-1].cells), None)
    if header:
        layout.names = _names(sample, header)
        layout.width = len(layout.names)
        layout.notes.append(f"Line {header.line} has the column names.")
    else:
        kind = Caution if sample.is_labelled and options.header is None else str
        layout.notes.append(kind(f"Line {body[0].line} is taken as data, not as column names."))
    if skipped := [record for record in sample.records[:start] if record is not header]:
        # A line of units that has a row's name could be a row whose values are all at fault.
        named = [r for r in skipped if header and r.line > header.line and r.cells[0].strip()]
        is_data = any(sample.kinds(r)[Kind.NUMBER] for r in skipped)
        is_data |= sample.is_labelled and any(not r.is_comment for r in named)
        more = f" and {len(skipped) - 1} more" * (len(skipped) > 1)
        kind = Caution if is_data else str
        layout.notes.append(kind(f"Skipped {skipped[0]}{more} above the data."))
    rows = [
        r.cells
        for r in body
        if len(r.cells) >= layout.width and (not r.is_comment or r in sample.rows)
    ]
    columns = [list(map(str.strip, cells)) for cells in zip(*rows, strict=False)][: layout.width]
    columns = columns or [[] for _ in range(layout.width)]
    numeric = set(sample.numeric)
    is_text = [place not in numeric and _is_text(c) for place, c in enumerate(columns)]
    is_short = header is not None and len(header.cells) < sample.width
    if is_short and not options.header:
        _check_row_names(header, columns)
    _assign_columns(layout, columns, is_text, options)
    return layout


def find_log_layout(records: Iterator[Record], options: Options) -> Layout:
    """Of a log of events, which need not hold a single number."""
    sample = _first(records)
    if options.header and (not sample or sample[0].line != options.header):
        raise Refusal(f"header={options.header} names a line that is blank or past the end")
    lengths = Counter(len(record.cells) for record in sample if record.extent > 1)
    if not lengths:
        raise Refusal("none of its first lines has two cells. See delimiter=")
    length = max(lengths, key=lambda length: (lengths[length], length))
    start = next(p for p, r in enumerate(sample) if len(r.cells) == length and r.extent > 1)
    first, *rest = sample[0 if options.header else start :]
    layout = Layout(first.line, length, length, None)
    if first is not sample[0]:
        layout.notes.append(Caution(f"Skipped the lines above {first}."))
    if options.header or (options.header is None and heads_log(first, rest, options.events or ())):
        if not rest:
            raise Refusal(f"there is no data below {first}")
        layout.names = [name.strip() for name in first.cells[: first.extent]]
        layout.first_line, layout.width = rest[0].line, len(layout.names)
        if layout.width < max(record.extent for record in rest) == length:
            raise Refusal(f"{first} has fewer names than the rows below it have cells. See header=")
        layout.notes.append(f"Line {first.line} has the column names.")
    layout.labels = options.long_places(layout.names, layout.width)
    return layout


def _first(records: Iterator[Record]) -> list[Record]:
    sample, n_rows, n_cells = [], 0, 0
    for record in records:
        sample.append(record)
        if not record.is_comment:
            n_rows, n_cells = n_rows + 1, n_cells + len(record.cells)
        is_enough = n_cells >= _SAMPLED_CELLS and n_rows >= _FEWEST_SAMPLED_ROWS
        if is_enough or len(sample) >= SAMPLED_ROWS:
            break
    return sample


def _is_units(sample: Sample, record: Record, options: Options) -> bool:
    """Whether a line below the header belongs to it."""
    if Kind.NUMBER in map(kind_of, record.cells):
        return False
    is_nameless = sample.is_labelled and not "".join(record.cells[: sample.first + 1]).strip()
    return is_nameless or bool(options.header and sample.kinds(record)[Kind.TEXT])


def _names(sample: Sample, header: Record) -> list[str]:
    names = [name.strip() for name in sample.aligned(header)]
    names[0] = names[0].removeprefix("# ")
    while len(names) > sample.width and not names[-1]:
        names.pop()
    if not sample.width <= len(names) <= len(sample.rows[-1].cells):
        raise Refusal(
            f"{header} has {header.extent:,} names, and the rows below it have {sample.width:,} "
            "cells. Check the delimiter, or give header="
        )
    return names


def _check_row_names(header: Record | None, columns: list[list[str]]) -> None:
    """A header that is one short is R's only if the first column can be R's row names."""
    first = columns[0]
    is_text = Kind.TEXT in map(kind_of, first)
    # Two columns of whole numbers could also be one with decimal commas.
    is_index = all(map(str.isdecimal, first)) and (len(columns) > 2 or _is_count(first))
    if not (is_text or (is_index and len(set(first)) == len(first))):
        raise Refusal(
            f"{header} has one cell fewer than the rows below it. Give its number with header= "
            "if they begin with row names, or header=0 if it is a title, or check delimiter="
        )


def _is_count(cells: list[str]) -> bool:
    return any(cells == [str(n + first) for n in range(len(cells))] for first in (0, 1))


def _is_text(cells: list[str]) -> bool:
    votes = count_kinds(cells)
    return votes[Kind.TEXT] > votes[Kind.NUMBER]


def _assign_columns(
    layout: Layout, columns: list[list[str]], is_text: list[bool], options: Options
) -> None:
    if options.is_long:
        *layout.labels, value = options.long_places(layout.names, layout.width)
        layout.numeric = [value]
        return
    roles = options.roles(layout.names, layout.width, lambda: _guess(layout, columns, is_text))
    if roles.naming:
        held = f"column{'s' * (len(roles.naming) > 1)} {listed(map(layout.called, roles.naming))}"
        layout.notes.append(f"The row names are from {held}.")
    layout.labels = roles.naming
    layout.notes += roles.notes
    left_out = roles.left_out | {*roles.naming}
    rest = [place for place in range(layout.width) if place not in left_out]
    if dropped := [layout.called(place) for place in rest if is_text[place]]:
        layout.notes.append(Caution(f"Columns of text left out: {listed(dropped)}."))
    layout.numeric = [place for place in rest if not is_text[place]]
    nameless = (place for place in layout.numeric if not (layout.names and layout.names[place]))
    layout.blank = {place for place in nameless if not any(columns[place])}
    if not layout.numeric:
        raise Refusal("none of its columns is left as data. See delimiter= and label_columns=")


def _guess(layout: Layout, columns: list[list[str]], is_text: list[bool]) -> Roles:
    names: Sequence[str | None] = layout.names or [None for _ in columns]
    filled = [place for place, cells in enumerate(columns) if any(cells) or names[place]]
    first = filled[0] if filled else 0
    is_index = names[first] == ""  # As pandas and R write theirs.
    roles = guess_roles(
        [
            Column(place, names[place], columns[place], _numbers(columns[place]), is_label)
            for place in examined(filled)
            for is_label in [is_text[place] or (is_index and place == first)]
        ]
    )
    if is_index:
        roles.naming = [first]
    is_mixed = is_text[first] and Kind.NUMBER in map(kind_of, columns[first])
    if is_mixed and roles.naming == [first] and names[first] is None:
        roles.notes.append(Caution("Some row names are numbers. See label_columns=."))
    if not roles.naming:
        texts = (place for place in filled if is_text[place])
        roles.naming = [p for p in texts if len(set(columns[p])) == len(columns[p])][:1]
    return roles


def _numbers(cells: list[str]) -> Array:
    """Near enough to judge a column by, before the decimal mark is known."""
    with suppress(ValueError):
        if "_" not in "".join(cells):  # Python takes 1_0 for ten.
            return np.array(cells, np.float64)
    readings = ([number(cell, mark) for mark in ".,"] for cell in cells)
    return np.array([other if one is None else one for one, other in readings], np.float64)

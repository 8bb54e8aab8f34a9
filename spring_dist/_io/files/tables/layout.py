"""Which lines and columns of a table hold what."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import dropwhile

from ..messages import Caution, Refusal, listed, quoted
from ..options import Options, find_columns
from .cells import Kind, kind_of
from .header import Sample, find_header
from .records import Record

_SAMPLED_ROWS = 1000
_SAMPLED_CELLS = 50_000
_FEWEST_SAMPLED_ROWS = 8
_IDENTIFIER = re.compile(r"(?i:id|idx|index|row|no\.?|nr\.?|#|unnamed: 0|.+[ _.]id)|.*[a-z]I[dD]")


@dataclass
class Layout:
    first_line: int
    """Of the data."""
    width: int
    names: list[str] | None
    numeric: list[int] = field(default_factory=list)
    blank: set[int] = field(default_factory=set)
    """The columns that have nothing in the first rows."""
    label: int | None = None
    notes: list[str] = field(default_factory=list)

    def called(self, place: int) -> str:
        return quoted(self.names[place]) if self.names and self.names[place] else str(place + 1)


def find_layout(records: Iterator[Record], options: Options) -> Layout:
    header = next(records, None) if options.header else None
    if options.header and (header is None or header.line != options.header):
        raise Refusal(f"--header {options.header} names a line that is blank or past the end")
    sample = Sample(_first(records))
    header, start = (header, 0) if header else find_header(sample, options.header is None)
    body = sample.records[start:]
    if header:
        body = list(dropwhile(lambda record: _is_units(sample, record, options), body))
        start = len(sample.records) - len(body)
    if not body:
        raise Refusal(f"there is no data below {header}. If that is data, give --header 0")
    layout = Layout(body[0].line, sample.width, None)
    if header:
        layout.names = _names(sample, header)
        layout.width = len(layout.names)
        layout.notes.append(f"Line {header.line} has the column names.")
    else:
        kind = Caution if sample.is_labelled and options.header is None else str
        layout.notes.append(kind(f"Line {body[0].line} is taken as data, not as column names."))
    if skipped := [record for record in sample.records[:start] if record is not header]:
        is_data = any(sample.kinds(r)[Kind.NUMBER] for r in skipped)
        more = f" and {len(skipped) - 1} more" * (len(skipped) > 1)
        kind = Caution if is_data else str
        layout.notes.append(kind(f"Skipped {skipped[0]}{more} above the data."))
    rows = [
        r.cells
        for r in body
        if len(r.cells) >= layout.width and (not r.is_comment or r in sample.rows)
    ]
    columns = [[row[place].strip() for row in rows] for place in range(layout.width)]
    is_short = header is not None and len(header.cells) < sample.width
    if is_short and not options.header:
        _check_row_names(header, columns)
    _assign_columns(layout, columns, options)
    return layout


def _first(records: Iterator[Record]) -> list[Record]:
    sample, n_rows, n_cells = [], 0, 0
    for record in records:
        sample.append(record)
        if not record.is_comment:
            n_rows, n_cells = n_rows + 1, n_cells + len(record.cells)
        is_enough = n_cells >= _SAMPLED_CELLS and n_rows >= _FEWEST_SAMPLED_ROWS
        if is_enough or len(sample) >= _SAMPLED_ROWS:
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
            "cells. Check the delimiter, or give --header"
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
            f"{header} has one cell fewer than the rows below it. Give its number with --header "
            "if they begin with row names, or --header 0 if it is a title, or check --delimiter"
        )


def _is_count(cells: list[str]) -> bool:
    return any(cells == [str(n + first) for n in range(len(cells))] for first in (0, 1))


def _assign_columns(layout: Layout, columns: list[list[str]], options: Options) -> None:
    votes = [Counter(map(kind_of, column)) for column in columns]
    texts = [place for place, n in enumerate(votes) if n[Kind.TEXT] > n[Kind.NUMBER]]
    if options.label_columns is not None:
        labels, is_sure = find_columns(options.label_columns, layout.names, layout.width), True
    else:
        labels, is_sure = _guess_labels(layout, columns, texts)
    if labels:
        layout.label = labels[0]
        note = f"The row names are from column {layout.called(labels[0])}."
        doubt = " If it is data, give --label-columns 0."
        layout.notes.append(note if is_sure else Caution(note + doubt))
    if dropped := [place for place in texts if place not in labels]:
        held = listed(map(layout.called, dropped))
        layout.notes.append(Caution(f"Columns of text left out: {held}."))
    layout.numeric = sorted(set(range(layout.width)) - {*labels, *texts})
    layout.blank = {place for place, column in enumerate(columns) if not any(column)}
    if not layout.numeric:
        raise Refusal("none of its columns is left as data. See --delimiter and --label-columns")


def _guess_labels(
    layout: Layout, columns: list[list[str]], texts: list[int]
) -> tuple[list[int], bool]:
    """The column of row names, if any, and whether that is beyond doubt."""
    first = next((place for place, column in enumerate(columns) if any(column)), 0)
    cells, name = columns[first], layout.names[first] if layout.names else None
    if first in texts or name == "":
        return [first], name is not None or Kind.NUMBER not in map(kind_of, cells)
    if name and _IDENTIFIER.fullmatch(name) and all(map(str.isdecimal, cells)):
        return [first], False
    if len(cells) > 3 and _is_count(cells):
        layout.notes.append(
            Caution(
                f"Column {layout.called(first)} counts the rows, and is taken as data. If it is "
                f"not, give --label-columns {first + 1}."
            )
        )
    return [place for place in texts if len(set(columns[place])) == len(cells)][:1], True

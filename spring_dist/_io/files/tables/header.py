"""Telling titles, the header and the data apart, from the first rows of a table."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import NoReturn

from ..columns import could_be_label
from ..columns.words import TALLIES
from ..messages import Refusal
from .cells import Kind, count_kinds, kind_of, number
from .records import Record

# A run of numbers in order is likelier a header of years or wavelengths than chance, from these
# lengths on. Tables with row names seldom lack a header.
_ORDERED_WITH_LABELS = 3
_ORDERED = 8


class Sample:
    """The first rows, and what most of those with numbers agree on."""

    def __init__(self, records: list[Record]) -> None:
        self.records = records
        rows = [r for r in records if Kind.NUMBER in map(kind_of, r.cells)]
        rows = [r for r in rows if not r.is_comment] or rows
        if not rows:
            where = f" in its first rows, such as {records[-1]}" if records else ""
            raise Refusal(
                f"there are no numbers{where}. See delimiter= and header=, or events= to count "
                "the lines of a log"
            )
        lengths = Counter(len(row.cells) for row in rows)
        length = max(lengths, key=lambda length: (lengths[length], length))
        self.rows = [row for row in rows if len(row.cells) == length]
        self.width = max(row.extent for row in self.rows)
        columns = list(zip(*(row.cells[: self.width] for row in self.rows), strict=True))
        votes = list(map(count_kinds, columns))
        self.numeric = [p for p, n in enumerate(votes) if n[Kind.NUMBER] >= max(n[Kind.TEXT], 1)]
        self.first = next(p for p, n in enumerate(votes) if n[Kind.BLANK] < len(self.rows))
        self.is_labelled = self.first not in self.numeric

    def aligned(self, record: Record) -> list[str]:
        """Its cells as a header's. R names no column of row names, and NumPy writes a # first."""
        cells = record.cells
        if cells[0] == "#" and record.extent == self.width + 1:
            return cells[1:]
        return ["", *cells] if len(cells) == self.width - 1 else cells

    def kinds(self, record: Record) -> Counter[Kind]:
        """Those of its cells in the numeric columns, or none if it has another width."""
        cells = self.aligned(record)
        if len(cells) < self.width:
            return Counter()
        return Counter(kind_of(cells[place]) for place in self.numeric)


def find_header(sample: Sample, may_have_one: bool) -> tuple[Record | None, int]:
    """The header, and the place in the sample at which the data begins."""
    records = sample.records
    if may_have_one and (place := _last_line_of_names(sample)) is not None:
        return records[place], place + 1
    place = next(p for p, r in enumerate(records) if r in sample.rows or not _is_title(sample, r))
    if not may_have_one:
        return None, place
    if _is_numeric_header(sample, records[place]):
        return records[place], place + 1
    above = records[max(place - 1, 0)]
    is_wide = above.extent > max(1, sample.width / 2 - 1)
    if place and is_wide and not above.is_comment and not records[place].after_gap:
        raise Refusal(
            f"{above} has {above.extent:,} cells, and the rows below it have {sample.width:,}. "
            "Check the delimiter, or give header=0 if it is a title"
        )
    return None, place


def heads_log(first: Record, rest: list[Record], keys: Sequence[str | int]) -> bool:
    """Whether the first line of a log of events names its columns, of which `keys` are wanted."""
    if not all(str(key).isdecimal() for key in keys):
        return True
    rows = [record.cells for record in rest if len(record.cells) == len(first.cells)]
    columns = list(zip(first.cells, *rows, strict=True))
    if any(kind_of(top) is Kind.NUMBER or (top and top in below) for top, *below in columns):
        return False
    is_above_numbers = any(
        not count_kinds(below)[Kind.TEXT] and any(below) for _, *below in columns
    )
    if not (is_above_numbers or all(map(could_be_label, first.cells[:2]))):
        _refuse(first)
    return True


def _last_line_of_names(sample: Sample) -> int | None:
    """Of the lines above the first that is mostly numbers."""
    half, found = len(sample.numeric) / 2, None
    for place, record in enumerate(sample.records):
        kinds = sample.kinds(record)
        is_wordy = kinds[Kind.TEXT] > kinds[Kind.NUMBER] and kinds[Kind.BLANK] <= half
        if record.is_comment and not _is_commented_header(sample, place):
            continue
        if not is_wordy and kinds[Kind.NUMBER] and kinds[Kind.BLANK] <= half:
            break
        if is_wordy and len(sample.aligned(record)) >= sample.width:
            if found is not None and _is_rival(sample, found, place):
                is_keyed = all(map(could_be_label, sample.records[found].cells[:2]))
                raise Refusal(
                    f"{sample.records[found]} and {record} both have text where numbers belong. "
                    "Give the line of the column names with header="
                    + ", or count the lines of a log with events="
                    * is_keyed
                )
            found = place
    return found


def _is_commented_header(sample: Sample, place: int) -> bool:
    record, below = sample.records[place], sample.records[place + 1 : place + 2]
    n_names = len(record.cells) - (record.cells[0] == "#" and record.extent > sample.width)
    is_last = bool(below) and not below[0].is_comment
    return is_last and n_names == sample.width > 1 and record.extent >= sample.width


def _is_rival(sample: Sample, earlier: int, later: int) -> bool:
    """Whether the earlier line of text is more than a title."""
    record = sample.records[earlier]
    is_apart = later == earlier + 1 and sample.records[later].after_gap
    is_full = sample.kinds(record)[Kind.TEXT] == len(sample.numeric)
    return is_full and not (is_apart or record.is_comment or record.extent == 1 < sample.width)


def _is_title(sample: Sample, record: Record) -> bool:
    kinds = Counter(map(kind_of, record.cells))
    is_narrow = len(record.cells) < sample.width or record.extent > sample.width
    is_lone = kinds[Kind.TEXT] == len(record.cells) - kinds[Kind.BLANK] == 1 < sample.width
    return record.is_comment or is_lone or (is_narrow and kinds[Kind.TEXT] > kinds[Kind.NUMBER])


def _is_numeric_header(sample: Sample, record: Record) -> bool:
    """Whether a first line that is mostly numbers names the columns. Refuses to toss a coin."""
    cells, kinds = sample.aligned(record), sample.kinds(record)
    others = [row.cells for row in sample.rows if row is not record]
    if not kinds or not others:
        return False
    if len(record.cells) < sample.width:
        return sample.is_labelled and kind_of(record.cells[0]) is Kind.NUMBER
    corner, below = kind_of(cells[sample.first]), [row[sample.first] for row in others]
    if sample.is_labelled and not kinds[Kind.TEXT] and _is_one_of(cells[sample.first], below):
        return False
    has_corner = corner is not Kind.NUMBER and not sample.is_labelled
    places = sample.numeric[has_corner:]
    values = _values(cells, places)
    is_ordered, is_count = _is_ordered(values), values == list(range(len(values)))
    if corner is Kind.BLANK and all(map(str.strip, below)) and not kinds[Kind.BLANK] > has_corner:
        if sample.is_labelled or (is_count and len(set(below)) == len(below)):
            return True
        if is_ordered and len(values) > 2 and all(map(str.isdecimal, below)):
            _refuse(record)
    if kinds[Kind.TEXT]:
        if corner is Kind.TEXT and is_ordered and kinds[Kind.TEXT] == 1 and len(values) > 2:
            return True
        _refuse(record)
    if not is_ordered:
        return False
    rest = [_values(row, places) for row in others]
    is_whole = all(value is None or value % 1 == 0 for row in rest for value in row)
    if is_count and len(values) > 2 and not is_whole:
        return True  # As pandas names columns that have no names.
    is_long = len(values) >= (_ORDERED_WITH_LABELS if sample.is_labelled or is_count else _ORDERED)
    stands_out = any(
        test(values) and 2 * sum(map(test, rest)) < len(rest) for test in (_is_ordered, _is_even)
    )
    if is_long and (stands_out or sample.is_labelled):
        _refuse(record)
    return False


def _is_one_of(label: str, others: list[str]) -> bool:
    """Whether it is a row's name, as chr1 is among chr2 and chr10."""
    forms = [re.sub(r"[0-9]+", "0", cell) for cell in (label, *others)]
    return label in TALLIES or ("0" in forms[0] and forms[0] in forms[1:])


def _values(cells: list[str], places: list[int]) -> list[float | None]:
    return [number(cells[place].replace(",", "."), ".") for place in places]


def _steps(values: list[float | None]) -> list[float]:
    return [0 if a is None or b is None else b - a for a, b in pairwise(values)]


def _is_ordered(values: list[float | None]) -> bool:
    steps = _steps(values)
    return bool(steps) and (all(step > 0 for step in steps) or all(step < 0 for step in steps))


def _is_even(values: list[float | None]) -> bool:
    """Whole numbers at equal steps, as years are even where every row below also rises."""
    return len(set(_steps(values))) == 1 and all(v is not None and v % 1 == 0 for v in values)


def _refuse(record: Record) -> NoReturn:
    raise Refusal(
        f"{record} could be the column names or data. Give header={record.line} for names, or "
        "header=0 for data"
    )

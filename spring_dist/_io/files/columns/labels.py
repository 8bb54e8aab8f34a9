"""The rules for numbers that label a row and are not data.

1. A name says id, date, length or axis, and the values agree.
2. Several names together say where or when a row is from.
3. It stands in the block of a locus: a chromosome, a start, an end and their annotations.
4. The values before the data count the rows, or rise as an axis does.
"""

import re
from collections.abc import Iterator
from itertools import takewhile

import numpy as np

from . import words
from .column import Column, Finding, Verdict

_FEWEST_IN_A_RUN = 8  # Fewer could be in order by chance.
_FEWEST_SURELY_COUNTED = 20


def find_labels(columns: list[Column]) -> dict[Column, Finding]:
    grouped, findings, is_leading = dict(_groups(columns)), {}, True
    numeric = [column for column in columns if not column.is_text]
    for column in numeric if len(numeric) > 1 else []:
        others = [other for other in columns if other is not column]
        finding = grouped.get(column) or _by_name(column, is_leading, column is columns[-1])
        if not finding and is_leading and len(column.numbers) and not column.is_like_counts:
            finding = _before_data(column, others)
        if finding:
            findings[column] = finding
        is_label = finding is not None and finding.verdict is not Verdict.LIKELY_DATA
        is_leading &= is_label or not len(column.numbers)
    if findings and (locus := [c.place for c in columns if c.is_called(words.CHROMOSOME)]):
        # Annotations of a locus come in one block, so what stands amid them may be one too.
        end = max(
            (c.place for c in columns if c.is_text and c.place < numeric[-1].place), default=0
        )
        for column in (column for column in numeric if locus[0] < column.place < end):
            findings.setdefault(column, Finding(Verdict.AMBIGUOUS, "annotations"))
    return findings


def _by_name(column: Column, is_leading: bool, is_last: bool) -> Finding | None:
    """It `is_leading` if no data comes before it."""
    if column.name in words.TALLIES:
        return Finding(Verdict.NOT_DATA, "tallies of unassigned reads")
    is_setting = column.is_called("label" + "|num ?[a-z]+s" * (column.place > 0))
    if is_leading and is_setting and column.n_distinct == 1:
        return Finding(Verdict.NOT_DATA, "a setting")
    has_few_levels = column.is_whole and 2 <= column.n_distinct <= len(column.cells) / 3
    if (is_leading or is_last) and has_few_levels and column.is_called(words.CLASS):
        return Finding(Verdict.LIKELY_DATA, "class labels")
    if _is_id(column, is_leading):
        return Finding(Verdict.NOT_DATA, "ids")
    if column.is_like_counts or not len(column.numbers):
        return None
    if column.is_date:
        return Finding(Verdict.NOT_DATA, "dates")
    if column.is_called(words.FEATURE_LENGTH):
        return Finding(Verdict.NOT_DATA, "lengths")
    is_axis = column.is_called(words.SPECTRAL) and column.is_monotonic
    return Finding(Verdict.NOT_DATA, "an axis") if is_axis else None


def _is_id(column: Column, is_leading: bool) -> bool:
    if not column.is_natural:
        return False
    is_in_order = column.is_distinct or column.is_sorted
    if column.is_called(words.ID):  # Alone, `id` is also a word in texts. `has_id` is a flag.
        return is_leading or is_in_order or not (column.words == "id" or column.lies_in(0, 1))
    if column.name in ("NO", "X", "...1"):  # Nitric oxide, or what R calls a column with no name.
        return is_leading and column.is_counter
    is_serial = column.is_called(words.SERIAL, words.ENTITY) or column.name == "#"
    is_long_count = column.is_counter and len(column.steps) > 2
    return is_serial and (is_long_count or (is_leading and is_in_order))


def _before_data(column: Column, others: list[Column]) -> Finding | None:
    n_rows, rest = len(column.numbers), [other for other in others if len(other.numbers)]
    is_long = n_rows >= _FEWEST_IN_A_RUN
    if column.is_called(words.AXIS) and n_rows > 2:
        if column.is_even or (column.is_monotonic and is_long and column.steps[0] > 0):
            return Finding(Verdict.NOT_DATA, "an axis")
        if column.is_sorted and is_long:
            return Finding(Verdict.AMBIGUOUS, "an axis")
    if column.is_called(words.SPECTRAL):
        return Finding(Verdict.AMBIGUOUS, "an axis")
    if column.is_called("len|length") and column.is_whole and column.place:
        # That of a gene, and not that of a fish, which would come with its weight.
        if others[0].is_called(words.SEQUENCE):
            return Finding(Verdict.NOT_DATA, "lengths")
        if np.median(column.numbers) >= 200 and not any(c.is_called_a_measure for c in others):
            return Finding(Verdict.AMBIGUOUS, "lengths")
    is_data = column.is_called_a_measure or all(other.is_even for other in rest)
    if column.is_counter and n_rows > 3:
        verdict = Verdict.NOT_DATA if n_rows >= _FEWEST_SURELY_COUNTED else Verdict.AMBIGUOUS
        return Finding(Verdict.LIKELY_DATA if is_data else verdict, "a count of the rows")
    if is_data or not (is_long and column.is_monotonic):
        is_id = column.is_called(words.ENTITY) and column.is_natural
        return Finding(Verdict.LIKELY_DATA, "ids") if is_id else None
    # Measurements that were sorted lie at random steps, and spread over much of their size.
    steps = np.abs(column.steps)
    is_smooth = np.abs(np.diff(steps)).max() <= 0.25 * steps.min()
    if column.is_even or (is_smooth and not any(other.is_monotonic for other in rest)):
        return Finding(Verdict.AMBIGUOUS, "an axis")
    is_packed = column.is_whole and np.median(steps) <= 1e-4 * np.abs(column.numbers).min()
    return Finding(Verdict.AMBIGUOUS, "ids or times") if is_packed else None


def _groups(columns: list[Column]) -> Iterator[tuple[Column, Finding]]:
    def called(*patterns: str) -> list[Column]:
        return [column for column in columns if column.is_called(*patterns)]

    def lead(group: list[Column]) -> bool:
        before = takewhile(lambda column: column not in group, columns)
        return all(column.is_text or column.is_whole for column in before)

    for noun, keys, companions in words.GROUPS:
        if all(any(not column.is_like_counts for column in called(key)) for key in keys):
            group = called(*keys, *companions)
            # After the measurements, these are more often meant as two more of them.
            is_kept = keys == words.GLOBE and not (
                lead(group) and called(keys[0])[0].lies_in(-90, 90)
            )
            finding = Finding(Verdict.LIKELY_DATA if is_kept else Verdict.NOT_DATA, noun)
            yield from ((column, finding) for column in group)

    plane = called("x|row")[:1] + called("y|col|column")[:1]
    rest = [column for column in columns if column not in plane and len(column.numbers)]
    if len(plane) == 2 and len(rest) > 1 and lead(plane) and _are_places(plane, rest):
        yield from ((column, Finding(Verdict.AMBIGUOUS, "coordinates")) for column in plane)

    locus, span = find_interval(columns), called(words.START)[:1] + called(words.END)[:1]
    if locus and len(columns) > 6 and set(columns[5].cells) <= set("+-."):
        locus = columns[:6]  # A name, a score and the strand follow.
    if len(span) == 2 and _is_span(*span) and not span[1].lies_in(0, 999):
        locus = locus + called(words.ON_GENOME)
    yield from ((column, Finding(Verdict.NOT_DATA, "coordinates")) for column in locus)

    # A year is a date by itself. A month or an hour could be a duration, unless another is there.
    years = [column for column in called(words.YEAR) if column.lies_in(1500, 2200)]
    parts = [
        column
        for pattern, (first, last) in words.CALENDAR.items()
        for column in called(pattern)
        if column.is_whole and column.lies_in(first, last) and not column.is_like_counts
    ]
    if years or len(parts) > 1:
        yield from ((column, Finding(Verdict.NOT_DATA, "dates")) for column in years + parts)


def _are_places(plane: list[Column], data: list[Column]) -> bool:
    """Whether they lie on a grid, or far beyond the data as a map's metres do."""
    points = set(zip(*(column.cells for column in plane), strict=True))
    is_grid = len(points) == len(plane[0].cells) >= max(4, 2 * min(c.n_distinct for c in plane))
    far = max(100 * np.median([np.abs(column.numbers).max() for column in data]), 1e4)
    is_far = all(column.lies_in(far, np.inf) for column in plane)
    return (is_grid or is_far) and not any(column.is_text for column in plane)


def find_interval(columns: list[Column]) -> list[Column]:
    """The chromosome, start and end, where a table begins with them."""
    if len(columns) < 3 or not _is_span(*columns[1:3]):
        return []
    chromosome, start, end = columns[:3]
    cells = np.array(chromosome.cells, str)
    if chromosome.name is not None:
        is_locus = start.is_called(words.START) and end.is_called(words.END)
        is_locus &= chromosome.is_text or chromosome.is_called(words.CHROMOSOME)
    else:  # Other names, or bare numbers, need more: spans that are in order on each of them.
        is_locus = chromosome.is_text or all(re.fullmatch(r"[1-9]\d?|[XYZW]|MT?", c) for c in cells)
        is_locus &= bool((np.diff(start.values) >= 0)[cells[1:] == cells[:-1]].all())
        is_locus &= not chromosome.is_distinct and bool(np.nanmedian(end.values) >= 1000)
    n_usual = sum(bool(re.fullmatch(words.CHROMOSOME_CELL, cell)) for cell in cells)
    return columns[:3] if is_locus or 2 * n_usual > len(cells) else []


def _is_span(start: Column, end: Column) -> bool:
    is_ordered = (end.values > start.values).any() and not (end.values < start.values).any()
    return bool(start.is_whole and end.is_whole and is_ordered and not end.is_like_counts)

"""Columns that together say where or when a row is from, and so are not data."""

import re
from collections.abc import Iterator
from itertools import takewhile

import numpy as np

from .column import Column, Finding, Verdict

_Found = Iterator[tuple[Column, Finding]]

_CHROMOSOME = r"(chr|chro?m|chromosome|seq ?names?|contig|scaffold)( name| no)?"
_CHROMOSOME_CELL = re.compile(r"(chr|scaffold|contig)\w[\w.]*|N[CTW]_[\d.]+", re.IGNORECASE)
_LOCUS = r"((chr|chro?m|tx|gene|transcript|peak|bin|region|window|loc) ?)?{}( ?(pos|position|bp))?"
_START, _END = _LOCUS.format("(start|begin)"), _LOCUS.format("(end|stop)")
_ON_GENOME = (
    rf"{_CHROMOSOME}|{_START}|{_END}|pos|position|bp|map ?info|c ?m|strand|length|width|summit"
    r"|peak score|distance to tss"
)
# What a program writes before the data: the names that give it away, and the others.
_PREAMBLES = {
    "mothur's bookkeeping": (["num ?(otus|asvs)"], "label|group"),
    "PLINK's pedigree": (["fid", "iid"], "pat|mat|sex|phenotype"),
    "the place of a peak": (
        [r"(row |average )?m ?z( ?med)?", r"(row |average )?(rt( ?med)?|retention time)"],
        r"(mz|rt) ?(min|max)|n ?peaks",
    ),
}
_AXES = [
    ("easting|utm ?[ex]", "northing|utm ?[ny]"),
    ("(array|pxl) row.*", "(array|pxl) col.*"),
    *[tuple(rf"{a} ?(coord\w*|centroid|pos\w*)|(cent\w+|coord|pos|pixel) {a}" for a in "xy")],
]
_CALENDAR = {"month|mo|mm": 12, "day|dy|dd": 31, "hour|hr|hh": 24, "minute": 59, "quarter": 4}
_CALENDAR |= {"week": 53, "doy|day of year": 366}


def find_groups(columns: list[Column]) -> _Found:
    for find in (_on_genome, _preambles, _on_map, _in_calendar):
        yield from find(columns)


def find_interval(columns: list[Column]) -> list[Column]:
    """The chromosome, start and end, where a table begins with them."""
    if len(columns) < 3 or not _is_span(*columns[1:3]):
        return []
    chromosome, start, end = columns[:3]
    if chromosome.name is not None:
        is_locus = start.is_called(_START) and end.is_called(_END)
        is_locus &= chromosome.is_text or chromosome.is_called(_CHROMOSOME)
    else:  # Other names, or bare numbers, need more: spans that are in order on each of them.
        cells = np.array(chromosome.cells, str)
        is_locus = all(re.fullmatch(r"[1-9]\d?|[XYZW]|MT?|[IVX]+|[23][LR]", c) for c in cells)
        is_locus |= chromosome.is_text
        is_locus &= bool((np.diff(start.values) >= 0)[cells[1:] == cells[:-1]].all())
        is_locus &= not chromosome.is_distinct and bool(np.nanmedian(end.values) >= 1000)
    n_usual = sum(bool(_CHROMOSOME_CELL.fullmatch(str(cell))) for cell in chromosome.cells)
    is_locus |= 2 * n_usual > len(chromosome.cells)
    return columns[:3] if is_locus else []


def _is_span(start: Column, end: Column) -> bool:
    is_ordered = (end.values > start.values).any() and not (end.values < start.values).any()
    return bool(start.is_whole and end.is_whole and is_ordered and not end.is_like_counts)


def _called(columns: list[Column], pattern: str) -> list[Column]:
    return [column for column in columns if column.is_called(pattern)]


def _on_genome(columns: list[Column]) -> _Found:
    found = find_interval(columns)
    if found and len(columns) > 6 and set(columns[5].cells) <= set("+-."):
        found = columns[:6]  # BED's name, score and strand follow.
    starts, ends = _called(columns, _START), _called(columns, _END)
    has_span = bool(starts and ends) and _is_span(starts[0], ends[0])
    has_chromosome = any(not c.is_like_counts for c in _called(columns, _CHROMOSOME))
    if has_chromosome or (has_span and not ends[0].lies_in(0, 999)):
        found = found + _called(columns, _ON_GENOME)
    return ((column, Finding(Verdict.NOT_DATA, "coordinates")) for column in found)


def _preambles(columns: list[Column]) -> _Found:
    for noun, (keys, others) in _PREAMBLES.items():
        if all(any(not c.is_like_counts for c in _called(columns, key)) for key in keys):
            for column in _called(columns, "|".join([*keys, others])):
                yield column, Finding(Verdict.NOT_DATA, noun)


def _on_map(columns: list[Column]) -> _Found:
    def pair(*patterns: str) -> list[Column]:
        found = [column for pattern in patterns for column in _called(columns, pattern)[:1]]
        return found if len(found) == 2 and not any(c.is_text for c in found) else []

    def leads(both: list[Column]) -> bool:
        before = takewhile(lambda column: column not in both, columns)
        return all(column.is_text or column.is_whole for column in before)

    verdicts = [(pair(*patterns), Verdict.NOT_DATA) for patterns in _AXES]
    globe = pair(
        "(decimal )?lat(itude)?( dd| deg)?", "(decimal )?(lon|long|lng|longitude)( dd| deg)?"
    )
    if globe and globe[0].lies_in(-90, 90) and not globe[0].is_like_counts:
        # After the measurements, they are more often meant as two more of them.
        verdicts.append((globe, Verdict.NOT_DATA if leads(globe) else Verdict.LIKELY_DATA))
    plane = pair("x|row", "y|col|column")
    rest = [c for c in columns if c not in plane and len(c.numbers)]
    if plane and len(rest) > 1 and leads(plane):
        points = set(zip(*(column.cells for column in plane), strict=True))
        is_grid = len(points) == len(plane[0].cells) >= max(4, 2 * min(c.n_distinct for c in plane))
        largest = np.median([np.abs(column.numbers).max() for column in rest])
        if is_grid or all(column.lies_in(max(100 * largest, 1e4), np.inf) for column in plane):
            verdicts.append((plane, Verdict.AMBIGUOUS))
    for both, verdict in verdicts:
        yield from ((column, Finding(verdict, "coordinates")) for column in both)


def _in_calendar(columns: list[Column]) -> _Found:
    """A year is one by itself. A month or an hour could be a duration, unless another is there."""
    years = [
        c for c in _called(columns, "year|yr|yyyy|jahr|ann[eé]e|a[nñ]o") if c.lies_in(1500, 2200)
    ]
    parts = [
        column
        for pattern, most in _CALENDAR.items()
        for column in _called(columns, pattern)
        if column.is_whole and column.lies_in(most in (4, 12, 31), most)
        if not column.is_like_counts
    ]
    for column in years + parts if years or len(parts) > 1 else []:
        yield column, Finding(Verdict.NOT_DATA, "dates")

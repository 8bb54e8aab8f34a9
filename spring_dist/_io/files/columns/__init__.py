"""Which columns of a table are data, judged by their names and their first values together.

Text, Parquet and frames all ask here. A column is never left out without a caution.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..messages import Caution, Refusal, listed
from .column import Column, Finding, Verdict
from .labels import find_interval, find_labels
from .pairs import find_long
from .words import DATE, KEY, SPECTRAL

SAMPLED_ROWS = 1000
_FIRST_EXAMINED, _LAST_EXAMINED = 30, 10


@dataclass
class Roles:
    naming: list[int] = field(default_factory=list)
    """The column that names the rows, or the three of an interval."""
    left_out: set[int] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)


def examined(places: Sequence[int]) -> list[int]:
    """Annotations stand before or after the data. Amid thousands of words, `date` is a word."""
    return [*places[:_FIRST_EXAMINED], *places[_FIRST_EXAMINED:][-_LAST_EXAMINED:]]


def could_be_label(name: str) -> bool:
    """By its name alone."""
    return Column(0, name, [], np.empty(0), False).is_called(KEY, DATE, SPECTRAL, "start|year")


def row_name(cells: Sequence[str]) -> str:
    return cells[0] if len(cells) == 1 else "{}:{}-{}".format(*cells)


def guess_roles(columns: list[Column], is_kept: bool = False) -> Roles:
    """`is_kept` is for a caller who has chosen the columns, and needs only to be cautioned."""
    if not columns or not len(columns[0].cells):
        return Roles()
    with np.errstate(all="ignore"):
        notes = _check_not_long(columns, is_kept)
        findings = find_labels(columns)
        interval = find_interval(columns)
    sure, unsure, likely = ([c for c in findings if findings[c].verdict is v] for v in Verdict)
    if is_kept:
        sure, unsure, likely = [], [], list(findings)
    texts = [column for column in columns if column.is_text]
    naming = interval or _naming(
        [column for column in columns if column in texts + sure], columns[0]
    )
    if unsure or (sure and len(sure) + len(texts) == len(columns)):
        doubtful, labels = unsure or sure, [*naming[:1], *sure]
        raise Refusal(
            f"{_described(doubtful, findings)} could be data or not. Give "
            f"{_option([*labels, *doubtful])} to leave out, or {_option(labels if unsure else [])} "
            "to keep"
        )
    if sure:
        kept = _option(column for column in naming if column.is_text and not interval)
        notes.append(Caution(f"Left out: {_described(sure, findings)}. To keep all, give {kept}."))
    if likely:
        option = _option([*naming[:1], *sure, *likely])
        notes.append(
            Caution(f"Taken as data: {_described(likely, findings)}. If not, give {option}.")
        )
    return Roles([column.place for column in naming], {column.place for column in sure}, notes)


def _check_not_long(columns: list[Column], is_kept: bool) -> list[str]:
    if not (found := find_long(columns)):
        return []
    verdict, keys = found
    kind, name = ("a long table", "long") if keys[2:] else ("a log of events", "events")
    claim = f"{kind}, with an entry's row in column {keys[0]} and its column in {keys[1]}"
    option = f"{name}={list(map(_argument, keys))}"
    if verdict is Verdict.NOT_DATA or (verdict is Verdict.AMBIGUOUS and not is_kept):
        raise Refusal(
            f"it looks like {claim}. Give {option} to make the matrix, or label_columns=[] to "
            "take the table as it is"
        )
    return [Caution(f"It is taken as it is, but could be {claim}. If so, give {option}.")]


def _naming(labels: list[Column], first_column: Column) -> list[Column]:
    """The first column if it tells rows apart at all, or else the first that tells all apart."""
    first = [column for column in labels[:1] if column is first_column]
    if first and first[0].is_text and first[0].n_distinct > 1:
        return first
    return [column for column in labels if column.is_distinct][:1] or first


def _described(columns: list[Column], findings: dict[Column, Finding]) -> str:
    groups = defaultdict(list)
    for column in columns:
        groups[findings[column].noun].append(str(column))
    return "; ".join(
        f"column{'s' * (len(names) > 1)} {listed(names)} (like {noun})"
        for noun, names in groups.items()
    )


def _option(columns: Iterable[Column]) -> str:
    return f"label_columns={list(dict.fromkeys(map(_argument, columns)))}"


def _argument(column: Column) -> str | int:
    name = column.name or ""
    return name if name.isprintable() and 0 < len(name) <= 40 else column.place + 1

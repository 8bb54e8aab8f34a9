"""Recognising a long table, each of whose lines is a row, a column and perhaps a value."""

from collections import Counter
from itertools import combinations

from . import words
from .column import Column, Verdict

_WIDEST = 10
_MOST_VALUES = 3
_FEWEST_ROWS = 20  # For the values to speak without the names.
_TELLING_COLLISIONS = 6  # So many are expected by chance, and none occurs, once in 400 tables.


def find_long(columns: list[Column]) -> tuple[Verdict, list[Column]] | None:
    """How sure it is, and the columns with the row, the column and, but for events, the value."""
    if columns[0].name == "" or (len(columns) > 3 and columns[0].is_counter):
        columns = columns[1:]  # An index.
    if len(columns) > _WIDEST:
        return None
    keys = [c for c in columns if c.is_text or c.is_natural]
    times = [c for c in columns if c.is_date or c.is_unix_time]
    measured = [c for c in columns if len(c.numbers) and not c.is_text and c not in times]
    measured = [c for c in measured if not c.is_called(words.ID)]
    pairs = list(combinations(keys[:4], 2))
    pairs.sort(key=lambda pair: (not _are_named_keys(*pair), not _are_crossed(*pair)))
    for one, two in pairs:
        values = [column for column in measured if column not in (one, two)]
        values.sort(key=lambda column: not column.is_called(words.VALUE))
        others = [column for column in columns if column not in (one, two)]
        if all(map(_is_time, values)) and (verdict := _as_events(one, two, others)):
            return verdict, [one, two]
        if values and (verdict := _as_entries(one, two, values, others)):
            return verdict, [one, two, values[0]]
    return None


def _as_events(one: Column, two: Column, others: list[Column]) -> Verdict | None:
    """For a table in which no other column could be data."""
    if _are_named_keys(one, two):
        return Verdict.NOT_DATA
    if any(_is_time(key) or _is_value(key) or key.is_like_counts for key in (one, two)):
        return None
    is_long, is_crossed = len(one.cells) >= _FEWEST_ROWS, _are_crossed(one, two)
    is_timed = any(map(_is_time, others))
    if any(map(_could_be_key, (one, two))):
        # Names that do not repeat are those of the rows, as in a list of genes and their counts.
        has_repeats = not any(key.is_distinct for key in (one, two) if _could_be_key(key))
        return Verdict.AMBIGUOUS if is_crossed or (has_repeats and is_timed) else None
    if is_crossed and (is_timed or (is_long and one.name is None)):
        return Verdict.AMBIGUOUS
    return Verdict.LIKELY_DATA if is_timed or is_long or is_crossed else None


def _as_entries(
    one: Column, two: Column, values: list[Column], others: list[Column]
) -> Verdict | None:
    n_rows, n_pairs = len(one.cells), len(set(zip(one.cells, two.cells, strict=True)))
    is_crossed, is_named = _are_crossed(one, two), _are_named_keys(one, two)
    has_repeats = n_pairs > min(one.n_distinct, two.n_distinct)
    if len(values) > 1:
        is_named &= values[0].is_called(words.VALUE) and len(values) <= _MOST_VALUES
        return Verdict.AMBIGUOUS if is_named and is_crossed else None
    if is_named and (has_repeats or values[0].is_called(words.VALUE)):
        return Verdict.NOT_DATA
    if _could_be_key(one) and _could_be_key(two):
        # In a sorted table, all the rows that are looked at may have one key in common.
        is_one_run = min(one.n_distinct, two.n_distinct) == 1 and n_rows >= _FEWEST_ROWS
        return Verdict.AMBIGUOUS if (is_crossed or is_one_run) and n_pairs > 0.7 * n_rows else None
    is_measured = one.is_called_a_measure or two.is_called_a_measure
    if two.place != 1 or is_measured or not has_repeats:
        return None
    if len(others) == 2 and others[-1].is_unix_time and (is_crossed or n_pairs == n_rows):
        return Verdict.AMBIGUOUS
    if n_pairs < 0.99 * n_rows:
        return None
    n_collisions = _share_equal(one) * _share_equal(two) * n_rows * (n_rows - 1) / 2
    if n_collisions >= _TELLING_COLLISIONS:
        return Verdict.AMBIGUOUS if one.name is None else Verdict.LIKELY_DATA
    is_likely = one.name is None and n_rows >= _FEWEST_ROWS and not one.is_distinct
    return Verdict.LIKELY_DATA if is_likely else None


def _are_named_keys(one: Column, two: Column) -> bool:
    """Of two different things, as `gene id` and `gene name` are not."""
    is_named = one.is_called(words.KEY) and two.is_called(words.KEY)
    return is_named and one.words.split()[0] != two.words.split()[0]


def _are_crossed(one: Column, two: Column) -> bool:
    """Whether neither follows from the other."""
    return len(set(zip(one.cells, two.cells, strict=True))) > max(one.n_distinct, two.n_distinct)


def _is_time(column: Column) -> bool:
    # A `play time` that is in no order is a value.
    is_named = column.is_called(words.TIME) and (column.is_text or column.is_sorted)
    return is_named or column.is_called(words.DATE) or column.is_date or column.is_unix_time


def _is_value(column: Column) -> bool:
    return not column.is_text and column.is_called(words.VALUE, words.MEASURE)


def _could_be_key(column: Column) -> bool:
    is_time = column.is_called("year|time") or column.is_date
    is_period = is_time and column.n_distinct <= len(column.cells) / 2
    return column.is_text or column.is_called(words.KEY) or is_period


def _share_equal(column: Column) -> float:
    """The chance that two of its rows have the same cell."""
    n_rows = len(column.cells)
    return sum(n * (n - 1) for n in Counter(column.cells).values()) / (n_rows * (n_rows - 1))

"""Recognising a long table, each of whose lines is one entry: a row, a column and a value."""

from collections import Counter
from itertools import combinations

from .column import ENTITY, Column, Verdict
from .singles import ID, is_date, is_unix_time

KEY = rf"{ID}|{ENTITY}( name| symbol)?|i|j|column|variable|source|target|from|to|src|dst|isbn|asin"
_VALUE = r"(.+ )?(rating|counts?|value|n|x|weight|score|plays|expression|abundance|quantity|freq)"
_WIDEST = 10
_MOST_VALUES = 3
_FEWEST_ROWS = 20  # For the values to speak without the names.
_TELLING_COLLISIONS = 6  # So many are expected by chance, and none occurs, once in 400 tables.


def find_long(columns: list[Column]) -> tuple[Verdict, list[Column]] | None:
    """How sure it is, and the columns with the row, the column and the value."""
    if columns[0].name == "" or (len(columns) > 3 and columns[0].is_counter):
        columns = columns[1:]  # An index.
    if len(columns) > _WIDEST:
        return None
    keys = [c for c in columns if c.is_text or (c.is_whole and c.lies_in(0, float("inf")))]
    numeric = [c for c in columns if not c.is_text and len(c.numbers)]
    measured = [c for c in numeric if not (c.is_called(ID) or is_date(c) or is_unix_time(c))]
    for one, two in combinations(keys[:4], 2):
        values = [column for column in measured if column not in (one, two)]
        values.sort(key=lambda column: not column.is_called(_VALUE))
        is_timed = len(columns) == 4 and is_unix_time(columns[-1])
        if values and (verdict := _verdict(one, two, values, is_timed)):
            return verdict, [one, two, values[0]]
    return None


def _verdict(one: Column, two: Column, values: list[Column], is_timed: bool) -> Verdict | None:
    n_rows, n_pairs = len(one.cells), len(set(zip(one.cells, two.cells, strict=True)))
    is_crossed = n_pairs > max(one.n_distinct, two.n_distinct)  # Neither follows from the other.
    has_repeats = n_pairs > min(one.n_distinct, two.n_distinct)
    is_named = all(key.is_called(KEY) for key in (one, two))
    is_named = is_named and one.words.split()[0] != two.words.split()[0]  # Not gene id, gene name.
    if len(values) > 1:
        is_named &= values[0].is_called(_VALUE) and len(values) <= _MOST_VALUES
        return Verdict.AMBIGUOUS if is_named and is_crossed and n_pairs == n_rows else None
    if is_named and (has_repeats or values[0].is_called(_VALUE)):
        return Verdict.NOT_DATA
    if _could_be_key(one) and _could_be_key(two):
        # In a sorted table, all the rows that are looked at may have one key in common.
        is_one_run = min(one.n_distinct, two.n_distinct) == 1 and n_rows >= _FEWEST_ROWS
        return Verdict.AMBIGUOUS if (is_crossed or is_one_run) and n_pairs > 0.7 * n_rows else None
    is_measured = one.is_called_a_measure or two.is_called_a_measure
    if two.place != 1 or is_measured or not has_repeats or n_pairs < 0.99 * n_rows:
        return None
    n_collisions = _share_equal(one) * _share_equal(two) * n_rows * (n_rows - 1) / 2
    is_designed = n_collisions >= _TELLING_COLLISIONS
    if is_timed or (is_designed and one.name is None):
        return Verdict.AMBIGUOUS
    is_likely = one.name is None and n_rows >= _FEWEST_ROWS and not one.is_distinct
    return Verdict.LIKELY_DATA if is_designed or is_likely else None


def _could_be_key(column: Column) -> bool:
    is_time = column.is_called("year|time") or is_date(column)
    return (
        column.is_text
        or column.is_called(KEY)
        or (is_time and column.n_distinct <= len(column.cells) / 2)
    )


def _share_equal(column: Column) -> float:
    """The chance that two of its rows have the same cell."""
    n_rows = len(column.cells)
    return sum(n * (n - 1) for n in Counter(column.cells).values()) / (n_rows * (n_rows - 1))

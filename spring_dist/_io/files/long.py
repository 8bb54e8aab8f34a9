"""From the entries of a long table to a sparse matrix, with the ids as names."""

import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple, NoReturn

import numpy as np
import scipy.sparse

from ..._types import Array
from ..source import InMemory, Source
from .messages import Refusal, check_fits, quoted

_BYTES_PER_ENTRY = 48  # As read, joined and sorted.


class Coded(NamedTuple):
    """A column of labels, each of which is held once."""

    names: list[str]
    codes: Array

    @classmethod
    def of(cls, labels: Iterable[str]) -> "Coded":
        places: dict[str, int] = {}
        codes = np.array([places.setdefault(label, len(places)) for label in labels], np.int32)
        return cls(list(places), codes)

    def labels(self) -> list[str]:
        return [self.names[code] for code in self.codes.tolist()]


class Entries(NamedTuple):
    rows: Coded
    columns: Coded
    values: Array
    """Ones, for events."""


def composed(name: str) -> str:
    """In one spelling. Unicode has é as one character, and as e followed by an accent."""
    return unicodedata.normalize("NFC", name)


def long_source(pieces: Iterable[Entries], adds_up: bool) -> Source:
    """Unless it `adds_up` the entries of a pair, a pair may occur only once."""
    places: tuple[dict[str, int], ...] = {}, {}
    codes: tuple[list[Array], ...] = [], []
    values, n_entries = [], 0
    for piece in pieces:
        for known, found, keys in zip(places, codes, piece[:2], strict=True):
            numbers = [known.setdefault(composed(name), len(known)) for name in keys.names]
            found.append(np.array(numbers, np.int32)[keys.codes])
        values.append(piece.values)
        n_entries += len(piece.values)
        check_fits(_BYTES_PER_ENTRY * n_entries, f"its first {n_entries:,} entries")
    row_names, column_names = map(in_order, places)
    rows, columns = (
        np.argsort([known[name] for name in names]).astype(np.int32)[np.concatenate(found)]
        for known, names, found in zip(places, (row_names, column_names), codes, strict=True)
    )
    shape = len(row_names), len(column_names)
    matrix = scipy.sparse.csr_array((np.concatenate(values), (rows, columns)), shape)
    if matrix.nnz < n_entries and not adds_up:
        row, column = repeated_pair(rows, columns)
        refuse_pair(row_names[row], column_names[column])
    return named(InMemory(matrix), row_names, column_names, n_entries)


def in_order(ids: Iterable[str]) -> list[str]:
    """Sorted, as numbers if all are, so that the order of the entries cannot change the matrix."""
    names = sorted(ids)
    if not names or not names[0]:
        raise Refusal("an entry has no row id or no column id" if names else "it has no entries")
    is_numeric = all(re.fullmatch(r"-?[0-9]{1,30}(\.[0-9]*)?", name) for name in names)
    return sorted(names, key=float) if is_numeric else names


def repeated_pair(rows: Array, columns: Array) -> tuple[int, int]:
    pairs = np.sort(rows.astype(np.int64) << 32 | columns)
    return divmod(int(pairs[1:][pairs[1:] == pairs[:-1]][0]), 1 << 32)


def refuse_pair(row: str, column: str) -> NoReturn:
    raise Refusal(
        f"the pair {quoted(row)}, {quoted(column)} occurs more than once. Give sum_repeats=True "
        "to add up its values, or events= in place of long= to count its lines"
    )


def named(source: Source, row_names: list[str], column_names: list[str], n_entries: int) -> Source:
    source.row_names, source.column_names = row_names, column_names
    source.notes = [
        f"Read a long table of {n_entries:,} entries, with the ids in order as names. A pair that "
        "it lacks is zero; for ratings, give NMF absent='missing'."
    ]
    return source

"""Matching the columns of several parts by name, and moving a part's entries to their places."""

from collections import Counter
from typing import Any

import numpy as np
import scipy.sparse

from ..._kernels.columns import moved_columns
from ..._types import Array
from ..source import canonical, csr_view
from .long import composed
from .messages import Caution, Refusal, listed, quoted

JOINS = ("inner", "outer")


class _Numbers(dict[str, int]):
    """A number for each name, in the order in which they came. Its spellings share it."""

    def __init__(self) -> None:
        self.names: list[str] = []

    def __missing__(self, name: str) -> int:
        if (number := self.get(composed(name))) is None:
            number = self[composed(name)] = len(self.names)
            self.names.append(name)
        self[name] = number
        return number


class Join:
    """It takes the parts' names in turn, and keeps only numbers: a thousand lists of genes would
    fill gigabytes."""

    def __init__(self) -> None:
        self._numbers, self._later_repeats = _Numbers(), dict[tuple[int, int], int]()
        self._parts: list[tuple[int, Array | None]] = []
        self._last: tuple[list[str], Array] | None = None

    def add(self, width: int, names: list[str] | None) -> None:
        if names is not None and (self._last is None or names != self._last[0]):
            self._last = names, self._numbered(names)
        self._parts.append((width, self._last[1] if self._last and names else None))

    def _numbered(self, names: list[str]) -> Array:
        numbers = np.fromiter(map(self._numbers.__getitem__, names), np.int32, len(names))
        seen = Counter[int]()
        for place in np.flatnonzero(np.bincount(numbers)[numbers] > 1):
            seen[number := int(numbers[place])] += 1
            if (key := (number, seen[number]))[1] > 1:  # Each repeat is a column of its own.
                if key not in self._later_repeats:
                    self._later_repeats[key] = len(self._numbers.names)
                    self._numbers.names.append(names[place])
                numbers[place] = self._later_repeats[key]
        return numbers

    def result(
        self, labels: list[str], how: str | None
    ) -> tuple[list[str] | None, list[Array | None], list[str]]:
        """The joined columns' names, each part's `columns` for `rearranged`, and the notes."""
        names = self._numbers.names
        parts = [(label, own) for label, (_, own) in zip(labels, self._parts, strict=True)]
        named = [(part, own) for part, own in parts if own is not None]
        if all(np.array_equal(own, named[0][1]) for _, own in named):
            self._check_widths(labels)  # A table that was cut by lines has one header.
            return [names[n] for n in named[0][1]] if named else None, [None] * len(self._parts), []
        for part in (part for part, own in parts if own is None):
            raise Refusal(f"the parts' columns differ, and {part} has no names to match them by")
        holders = np.zeros(len(names), int)
        for _, own in named:
            holders[own] += 1
        first = named[0][1]
        kept = np.arange(len(names)) if how == "outer" else first[holders[first] == len(named)]
        notes = self._account(named, holders, how)
        if self._later_repeats:
            repeated = listed(dict.fromkeys(quoted(names[n]) for n, _ in self._later_repeats))
            notes.append(Caution(f"Names that repeat are matched in their order: {repeated}."))
        distinct = {id(own): own for _, own in named}  # Parts that are alike share one array.
        columns = {key: _columns(own, kept, len(names)) for key, own in distinct.items()}
        return [names[n] for n in kept], [columns[id(own)] for _, own in named], notes

    def _check_widths(self, labels: list[str]) -> None:
        first = self._parts[0][0]
        for label, (width, _) in zip(labels, self._parts, strict=True):
            if width != first:
                raise Refusal(f"{labels[0]} has {first:,} columns, and {label} has {width:,}")

    def _account(
        self, named: list[tuple[str, Array]], holders: Array, how: str | None
    ) -> list[str]:
        """What the join has cost, and which part is most to blame."""
        n_shared, n_all = int((holders == len(named)).sum()), len(holders)
        if n_shared == n_all:
            return ["Their columns are in different orders, and are matched by name."]
        # Without a part, the columns that it alone lacks would be shared too.
        is_nearly_shared = holders == len(named) - 1
        costs = [int(is_nearly_shared.sum() - is_nearly_shared[own].sum()) for _, own in named]
        worst = max(range(len(named)), key=lambda p: (costs[p], -len(named[p][1])))
        told = f"Matched by name, {n_shared:,} of the {n_all:,} columns are in every part"
        if how == "outer":
            part, own = min(named, key=lambda pair: len(pair[1]))
            return [f"{told}. Zeros fill the rest. {part} lacks the most: {n_all - len(own):,}."]
        (part, own), cost = named[worst], costs[worst]
        if not n_shared:
            other, theirs = named[not worst]
            one, two = (quoted(self._numbers.names[numbers[0]]) for numbers in (own, theirs))
            raise Refusal(
                f"no column is in every part: {part} begins with {one}, and {other} with {two}. "
                "If those are samples, give transpose=True. To fill with zeros, give join='outer'"
            )
        blame = f"it alone lacks {cost:,}" if cost else f"it lacks {n_all - len(own):,}"
        note = (
            f"{told}, which leaves out {n_all - n_shared:,}. {part} costs the most: {blame}. To "
            "keep all, with zeros where they are absent, give join='outer'."
        )
        return [note if how else Caution(note)]


def _columns(own: Array, kept: Array, n_names: int) -> Array | None:
    if np.array_equal(own, kept):
        return None
    places = np.full(n_names, -1, np.int32)
    places[own] = np.arange(len(own))
    return places[kept]


def rearranged(block: Any, columns: Array) -> Any:
    """Column j of the result is column `columns[j]` of `block`, or zero where that is −1."""
    block = canonical(block)
    if not scipy.sparse.issparse(block):
        joined = block.take(columns, axis=1)
        joined[:, columns < 0] = 0
        return joined
    places = np.full(block.shape[1], -1, np.int32)
    places[columns[columns >= 0]] = np.flatnonzero(columns >= 0)
    data = np.ascontiguousarray(block.data, np.float64 if block.dtype.itemsize > 8 else None)
    arrays = moved_columns(block.indptr, block.indices, data, places, len(columns))
    return csr_view(*arrays, len(columns))

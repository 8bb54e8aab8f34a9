"""Collections: files, or matrices in memory, that each hold some of the rows."""

import copy
import re
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from functools import partial
from itertools import accumulate, takewhile
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..._paths import AnyPath, hide_secrets
from ..._types import Array
from ..labels import Parts
from ..source import Source, equal_lengths
from .joining import Join, rearranged
from .lazy import OnDisk, block_height, cuts
from .messages import Caution, Refusal, reading

Opener = Callable[[AnyPath], Source]
Member = tuple[str, OnDisk]
"""A part, after its path or whatever else the user knows it by."""


def file_member(file: AnyPath, open_one: Opener) -> Member:
    """`open_one` must pickle: a worker calls it on each part that can only be read whole."""
    with reading(file):
        part = open_one(file)
    label = hide_secrets(file.as_posix())
    return label, part if isinstance(part, OnDisk) else _Reopened(file, part, open_one)


def held_member(label: str, part: Source) -> Member:
    if not (isinstance(part, OnDisk) or part.is_in_memory):
        raise Refusal(f"part {label} is Dask or Ray data: join such parts with that library")
    return label, copy.copy(part) if isinstance(part, OnDisk) else _Held(part)


def join_parts(members: Iterable[Member], how: str | None, folder: AnyPath | None) -> Source:
    """Their rows in turn, under the columns that all have, or if `how` is "outer", that any has."""
    join, parts, labels = Join(), list[OnDisk](), list[str]()
    lengths: list[tuple[str, int]] = []
    for label, part in (member for member in members if member[1].shape[0]):
        join.add(part.shape[1], part.column_names)
        part.column_names = None  # The join has them, in far less memory.
        lengths += part.lengths if isinstance(part, _Joined) else [(label, part.shape[0])]
        labels.append(f"part {label}" if label.isdecimal() else label)
        parts.append(part)
    if not parts:
        raise Refusal("its files have no rows" if folder else "they have no rows")
    labels, notes = _without_folder(labels), list(parts[0].notes)
    for label, part in zip(labels, parts, strict=True):
        notes += [
            Caution(f"{label}: {n}")
            for n in part.notes
            if isinstance(n, Caution) and n not in notes
        ]
    names, columns, found = join.result(labels, how)
    pieces = [_Piece(part, 0, part.shape[0], own) for part, own in zip(parts, columns, strict=True)]
    n_sparse = sum(part.n_stored is not None for part in parts)
    if 0 < n_sparse < len(parts):
        found.append("Some parts are sparse, so the zeros of the others are absent entries too.")
    width = len(names) if names else parts[0].shape[1]
    dtype = np.result_type(*{part.dtype for part in parts})
    source = _Joined(folder or "the parts", pieces, width, dtype, n_sparse > 0)
    source.column_names, source.lengths = names, lengths
    paths, heights = zip(*lengths, strict=True)
    is_one_table = folder is not None and not found
    source.parts = Parts(short_names(list(paths)), [0, *accumulate(heights)], is_one_table)
    source.is_in_memory = all(part.is_in_memory for part in parts)
    source.image_shape = None if found else parts[0].image_shape
    source.find_row_names = partial(_row_names, parts)
    if any(part.find_obs for part in parts):
        source.find_obs = partial(_obs, parts)
    first, last = source.parts.names[0], source.parts.names[-1]
    stacked = f"Stacked the rows of {len(lengths):,} parts, {first} to {last}."
    source.notes = [stacked, *found, *notes]
    return source


def short_names(labels: list[str]) -> list[str]:
    """Without the folders that all the paths begin with, nor the suffixes that all end in."""
    words = [re.split(r"(?<=.)(?=[./])", label) for label in _without_folder(labels)]
    n_common = _n_common(own[:0:-1] for own in words)
    names, seen = [], Counter[str]()
    for own in words:
        seen[name := "".join(own[: len(own) - n_common])] += 1
        names.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return names


def _without_folder(labels: list[str]) -> list[str]:
    steps = [re.split(r"(?<=/)", label) for label in labels]
    n_common = _n_common(own[:-1] for own in steps)
    return ["".join(own[n_common:]) for own in steps]


def _n_common(lists: Iterable[list[str]]) -> int:
    """The items with which they all begin."""
    return len(list(takewhile(lambda items: len({*items}) == 1, zip(*lists, strict=False))))


def _row_names(parts: list[OnDisk]) -> list[str] | None:
    names = []
    for part in parts:
        if (more := part.row_names) is None:
            return None
        names += more
    return names


def _obs(parts: list[OnDisk], column: str | None) -> Any:
    """A column that some of the parts lack is missing in their rows."""
    import pandas

    frames = [
        part.find_obs(column) if part.find_obs else pandas.DataFrame(index=range(part.shape[0]))
        for part in parts
    ]
    obs = pandas.concat(frames, ignore_index=True)
    # Categories that differ, and gaps in text or flags, leave objects that AnnData cannot write.
    for name in obs.columns[obs.dtypes == "O"]:
        is_flag = pandas.api.types.infer_dtype(obs[name]) == "boolean"
        texts = obs[name].map(str, na_action="ignore")
        obs[name] = obs[name].astype("boolean") if is_flag else texts.astype("category")
    return obs


class _Reopened(OnDisk):
    """A part that was read to learn its shape, and then let go."""

    def __init__(self, file: AnyPath, part: Source, open_one: Opener) -> None:
        self.file, self._open = file, open_one
        self.shape, self.dtype, self.n_stored = part.shape, part.dtype, part.n_stored
        self.column_names, self.notes = part.column_names, part.notes
        self.image_shape, self.find_row_names = part.image_shape, self._read_row_names

    def _read_row_names(self) -> list[str] | None:
        return self._open(self.file).row_names

    def blocks(self, start: int, stop: int) -> Iterator[Any]:
        part = self._open(self.file)
        if part.shape != self.shape:
            raise Refusal("it has changed since it was opened")
        yield from _Held(part).blocks(start, stop)


class _Held(OnDisk):
    """A part that the caller holds. A worker is sent its own rows of it."""

    is_in_memory = True

    def __init__(self, part: Source) -> None:
        self._part = part
        self.shape, self.dtype, self.n_stored = part.shape, part.dtype, part.n_stored
        self.row_names, self.column_names = part.row_names, part.column_names
        self.notes, self.find_obs = part.notes, part.find_obs

    def files(self) -> list[AnyPath]:
        return []

    def narrowed(self, start: int, stop: int) -> tuple[OnDisk, int, int]:
        return _Held(self._part.part(start, stop)), 0, stop - start

    def row_lengths(self, start: int, stop: int) -> Iterator[Array]:
        return self._part.row_lengths(start, stop)

    def blocks(self, start: int, stop: int) -> Iterator[Any]:
        width = self.shape[1] if self.n_stored is None else self.n_stored // self.shape[0]
        spans = cuts(start, stop, block_height(width, self.dtype))
        return (self._part.read(*span) for span in spans)


class _Piece(NamedTuple):
    """Some rows of a part, and its `columns` for `rearranged` unless they are in place."""

    part: OnDisk
    start: int
    stop: int
    columns: Array | None

    @property
    def n_entries(self) -> int:
        n_rows, n_columns = self.part.shape
        n_stored = n_rows * n_columns if self.part.n_stored is None else self.part.n_stored
        return n_stored * (self.stop - self.start) // n_rows


class _Joined(OnDisk):
    """Its count of stored entries includes those of the columns that are left out."""

    lengths: list[tuple[str, int]]
    """Each part's label and rows, for a collection of collections."""

    def __init__(
        self, folder: Any, pieces: list[_Piece], width: int, dtype: np.dtype[Any], is_sparse: bool
    ) -> None:
        self.file, self._pieces, self.dtype = folder, pieces, dtype
        self._edges = [0, *accumulate(piece.stop - piece.start for piece in pieces)]
        self.shape = self._edges[-1], width
        self.n_stored = sum(piece.n_entries for piece in pieces) if is_sparse else None

    def files(self) -> list[AnyPath]:
        return [file for piece in self._pieces for file in piece.part.files()]

    def _within(self, start: int, stop: int) -> Iterator[_Piece]:
        first = min(bisect_right(self._edges, start), len(self._pieces)) - 1
        held = slice(first, max(first + 1, bisect_left(self._edges, stop)))
        for piece, edge in zip(self._pieces[held], self._edges[held], strict=True):
            shift = piece.start - edge
            low, high = max(start + shift, piece.start), min(stop + shift, piece.stop)
            yield piece._replace(start=low, stop=high)

    def narrowed(self, start: int, stop: int) -> tuple[OnDisk, int, int]:
        pieces = [
            _Piece(*part.narrowed(low, high), columns)
            for part, low, high, columns in self._within(start, stop)
        ]
        narrow = _Joined(self.file, pieces, self.shape[1], self.dtype, self.n_stored is not None)
        return narrow, 0, stop - start

    def row_lengths(self, start: int, stop: int) -> Iterator[Array]:
        for part, low, high, _ in self._within(start, stop):
            if part.n_stored is None:
                yield from equal_lengths(part.shape[1], 1, low, high)
            else:
                yield from part.row_lengths(low, high)

    def blocks(self, start: int, stop: int) -> Iterator[Any]:
        for part, low, high, columns in self._within(start, stop):
            with nullcontext() if part.is_in_memory else reading(part.file):
                for block in part.blocks(low, high):
                    block = block.astype(self.dtype, copy=False)
                    if self.n_stored is not None and part.n_stored is None:
                        block = scipy.sparse.csr_array(block)
                    yield block if columns is None else rearranged(block, columns)

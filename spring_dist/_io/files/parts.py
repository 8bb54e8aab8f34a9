"""Files that each hold some of the rows."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np

from ..._paths import AnyPath
from ..._types import Array
from ..source import Source
from .lazy import OnDisk
from .messages import Caution, Refusal, quoted, reading

Opener = Callable[[AnyPath], Source]


def open_parts(folder: AnyPath, files: list[AnyPath], open_one: Opener) -> Source:
    """`open_one` must pickle: a worker calls it on each part that can only be read whole."""
    members: list[OnDisk] = []
    first, notes = None, []
    for file in files:
        with reading(file):
            part = open_one(file)
        if not part.shape[0]:
            continue
        member = part.nameless() if isinstance(part, OnDisk) else _Reopened(file, part, open_one)
        if first is None:
            first, notes = member, list(part.notes)
            names, image_shape = part.column_names, part.image_shape
        else:
            _check_alike(first, names, member, part.column_names)
            cautions = [note for note in part.notes if isinstance(note, Caution)]
            notes += [Caution(f"{file.name}: {note}") for note in cautions if note not in notes]
        members.append(member)
    if not members:
        raise Refusal("its files have no rows")
    source = _Parts(folder, members)
    source.column_names, source.image_shape = names, image_shape
    source.find_row_names = partial(_row_names, [member.file for member in members], open_one)
    stacked = f"Stacked the rows of {len(files):,} files, {files[0].name} to {files[-1].name}."
    source.notes = [stacked, *notes]
    return source


def _check_alike(
    first: OnDisk, names: list[str] | None, other: OnDisk, other_names: list[str] | None
) -> None:
    one, two = first.file.name, other.file.name
    if first.shape[1] != other.shape[1]:
        raise Refusal(f"{one} has {first.shape[1]:,} columns, and {two} has {other.shape[1]:,}")
    if (first.n_stored is None) != (other.n_stored is None):
        raise Refusal(f"one of {one} and {two} is sparse, and the other is dense")
    # A table that was split by lines has its header in the first part alone.
    if names and other_names and names != other_names:
        place = next(p for p, name in enumerate(names) if name != other_names[p])
        raise Refusal(
            f"column {place + 1} is {quoted(names[place])} in {one}, and "
            f"{quoted(other_names[place])} in {two}"
        )


def _row_names(files: list[AnyPath], open_one: Opener) -> list[str] | None:
    names = []
    for file in files:
        if (more := open_one(file).row_names) is None:
            return None
        names += more
    return names


class _Reopened(OnDisk):
    """A part that was read to learn its shape, and then let go."""

    def __init__(self, file: AnyPath, part: Source, open_one: Opener) -> None:
        self.file, self._open = file, open_one
        self.shape, self.dtype, self.n_stored = part.shape, part.dtype, part.n_stored

    def blocks(self, start: int, stop: int) -> Iterator[Any]:
        part = self._open(self.file)
        if part.shape != self.shape:
            raise Refusal("it has changed since it was opened")
        yield part.read(start, stop)


class _Parts(OnDisk):
    def __init__(self, folder: AnyPath, members: list[OnDisk]) -> None:
        self.file, self._members = folder, members
        self._edges = [0, *accumulate(member.shape[0] for member in members)]
        self.shape = self._edges[-1], members[0].shape[1]
        self.dtype = np.result_type(*{member.dtype for member in members})
        if members[0].n_stored is not None:
            self.n_stored = sum(member.n_stored or 0 for member in members)

    def files(self) -> list[AnyPath]:
        return [file for member in self._members for file in member.files()]

    def _holding(self, start: int, stop: int) -> slice:
        first = min(bisect_right(self._edges, start), len(self._members)) - 1
        return slice(first, max(first + 1, bisect_left(self._edges, stop)))

    def narrowed(self, start: int, stop: int) -> tuple[OnDisk, int, int]:
        held = self._holding(start, stop)
        narrow, offset = _Parts(self.file, self._members[held]), self._edges[held.start]
        narrow.dtype = self.dtype
        return narrow, start - offset, stop - offset

    def _spans(self, start: int, stop: int) -> Iterator[tuple[OnDisk, tuple[int, int]]]:
        held = self._holding(start, stop)
        for member, offset in zip(self._members[held], self._edges[held], strict=True):
            yield member, (max(start - offset, 0), min(stop - offset, member.shape[0]))

    def row_lengths(self, start: int, stop: int) -> Iterator[Array]:
        for member, span in self._spans(start, stop):
            yield from member.row_lengths(*span)

    def blocks(self, start: int, stop: int) -> Iterator[Any]:
        for member, span in self._spans(start, stop):
            with reading(member.file):
                for block in member.blocks(*span):
                    yield block.astype(self.dtype, copy=False)

"""Finding the matrix, and the names that go with it, in a file of several arrays."""

import math
import posixpath
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..source import Source
from .lazy import OnDisk
from .messages import Refusal, listed, quoted, size_of


class Entry(NamedTuple):
    shape: tuple[int, ...]
    kind: str
    """As in `numpy.dtype.kind`, with "U" for any text."""

    @property
    def is_matrix(self) -> bool:
        return len(self.shape) == 2 and self.kind in "biufc"

    @property
    def is_cube(self) -> bool:
        return len(self.shape) > 2 and self.kind in "biufc"


def choose(entries: Mapping[str, Entry], key: str | None, takes_cubes: bool = False) -> str:
    """`key`, or else that of the only matrix. A vector counts only where there is nothing else."""
    matrices = [name for name, entry in entries.items() if entry.is_matrix]
    if takes_cubes:
        matrices += [name for name, entry in entries.items() if entry.is_cube]
    if key in matrices:
        return key
    matrices = [name for name in matrices if min(entries[name].shape) > 1] or matrices
    if key is None and len(matrices) == 1:
        return matrices[0]
    held = listed(f"{quoted(n)} ({size_of(entries[n].shape)})" for n in matrices or entries)
    if key is None and matrices:
        raise Refusal(f"it holds several matrices: {held}. Choose one with key= or as FILE::KEY")
    if key is None:
        way = ". Save a cube as .npy, HDF5 or Zarr, and give features=" * any(
            entry.is_cube for entry in entries.values()
        )
        raise Refusal(f"it holds no 2-D array of numbers{held and ', only '}{held}{way}")
    if key in entries:
        found = size_of(entries[key].shape) if entries[key].kind in "biufc" else "not numeric"
        raise Refusal(f"{quoted(key)} is {found}, and the data must be a 2-D array of numbers")
    raise Refusal(f"it has no key {quoted(key)}. It holds {held or 'nothing'}")


def annotate(
    source: Source,
    entries: Mapping[str, Entry],
    read: Callable[[str], Any],
    axes: Sequence[str | None] = (),
) -> Source:
    """Give `source` the names and the image shape that lie beside it. `read` must pickle.

    `axes` are the keys of the names, where the file declares them.
    """
    notes = list(source.notes)
    keys = {posixpath.basename(key): key for key in entries}
    for axis, noun in enumerate(("row", "column")):
        usual = posixpath.basename((axes[axis] if axes else None) or f"{noun}_names")
        if key := _names_key(entries, source.shape, axis, keys.get(usual, "")):
            notes.append(f"The {noun} names are from {quoted(key)}.")
            set_names(source, axis, partial(_read_texts, read, key))
    entry = entries.get(key := keys.get("image_shape", "image_shape"))
    if entry and entry.kind in "iuf" and math.prod(entry.shape) in (2, 3):
        shape = tuple(int(length) for length in np.ravel(read(key)))
        if min(shape) > 0 and math.prod(shape) in source.shape:
            source.image_shape = shape
    source.notes = notes
    return source


def set_names(source: Source, axis: int, find: Callable[[], list[str]]) -> None:
    if axis:
        source.column_names = find()
    elif isinstance(source, OnDisk):
        source.find_row_names = find
    else:
        source.row_names = find()


def _names_key(
    entries: Mapping[str, Entry], shape: tuple[int, int], axis: int, usual: str
) -> str | None:
    """The array that is called `usual`, or the only one that can name that axis."""
    fitting = {key: entry.kind for key, entry in entries.items() if entry.shape == (shape[axis],)}
    if fitting.get(usual, "O") in "Uiuf":
        return usual
    keys = [key for key, kind in fitting.items() if kind == "U"]
    keys = keys or [key for key, kind in fitting.items() if kind in "iu" and key.endswith("_ids")]
    return keys[0] if len(keys) == 1 and shape[0] != shape[1] else None


def _read_texts(read: Callable[[str], Any], key: str) -> list[str]:
    return texts(read(key))


def texts(values: Iterable[Any]) -> list[str]:
    return [v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values]


def kind_of(dtype: np.dtype[Any]) -> str:
    metadata: Any = dtype.metadata or {}  # Where h5py marks its strings.
    is_text = dtype.kind in "SUT" or metadata.get("vlen") in (str, bytes)
    return "U" if is_text else dtype.kind

"""From a path to a source."""

import errno
import os
from collections.abc import Sequence

from ..source import Source
from .formats import is_there, open_any
from .lazy import settled, transposed
from .location import Location
from .messages import reading
from .options import Options
from .text import read_lines


def open_file(
    path: str | os.PathLike[str],
    *,
    key: str | None = None,
    layer: str | None = None,
    transpose: bool = False,
    column_names: str | os.PathLike[str] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    label_columns: Sequence[str] | None = None,
) -> Source:
    """The matrix in a file, a folder or a pattern of files, with `notes` on how it was read.

    `FILE::KEY` gives the key with the path. `column_names` is a file with a name on each line,
    for the columns as they are after any transposing. docs/inputs.md describes the rest.
    """
    place, key = _locate(os.fspath(path), key)
    options = Options(key, layer, encoding, delimiter, decimal, header, label_columns)
    with reading(place):
        source = open_any(place, options)
        if transpose:
            source = transposed(source)
            source.notes = [*source.notes, "Then transposed, as asked."]
        source = settled(source)
    if column_names is not None:
        _name_columns(source, Location.of(column_names), encoding)
    return source


def _locate(path: str, key: str | None) -> tuple[Location, str | None]:
    # In one of fsspec's chains, such as zip://a.h5::s3://b/c.zip, a URL follows the colons.
    head, colons, tail = path.rpartition("::")
    if colons and "://" not in tail and not os.path.exists(path):
        if key not in (None, tail):
            raise ValueError(f"{path} names one key, and --key another")
        path, key = head, tail
    place = Location.of(path)
    if not path or not is_there(place):
        shown = str(place) if place.query else path
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), shown)
    return place, key


def _name_columns(source: Source, file: Location, encoding: str | None) -> None:
    names, notes = read_lines(file, encoding)
    n_rows, n_columns = source.shape
    if len(names) != n_columns:
        hint = f". It has {n_rows:,} rows: add or drop --transpose" * (len(names) == n_rows)
        raise ValueError(
            f"{file} lists {len(names):,} names, and the data has {n_columns:,} columns{hint}"
        )
    source.column_names = names
    source.notes = [*source.notes, f"The column names are from {file.name}.", *notes]

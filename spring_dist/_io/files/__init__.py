"""From a path to a source."""

import errno
import os
import re

from ..._paths import AnyPath, hide_secrets, locate
from ..source import Source
from .formats import is_there, open_any
from .lazy import settled, transposed
from .messages import Caution, Turned, reading
from .options import Columns, Options
from .text import read_lines


def open_file(
    path: str | os.PathLike[str],
    *,
    key: str | None = None,
    layer: str | None = None,
    transpose: bool | None = None,
    column_names: str | os.PathLike[str] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    label_columns: Columns | str | int | None = None,
    long: Columns | None = None,
    events: Columns | None = None,
    sum_repeats: bool = False,
) -> Source:
    """The matrix in a file, a folder or a pattern of files, with `notes` on how it was read.

    `FILE::KEY` gives the key with the path. `column_names` is a file with a name on each line,
    for the columns as they are after any transposing. docs/inputs.md describes the rest.
    """
    place, key = _locate(os.fspath(path), key)
    options = Options(
        key, layer, encoding, delimiter, decimal, header, label_columns, long, events, sum_repeats
    )
    with reading(place):
        source = settled(oriented(open_any(place, options), transpose))
    if column_names is not None:
        name_columns(source, locate(column_names), encoding)
    return source


def oriented(source: Source, transpose: bool | None) -> Source:
    """Where the reader has turned the file, that is the transposing that was asked for."""
    is_turned = any(isinstance(note, Turned) for note in source.notes)
    if transpose is None or (not transpose and not is_turned):
        return source
    if transpose and is_turned:
        note = "That is what transpose=True asks for. For genes as rows, give transpose=False."
        source.notes = [*source.notes, Caution(note)]
        return source
    source = transposed(source)
    source.notes = [
        *source.notes,
        f"Then {'turned back' if is_turned else 'transposed'}, as asked.",
    ]
    return source


def _locate(path: str, key: str | None) -> tuple[AnyPath, str | None]:
    # In one of fsspec's chains, such as zip://a.h5::s3://b/c.zip, a URL follows the colons.
    head, colons, tail = path.rpartition("::")
    is_archive = re.fullmatch(r"(zip|tar)://[^:]*", head)  # Then the tail is its local path.
    if colons and "://" not in tail and not is_archive and not os.path.exists(path):
        if key not in (None, tail):
            raise ValueError(f"{hide_secrets(path)} names one key, and key= another")
        path, key = head, tail
    place = locate(path)
    if not path or not is_there(place):
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), hide_secrets(path))
    return place, key


def name_columns(source: Source, file: AnyPath, encoding: str | None) -> None:
    names, notes = read_lines(file, encoding)
    n_rows, n_columns = source.shape
    if len(names) != n_columns:
        hint = f". It has {n_rows:,} rows: add or drop transpose=True" * (len(names) == n_rows)
        raise ValueError(
            f"{file} lists {len(names):,} names, and the data has {n_columns:,} columns{hint}"
        )
    source.column_names = names
    source.notes = [*source.notes, f"The column names are from {file.name}.", *notes]

"""From a path to a source."""

import errno
import os
import re
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import replace
from functools import partial
from typing import Any

from ..._paths import AnyPath, hide_secrets, locate
from ..source import Source
from .formats import is_there, open_any, open_long
from .lazy import settled
from .messages import reading
from .options import Options
from .parts import Member, file_member, join_parts
from .text import read_lines

Path = str | os.PathLike[str]


def open_file(
    path: Path | Sequence[Path], *, column_names: Path | None = None, **keywords: Any
) -> Source:
    """The matrix in a file, a folder, a pattern or a list of them, with `notes` on how it was read.

    `FILE::KEY` gives the key with the path. `column_names` is a file with a name on each line,
    for the columns as they are after any transposing. The other keywords are the `Options`.
    """
    options = Options(**keywords)
    if isinstance(path, str | os.PathLike):
        place, options = _locate(path, options)
        with reading(place):
            source = settled(open_any(place, options))
    else:
        places = [_locate(own, options)[0] for own in path]  # A wrong path is told at once.
        with reading("the files", is_file=False):
            if options.is_long:  # An id's lines may lie in any of them.
                source = open_long(places, options)
            else:
                source = join_parts((path_member(own, options) for own in path), options.join, None)
    if column_names is not None:
        name_columns(source, column_names, options.encoding)
    return source


def path_member(path: Path, options: Options) -> Member:
    """One of the parts in a list. Its rows stay on disk."""
    place, options = _locate(path, options)
    return file_member(place, partial(open_any, options=options))


def _locate(given: Path, options: Options) -> tuple[AnyPath, Options]:
    path = os.fspath(given)
    # In one of fsspec's chains, such as zip://a.h5::s3://b/c.zip, a URL follows the colons.
    head, colons, tail = path.rpartition("::")
    is_archive = re.fullmatch(r"(zip|tar)://[^:]*", head)  # Then the tail is its local path.
    if colons and "://" not in tail and not is_archive and not os.path.exists(path):
        if options.key not in (None, tail):
            raise ValueError(f"{hide_secrets(path)} names one key, and key= another")
        path, options = head, replace(options, key=tail)
    place = locate(path)
    if not path or not is_there(place):
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), hide_secrets(path))
    return place, options


def name_columns(source: Source, given: Path | Iterable[Any], encoding: str | None) -> None:
    if isinstance(given, str | os.PathLike):
        names, notes = read_lines(file := locate(given), encoding)
        origin, notes = str(file), [f"The column names are from {file.name}.", *notes]
    elif isinstance(given, Mapping | Set):
        raise TypeError(
            "column_names must be in the columns' order, and a dict or a set is not. For a "
            "vectorizer, give its get_feature_names_out()"
        )
    else:
        origin, names, notes = "column_names", list(map(str, given)), []
    n_rows, n_columns = source.shape
    if len(names) != n_columns:
        hint = f". It has {n_rows:,} rows: add or drop transpose=True" * (len(names) == n_rows)
        raise ValueError(
            f"{origin} lists {len(names):,} names, and the data has {n_columns:,} columns{hint}"
        )
    source.column_names, source.notes = names, [*source.notes, *notes]

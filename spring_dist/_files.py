"""Files that are either whole or absent, and arrays in them without pickle."""

import json
import os
import secrets
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from ._types import Array


@contextmanager
def replace_file(path: Path) -> Iterator[IO[bytes]]:
    """A file to write, which takes the place of `path` only once it is complete and on disk."""
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_arrays(path: Path, arrays: Mapping[str, Array]) -> None:
    """An .npz file. Names may be any text, so they are listed in it and do not name its members."""
    names = np.array(json.dumps(list(arrays)))
    with replace_file(path) as file:
        np.savez(file, *arrays.values(), names=names)


def read_arrays(path: Path, is_wanted: Callable[[str], bool] = bool) -> dict[str, Array]:
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            names = json.loads(str(archive["names"]))
            return {name: archive[f"arr_{i}"] for i, name in enumerate(names) if is_wanted(name)}
    except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, EOFError) as error:
        raise ValueError(
            f"{path} is damaged, or was not written by spring_dist ({error})"
        ) from error

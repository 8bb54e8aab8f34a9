"""Files that are either whole or absent, and arrays in them without pickle."""

import json
import os
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from ._paths import AnyPath, Url, draft_of, refuse_web
from ._types import Array


@contextmanager
def replace_file(path: AnyPath) -> Iterator[IO[bytes]]:
    """A file to write, which takes the place of `path` only once it is complete and on disk."""
    if isinstance(path, Url):
        refuse_web(path)
        with tempfile.TemporaryDirectory() as folder:
            with Path(folder, "draft").open("wb") as file:
                yield file
            path.upload(Path(folder, "draft"))
        return
    with draft_of(path) as draft:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)


def write_arrays(path: AnyPath, arrays: Mapping[str, Array]) -> None:
    """An .npz file. Names may be any text, so they are listed in it and do not name its members."""
    names = np.array(json.dumps(list(arrays)))
    with replace_file(path) as file:
        np.savez(file, *arrays.values(), names=names)


def read_arrays(path: AnyPath, is_wanted: Callable[[str], bool] = bool) -> dict[str, Array]:
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            names = json.loads(str(archive["names"]))
            return {name: archive[f"arr_{i}"] for i, name in enumerate(names) if is_wanted(name)}
    except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, EOFError) as error:
        raise ValueError(
            f"{path} is damaged, or was not written by spring_dist ({error})"
        ) from error

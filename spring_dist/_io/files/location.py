"""Listing and unpacking files, on a disk or in a store alike."""

import bz2
import glob
import gzip
import lzma
import os
import posixpath
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from ..._paths import AnyPath, Url

_PACKERS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh[1-9]1AY": bz2, rb"\xfd7zXZ\0": lzma}


def format_suffix(file: AnyPath) -> str:
    """In lower case, and without that of a compressor."""
    return posixpath.splitext(re.sub(r"\.(gz|bz2|xz)$", "", file.name.lower()))[1]


def file_size(file: AnyPath) -> int:
    """0 where a web server does not tell."""
    return (file.info()["size"] or 0) if isinstance(file, Url) else file.stat().st_size


def count_files(folder: AnyPath) -> int:
    if isinstance(folder, Url):
        return len(folder.files())
    return sum(len(files) for _, _, files in os.walk(folder))


def children(folder: AnyPath) -> list[AnyPath]:
    return _visible(folder.iterdir())


def matches(pattern: AnyPath) -> list[AnyPath]:
    if isinstance(pattern, Url):
        return _visible(pattern.matches())
    return _visible(map(Path, glob.glob(str(pattern), recursive=True)))


def _visible(paths: Iterable[AnyPath]) -> list[AnyPath]:
    """With part-2 before part-10, and without the likes of .DS_Store and _SUCCESS."""
    return [path for path in sorted(paths, key=_natural) if not re.match(r"\.|_[^.=]*$", path.name)]


def _natural(path: AnyPath) -> list[Any]:
    pieces = re.split(r"([0-9]+)", text := path.as_posix())
    return [[int(piece) if place % 2 else piece for place, piece in enumerate(pieces)], text]


def packer_of(file: AnyPath) -> Any:
    """The module that compressed it, going by its first bytes and not its name, or None."""
    with _open_in_order(file) as stream:
        head = stream.read(8)
    return next((module for magic, module in _PACKERS.items() if re.match(magic, head)), None)


@contextmanager
def unpacked(file: AnyPath) -> Iterator[IO[bytes]]:
    packer = packer_of(file)
    with _open_in_order(file) as stream, packer.open(stream) if packer else stream as content:
        yield content


def _open_in_order(file: AnyPath) -> IO[bytes]:
    return file.open("rb", in_order=True) if isinstance(file, Url) else file.open("rb")

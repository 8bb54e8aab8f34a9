"""Where a file lies: on this machine's disks, or wherever fsspec reaches."""

import bz2
import glob
import gzip
import io
import lzma
import os
import posixpath
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import IO, Any
from urllib.parse import quote

from ..._extras import require

_PACKERS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh[1-9]1AY": bz2, rb"\xfd7zXZ\0": lzma}
_UNESCAPED = "%/:?&=+,;@!$'()*[]"


@dataclass(frozen=True)
class Location:
    path: str
    """Absolute, since a worker has a working folder of its own."""

    filesystem: Any = None
    """fsspec's, or None for a local file."""

    query: str = field(default="", repr=False)
    """That of a web address, with its question mark. It may hold a signature, and is not shown."""

    @classmethod
    def of(cls, path: str | os.PathLike[str]) -> "Location":
        text = os.fspath(path)
        if "://" not in text:
            return cls(os.path.abspath(os.path.expanduser(text)))
        fsspec = require("fsspec", "io")
        if signed := re.fullmatch(r"(https?://[^?]+)(\?.*)", text):
            # A signature holds only for the address as it was spelled, escapes and all.
            path, query = (quote(piece, _UNESCAPED) for piece in signed.groups())
            return cls(path, fsspec.filesystem("http", encoded=True), query)
        filesystem, inner = fsspec.core.url_to_fs(text)
        return cls(inner, None if getattr(filesystem, "protocol", "")[0] == "file" else filesystem)

    def __str__(self) -> str:
        return self.filesystem.unstrip_protocol(self.path) if self.filesystem else self.path

    @property
    def name(self) -> str:
        return posixpath.basename(self.path.rstrip("/"))

    @property
    def suffix(self) -> str:
        """In lower case, and without that of a compressor."""
        return posixpath.splitext(re.sub(r"\.(gz|bz2|xz)$", "", self.name.lower()))[1]

    @property
    def address(self) -> str:
        """What its filesystem finds it by."""
        return self.path + self.query

    @property
    def is_on_web(self) -> bool:
        """Then a folder may not be listed, nor even be said to exist."""
        return self.path.startswith(("http://", "https://"))

    def child(self, name: str) -> "Location":
        return replace(self, path=posixpath.join(self.path, name))

    def sibling(self, name: str) -> "Location":
        return replace(self, path=posixpath.join(posixpath.dirname(self.path), name))

    def unzipped(self) -> "Location":
        """The top of a zip archive, as a folder."""
        outer = {}
        if self.filesystem:
            protocol = self.filesystem.unstrip_protocol(self.path).partition("://")[0]
            outer = {"target_protocol": protocol, "target_options": self.filesystem.storage_options}
        return Location("", require("fsspec", "io").filesystem("zip", fo=self.address, **outer))

    def exists(self) -> bool:
        return (self.filesystem or os.path).exists(self.address)

    def is_folder(self) -> bool:
        return not self.query and (self.filesystem or os.path).isdir(self.path)

    def is_stream(self) -> bool:
        """A pipe or a device, which can be neither rewound nor opened by a worker."""
        return not self.filesystem and not (os.path.isfile(self.path) or self.is_folder())

    def size(self) -> int:
        return (self.filesystem.size if self.filesystem else os.path.getsize)(self.address)

    def children(self) -> list["Location"]:
        if self.filesystem:
            return self._visible(self.filesystem.ls(self.path, detail=False))
        return self._visible([self.child(name).path for name in os.listdir(self.path)])

    def count_files(self) -> int:
        walk = (self.filesystem or os).walk(self.path)
        return sum(len(files) for _, _, files in walk)

    def matches(self) -> list["Location"]:
        """The files that the path finds as a pattern."""
        if self.query:
            return []
        if self.filesystem:
            return self._visible(self.filesystem.glob(self.path))
        return self._visible(glob.glob(self.path, recursive=True))

    def _visible(self, paths: list[str]) -> list["Location"]:
        """With part-2 before part-10, and without the likes of .DS_Store and _SUCCESS."""
        found = [Location(path, self.filesystem) for path in sorted(paths, key=_natural)]
        return [f for f in found if not re.match(r"\.|_[^.]*$", f.name) and f != self]

    def open(self) -> IO[bytes]:
        return (self.filesystem.open if self.filesystem else open)(self.address, "rb")

    def _open_in_order(self) -> IO[bytes]:
        """For a reader that does not seek, since not every web server serves ranges."""
        if not self.is_on_web:
            return self.open()
        return io.BufferedReader(self.filesystem.open(self.address, "rb", block_size=0))

    def packer(self) -> Any:
        """The module that compressed it, going by its first bytes and not its name, or None."""
        with self._open_in_order() as file:
            head = file.read(8)
        return next((module for magic, module in _PACKERS.items() if re.match(magic, head)), None)

    @contextmanager
    def unpacked(self) -> Iterator[IO[bytes]]:
        packer = self.packer()
        with self._open_in_order() as file, packer.open(file) if packer else file as content:
            yield content


def _natural(path: str) -> list[Any]:
    pieces = re.split(r"([0-9]+)", path)
    return [[int(piece) if place % 2 else piece for place, piece in enumerate(pieces)], path]

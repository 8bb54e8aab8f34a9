"""Where results go: a `Path` on a disk, or a `Url` in a store that fsspec reaches."""

import io
import os
import posixpath
import re
import secrets
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Literal

from ._extras import require


@dataclass(frozen=True)
class Url:
    """With those of `Path`'s methods that stores can offer. Whatever fails is an `OSError`."""

    filesystem: Any
    path: str
    text: str
    """As it was given, since `path` leaves the protocol and the server out."""

    def __str__(self) -> str:
        return self.text

    def __truediv__(self, name: str) -> "Url":
        return Url(self.filesystem, *(posixpath.join(p, name) for p in (self.path, self.text)))

    @property
    def name(self) -> str:
        return posixpath.basename(self.path)

    @property
    def stem(self) -> str:
        return posixpath.splitext(self.name)[0]

    @property
    def suffix(self) -> str:
        return posixpath.splitext(self.name)[1]

    @property
    def parent(self) -> "Url":
        text = _trimmed(self.text.removesuffix(self.name))
        return Url(self.filesystem, posixpath.dirname(self.path), text)

    @property
    def _has_folders(self) -> bool:
        """As on SFTP or HDFS. In an object store a path starts with its bucket."""
        return self.path.startswith("/")

    def _ask(self, method: str, *arguments: Any, **options: Any) -> Any:
        try:
            self.filesystem.invalidate_cache()  # Other processes write there too.
            return getattr(self.filesystem, method)(*arguments, **options)
        except Exception as error:  # Each store's client has errors of its own.
            kind = FileNotFoundError if isinstance(error, FileNotFoundError) else OSError
            cause = f"{error} ({type(error).__name__})"
            raise kind(f"{self}: {cause}") from error

    def absolute(self) -> "Url":
        return self

    def exists(self) -> bool:
        return self._ask("exists", self.path)

    def is_dir(self) -> bool:
        return self._ask("isdir", self.path)

    def iterdir(self) -> list["Url"]:
        paths = self._ask("ls", self.path, detail=False) if self.exists() else []
        return [self / posixpath.basename(path.rstrip("/")) for path in paths]

    def rglob(self, name: str) -> list["Url"]:
        found = (self / posixpath.relpath(p, self.path) for p in self._ask("find", self.path))
        return [file for file in found if file.name == name]

    def mkdir(self, parents: bool = True, exist_ok: bool = True) -> None:
        if self._has_folders:  # Elsewhere this would create a bucket whose name was mistyped.
            self._ask("makedirs", self.path, exist_ok=True)

    def open(self, mode: Literal["rb"]) -> IO[bytes]:
        file = self._ask("open", self.path, mode)
        # memory:// gives all its readers the same object, with one position.
        return io.BytesIO(file.getvalue()) if isinstance(file, io.BytesIO) else file

    def read_bytes(self) -> bytes:
        return self._ask("cat_file", self.path)

    def write_bytes(self, content: bytes) -> None:
        self._ask("pipe_file", self.path, content)

    def upload(self, source: Path) -> None:
        """The file appears whole or not at all."""
        if not self._has_folders:
            self._ask("put_file", str(source), self.path)
            return
        self.parent.mkdir()
        with draft_of(self) as draft:
            self._ask("put_file", str(source), draft.path)
            draft.replace(self)

    def merge(self, parts: Sequence["Url"]) -> None:
        """Have the store join `parts` into this file. Not all can."""
        self._ask("merge", self.path, [part.path for part in parts])

    def replace(self, target: "Url") -> None:
        # `mv` would take brackets in a name for a pattern.
        self._ask("cp_file", self.path, target.path)
        self.unlink()

    def unlink(self) -> None:
        self._ask("rm_file", self.path)

    def remove_tree(self) -> None:
        for path in self._ask("find", self.path):
            self._ask("rm_file", path)
        if self._has_folders and self.exists():
            self._ask("rm", self.path, recursive=True)


AnyPath = Path | Url


def as_path(given: str | os.PathLike[str] | Url) -> AnyPath:
    if isinstance(given, Url):
        return given
    text = os.fspath(given)
    if not re.match(r"[\w+.:-]{2,}://", text):
        if re.match(r"[a-z][a-z0-9+]+:/", text):
            raise ValueError(
                f"{text} looks like a URL that has lost a slash, as it does in a Path: give the "
                "URL as text, or a local folder of that name by its absolute path"
            )
        return Path(text)
    if re.search(r"::\w+://|^\w+::|^(zip|tar)://", text):
        raise ValueError(f"cannot use {text}: give a store's own URL, with no cache or archive")
    try:
        filesystem, path = require("fsspec", "io").core.url_to_fs(text)
    except (ImportError, ValueError) as error:
        kind = ImportError if isinstance(error, ImportError) else ValueError
        raise kind(f"cannot use {text}: {error}") from error
    if "file" in filesystem.protocol[:1]:
        return Path(path)
    return Url(filesystem, path.rstrip("/") or path, _trimmed(text))


def _trimmed(url: str) -> str:
    return re.sub(r"(?<=[^:/])/+$", "", url)


def remove(path: AnyPath) -> None:
    """Delete a file or a folder, as far as that is possible."""
    with suppress(OSError):
        if isinstance(path, Url):
            path.remove_tree()
        elif path.is_dir():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink()


@contextmanager
def draft_of(path: Any) -> Iterator[Any]:
    """A hidden name beside `path`, of the same kind. What is left under it is deleted."""
    draft = path.parent / f".{path.name}.{secrets.token_hex(4)}.partial"
    try:
        yield draft
    finally:
        remove(draft)


@contextmanager
def probe(folder: AnyPath) -> Iterator[AnyPath]:
    """An empty file in `folder`, which shows that it can be written to."""
    refuse_web(folder)
    with draft_of(folder / "probe") as marker:
        try:
            marker.write_bytes(b"")
        except OSError as error:
            raise OSError(f"cannot write to {folder}: {error.strerror or error}") from error
        yield marker


def refuse_web(path: AnyPath) -> None:
    """fsspec would post the file to a web server, which may answer that all is well."""
    if str(path).startswith(("http://", "https://")):
        raise OSError(f"cannot write to {path}: a web address can only be read")


def check_writable(folder: AnyPath) -> None:
    """Make `folder`, and raise now if no file can be written to it."""
    folder.mkdir(parents=True, exist_ok=True)
    with probe(folder):
        pass

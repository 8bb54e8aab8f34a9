"""A file in a store, through fsspec."""

import errno
import io
import os
import posixpath
import re
import secrets
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import IO, Any, Literal
from urllib.parse import quote, urlsplit

from .._extras import require
from .download import Download
from .hiding import hide_secrets, hiding_secrets

_UNESCAPED = "%/:?&=+,;@!$'()*[]"
_SMALL_ON_WEB = 5 << 20  # Fetched whole, since not every web server serves ranges.
_ONE_CONNECTION = {"sftp", "ftp"}  # Their clients hang if two threads use them at once.
_TURN = threading.RLock()


@dataclass(frozen=True)
class Url:
    """With those of `Path`'s methods that stores can offer. Whatever fails is an `OSError`.

    universal-pathlib's `UPath` will not do: it prints a web address's secrets, leaves out an SFTP
    server's name, has no `replace`, and unlinks c1.npy when it is asked for c[1].npy.
    """

    filesystem: Any = field(repr=False)
    path: str = field(repr=False)
    text: str = field(repr=False, compare=False)
    """As it was given, with any password, since `path` leaves the protocol and the server out."""
    query: str = field(default="", repr=False)
    """That of a web address, with its question mark."""
    listed_as: str | None = field(default=None, repr=False, compare=False)
    """A listing tells files from folders, which saves a request for each."""
    content: bytes | None = field(default=None, repr=False, compare=False)
    """A copy, which stays in this process."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Url, (self.filesystem, self.path, self.text, self.query)

    @classmethod
    def of(cls, text: str) -> "Url":
        fsspec = require("fsspec", "io")
        if signed := re.fullmatch(r"(https?://[^?]+)(\?.*)", text):
            # A signature holds only for the address as it was spelled, escapes and all.
            path, query = (quote(piece, _UNESCAPED) for piece in signed.groups())
            return cls(fsspec.filesystem("http", encoded=True), path, signed[1], query)
        if ":***@" in hide_secrets(text) and not all(map(_has_plain_password, text.split("::"))):
            raise ValueError(f"cannot use {hide_secrets(text)}: a URL cannot hold that password")
        with hiding_secrets():
            try:
                filesystem, path = fsspec.core.url_to_fs(text)
            except Exception as error:  # Some connect at once.
                kinds = ImportError, ValueError, FileNotFoundError
                kind = next((kind for kind in kinds if isinstance(error, kind)), OSError)
                raise kind(f"cannot use {text}: {error}") from error
        return cls(filesystem, path.rstrip("/") or path, re.sub(r"(?<=[^:/])/+$", "", text))

    def __str__(self) -> str:
        return hide_secrets(self.text)

    def __repr__(self) -> str:
        return f"Url({str(self)!r})"

    def _at(self, path: str, listed_as: str | None = None) -> "Url":
        shared = len(os.path.commonprefix([self.path, path]))  # noqa: RUF071
        text = self.text.removesuffix(self.path[shared:]) + path[shared:]
        return Url(self.filesystem, path, text, self.query, listed_as)

    def __truediv__(self, name: str) -> "Url":
        return self._at(posixpath.join(self.path, name)) if name else self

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
        return self._at(posixpath.dirname(self.path))

    def absolute(self) -> "Url":
        return self

    def as_posix(self) -> str:
        return self.path

    @property
    def protocol(self) -> str:
        names = self.filesystem.protocol
        return names if isinstance(names, str) else names[0]

    @property
    def has_folders(self) -> bool:
        """As on SFTP or HDFS. In an object store a path starts with its bucket."""
        return self.path.startswith("/")

    @contextmanager
    def _guard(self, passed: tuple[type[Exception], ...] = ()) -> Iterator[None]:
        with hiding_secrets(), _TURN if self.protocol in _ONE_CONNECTION else nullcontext():
            try:
                yield
            except passed:
                raise
            except Exception as error:  # Each store's client has errors of its own.
                number = errno.ENOENT if isinstance(error, FileNotFoundError) else errno.EIO
                number = errno.EACCES if isinstance(error, PermissionError) else number
                raise OSError(number, f"{error} ({type(error).__name__})", str(self)) from error

    def _ask(self, method: str, *arguments: Any, **options: Any) -> Any:
        with self._guard():
            if self.protocol == "sftp" and self.filesystem.ftp.sock.closed:
                self.filesystem._connect()  # Servers hang up on a client that idles, as a fit does.
            self.filesystem.invalidate_cache()  # Other processes write there too.
            return getattr(self.filesystem, method)(*arguments, **options)

    def exists(self) -> bool:
        return bool(self.listed_as) or self._ask("exists", self.path + self.query)

    def is_dir(self) -> bool:
        if self.listed_as in ("file", "directory"):
            return self.listed_as == "directory"
        return not self.query and self._ask("isdir", self.path)

    def info(self) -> dict[str, Any]:
        """Its size, and what else the store knows."""
        return self._ask("info", self.path + self.query)

    def iterdir(self) -> list["Url"]:
        return self._listed(self._ask("ls", self.path, detail=True) if self.exists() else [])

    def matches(self) -> list["Url"]:
        """What its path finds as a pattern."""
        return self._listed(
            [] if self.query else self._ask("glob", self.path, detail=True).values()
        )

    def files(self) -> list["Url"]:
        """All that lie below it."""
        return self._listed(self._ask("find", self.path, detail=True).values())

    def infos_below(self) -> list[dict[str, Any]]:
        """The `info` of all its `files`, from one listing."""
        return list(self._ask("find", self.path, detail=True).values())

    def rglob(self, name: str) -> list["Url"]:
        return [file for file in self.files() if file.name == name]

    def _listed(self, entries: Any) -> list["Url"]:
        found = (self._at(entry["name"].rstrip("/"), entry["type"]) for entry in entries)
        return [url for url in found if url != self]

    def open(self, mode: Literal["rb"], buffering: int = -1, in_order: bool = False) -> IO[bytes]:
        """A reader that does not seek should say `in_order`, which any web server can serve."""
        if self.content is not None:
            return io.BytesIO(self.content)
        options = {"block_size": 0} if in_order and self.protocol == "http" else {}
        file = self._ask("open", self.path + self.query, mode, cache_type="none", **options)
        if isinstance(file, io.BytesIO):  # memory:// gives all its readers one, with one position.
            return io.BytesIO(file.getvalue())
        if self.protocol == "http" and not in_order and (file.size or 0) <= _SMALL_ON_WEB:
            file.close()
            return io.BytesIO(self.read_bytes())
        # A server that has no ranges says so with a ValueError, and then its file is read in order.
        raw: Any = Download(file, partial(self._guard, (ValueError,)))
        return io.BufferedReader(raw) if buffering else raw

    def read_bytes(self) -> bytes:
        return self._ask("cat_file", self.path + self.query)

    def mapper(self) -> Any:
        """fsspec's view of a folder as a mapping, for a library that reads it on many threads."""
        if self.protocol not in _ONE_CONNECTION:
            return self.filesystem.get_mapper(self.path)
        in_turn = require("fsspec", "io").AbstractFileSystem(skip_instance_cache=True)
        for method in ("cat_file", "info", "ls"):
            setattr(in_turn, method, partial(self._ask, method))
        return in_turn.get_mapper(self.path)

    def fetched(self) -> "Url":
        """The same file, which `open` then reads from memory."""
        return replace(self, content=self.read_bytes())

    def mkdir(self, parents: bool = True, exist_ok: bool = True) -> None:
        if self.has_folders:  # Elsewhere this would create a bucket whose name was mistyped.
            try:
                self._ask("makedirs", self.path, exist_ok=True)
            except OSError:
                if not self.is_dir():  # Another worker may have made it just now.
                    raise

    def write_bytes(self, content: bytes) -> None:
        self._ask("pipe_file", self.path, content)

    def upload(self, source: Path) -> None:
        """The file appears whole or not at all."""
        if not self.has_folders:
            self._ask("put_file", str(source), self.path)
            return
        self.parent.mkdir()
        draft = hidden_beside(self)
        try:
            self._ask("put_file", str(source), draft.path)
            draft.replace(self)
        except BaseException:
            with suppress(OSError):
                draft.unlink()
            raise

    def merge(self, parts: Sequence["Url"]) -> None:
        """Have the store join `parts` into this file. Not all can."""
        self._ask("merge", self.path, [part.path for part in parts])

    def replace(self, target: "Url") -> None:
        if self.has_folders and "mv" in vars(type(self.filesystem)):  # It can rename.
            self._ask("mv", self.path, target.path)
        else:  # fsspec's common `mv` would take brackets in a name for a pattern.
            self._ask("cp_file", self.path, target.path)
            self.unlink()

    def unlink(self) -> None:
        self._ask("rm_file", self.path)

    def remove_tree(self) -> None:
        for path in self._ask("find", self.path):
            self._ask("rm_file", path)
        if self.has_folders and self.exists():
            for child in self.iterdir():
                child.remove_tree()
            self._ask("rmdir", self.path)


def hidden_beside(path: Any) -> Any:
    return path.parent / f".{path.name}.{secrets.token_hex(4)}.partial"


def _has_plain_password(url: str) -> bool:
    """Whether the parsers would see it as one. Their errors quote the pieces that they find."""
    with suppress(ValueError):
        parts = urlsplit(url)
        is_bucket = parts.scheme in ("s3", "s3a", "gs", "gcs")
        return ":***@" not in hide_secrets(url) or (parts.password is not None and not is_bucket)
    return False

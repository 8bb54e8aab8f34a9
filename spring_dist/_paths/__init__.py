"""Where files lie: at a `Path` on a disk, or at a `Url` in a store that fsspec reaches."""

import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from .hiding import hide_secrets
from .url import Url, hidden_beside

AnyPath = Path | Url


def locate(given: str | os.PathLike[str]) -> AnyPath:
    """The place of an input. It is absolute, since a worker has a working folder of its own."""
    if "://" not in (text := os.fspath(given)):
        return Path(os.path.abspath(os.path.expanduser(text)))
    url = Url.of(text)
    return Path(url.path) if url.protocol == "file" else url


def as_path(given: str | os.PathLike[str] | Url) -> AnyPath:
    """The place of a model, a checkpoint or results."""
    if isinstance(given, Url):
        return given
    text = os.fspath(given)
    if not re.match(r"[\w+.:-]{2,}://", text):
        if re.match(r"[a-z][a-z0-9+]+:/", text):
            raise ValueError(
                f"{hide_secrets(text)} looks like a URL that has lost a slash, as it does in a "
                "Path: give the URL as text, or a local folder of that name by its absolute path"
            )
        return Path(text)
    if re.search(r"::\w+://|^\w+::|^(zip|tar)://", text):
        raise ValueError(
            f"cannot use {hide_secrets(text)}: give a store's own URL, with no cache or archive"
        )
    return locate(text)


def in_full(path: AnyPath) -> str:
    """The text that leads to it. Unlike `str(path)`, it may hold secrets, and is not for show."""
    return path.text + path.query if isinstance(path, Url) else str(path)


def is_on_web(path: AnyPath) -> bool:
    """Then a folder may not be listed, nor even be said to exist."""
    return isinstance(path, Url) and path.protocol == "http"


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
    draft = hidden_beside(path)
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
            if isinstance(marker, Url) and marker.has_folders:  # There, files arrive by a rename.
                with draft_of(marker) as other:
                    other.write_bytes(b"")
                    other.replace(marker)
        except OSError as error:
            raise OSError(f"cannot write to {folder}: {error.strerror or error}") from error
        yield marker


def refuse_web(path: AnyPath) -> None:
    """fsspec would post the file to a web server, which may answer that all is well."""
    if is_on_web(path):
        raise OSError(f"cannot write to {path}: a web address can only be read")


def check_writable(folder: AnyPath) -> None:
    """Make `folder`, and raise now if no file can be written to it."""
    folder.mkdir(parents=True, exist_ok=True)
    with probe(folder):
        pass

"""The folder of results, which changes only once all the new ones are written."""

import json
import os
import secrets
import shutil
from abc import ABC, abstractmethod
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, Generic, TypeVar

from .._paths import Url, hide_secrets

RECORD = "result.json"

_Path = TypeVar("_Path", Path, Url)


class Results(ABC, Generic[_Path]):
    """Write the `names` into `draft`, then `publish`. Other files in `path` are left alone."""

    def __init__(self, path: _Path, names: Iterable[str], home: Path) -> None:
        self.path: _Path = path
        self.draft = home / f".spring-dist-{secrets.token_hex(4)}.partial"
        self._names = {RECORD, *names}

    def old_record(self) -> dict[str, Any]:
        with suppress(OSError, ValueError):
            record = json.loads((self.path / RECORD).read_bytes())
            if isinstance(record, dict) and "format_version" in record:
                return record
        return {}

    def old_results(self) -> list[_Path]:
        """What `publish` would replace, with the record first."""
        if not self.path.is_dir():
            return []
        names = [*self._names, *self.old_record().get("files", [])]
        return sorted((p for p in self.path.iterdir() if p.name in names), key=_record_first)

    def new_results(self) -> list[Path]:
        """With the record last."""
        return sorted(self.draft.iterdir(), key=_record_first, reverse=True)

    def open(self, may_replace: bool, inputs: Iterable[object]) -> None:
        """Raise now whatever can be known to stop the results from being written."""
        self._may_replace = may_replace
        old, sources = self.old_results(), {resolved(path) for path in inputs}
        for path in old:
            if path.is_dir():
                raise IsADirectoryError(f"{path} is a folder: choose another --out")
            if resolved(path) in sources:
                raise FileExistsError(f"{path} is an input of this run: choose another --out")
        if old and not may_replace:
            raise FileExistsError(
                f"{self.path} already holds results ({old[0].name}): "
                "choose another --out, or pass --overwrite"
            )
        try:
            self.draft.mkdir()
        except OSError as error:
            raise OSError(f"cannot write to {self.path}: {error.strerror}") from error

    @abstractmethod
    def publish(self) -> None: ...

    def discard(self) -> None:
        shutil.rmtree(self.draft, ignore_errors=True)


class Folder(Results[Path]):
    def __init__(self, path: Path, names: Iterable[str]) -> None:
        if os.path.lexists(path) and not path.is_dir():
            raise NotADirectoryError(f"--out must be a folder, and {path} is not one")
        # On the same file system as the results, so that a rename moves it there.
        home = next(p for p in (path.resolve(), *path.resolve().parents) if p.exists())
        super().__init__(path, names, home)

    def publish(self) -> None:
        new = self.new_results()
        for path in new:
            with path.open("r+b") as file:
                os.fsync(file.fileno())
        if not self.path.exists():
            self.path.resolve().parent.mkdir(parents=True, exist_ok=True)
            with suppress(OSError):  # Another run may have made the folder just now.
                self.draft.rename(self.path)
                return
        old = self.old_results()
        if old and not self._may_replace:
            kept = self.draft.rename(self.path / self.draft.stem.lstrip("."))
            raise FileExistsError(f"another run wrote to {self.path} first, so see {kept}")
        # The record leaves first and arrives last: where it is, all its files are.
        aside = self.draft.with_suffix(".old")
        aside.mkdir()
        moves = [(p, aside / p.name) for p in old] + [(p, self.path / p.name) for p in new]
        done = []
        try:
            for source, target in moves:
                done.append((source, target))
                source.replace(target)
        except BaseException:
            for source, target in reversed(done):
                if not os.path.lexists(source):
                    target.replace(source)
            aside.rmdir()
            raise
        shutil.rmtree(aside, ignore_errors=True)


def resolved(path: object) -> str:
    """One text for each place, however it was reached."""
    return hide_secrets(str(path)) if "://" in str(path) else os.path.realpath(str(path))


def _record_first(path: Path | Url) -> tuple[bool, str]:
    return path.name != RECORD, path.name

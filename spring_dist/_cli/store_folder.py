"""A folder of results in an object store. They are drafted on a local disk, and then uploaded."""

import secrets
import tempfile
from collections.abc import Iterable
from pathlib import Path

from .._paths import Url, check_writable, draft_of
from .folder import RECORD, Results


class StoreFolder(Results[Url]):
    def __init__(self, path: Url, names: Iterable[str]) -> None:
        super().__init__(path, names, Path(tempfile.gettempdir()))

    def open(self, may_replace: bool, inputs: Iterable[object]) -> None:
        check_writable(self.path)
        if self.path.exists() and not self.path.is_dir():
            raise NotADirectoryError(f"--out must be a folder, and {self.path} is not one")
        super().open(may_replace, inputs)

    def publish(self) -> None:
        try:
            self._upload([path.name for path in self.new_results()])
        except OSError as error:
            kept = self.draft.rename(self.draft.with_name(f"spring-dist-{secrets.token_hex(4)}"))
            raise OSError(None, f"{error}. They are kept in {kept}") from error

    def _upload(self, names: list[str]) -> None:
        # The old results are not touched until the store has all the new ones.
        with draft_of(self.path / "results") as staged:
            for name in names:
                (staged / name).upload(self.draft / name)
            old = self.old_results()
            if old and not self._may_replace:
                raise OSError("another run wrote there first")
            # The record leaves first and arrives last: where it is, all its files are.
            for path in old:
                if path.name == RECORD or path.name not in names:
                    path.unlink()
            for name in names:
                (staged / name).replace(self.path / name)

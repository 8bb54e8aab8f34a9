"""Folders of Parquet files with a log, which alone knows the files that are still in the table."""

import json
import posixpath
import re
from collections.abc import Iterator
from typing import Any
from urllib.parse import unquote

from ..._extras import require
from .location import Location
from .messages import Refusal

_DELTA_WAY = "read it with deltalake.DeltaTable, and save it as Parquet"


def current_files(folder: Location) -> set[str] | None:
    """The paths of a Delta table's files, or None if the folder is a plain one."""
    metadata = folder.child("metadata")
    is_iceberg = metadata.is_folder() and any(
        ".metadata.json" in f.name for f in metadata.children()
    )
    if is_iceberg or folder.child(".hoodie").is_folder():
        raise Refusal(
            f"it is {'an Iceberg' if is_iceberg else 'a Hudi'} table, whose files may hold rows "
            "that were deleted: export it as plain Parquet, or name its data folder"
        )
    return _replay(folder) if folder.child("_delta_log").is_folder() else None


def _replay(folder: Location) -> set[str]:
    added: dict[str, Any] = {}
    settings: dict[str, str] = {}
    for action in _actions(folder.child("_delta_log")):
        if action.get("add"):
            added[action["add"]["path"]] = action["add"].get("deletionVector")
        elif action.get("remove"):
            # A file that is added again with more rows struck out is another entry of the log.
            if added.get(path := action["remove"]["path"]) == action["remove"].get(
                "deletionVector"
            ):
                added.pop(path, None)
        elif action.get("metaData"):
            settings = dict(action["metaData"].get("configuration") or {})
        elif action.get("sidecar"):
            raise Refusal(f"it is a Delta table with a checkpoint in sidecar files: {_DELTA_WAY}")
    if any(added.values()) or settings.get("delta.columnMapping.mode", "none") != "none":
        raise Refusal(f"it is a Delta table with deletion vectors or mapped columns: {_DELTA_WAY}")
    return {posixpath.join(folder.path, unquote(path)) for path in added}


def _actions(log: Location) -> Iterator[dict[str, Any]]:
    """Those of the last checkpoint, and then of each later commit."""
    files = log.children()
    commits = {int(f.name[:-5]): f for f in files if re.fullmatch(r"\d+\.json", f.name)}
    saved = {
        int(f.name[:-19]): f for f in files if re.fullmatch(r"\d+\.checkpoint\.parquet", f.name)
    }
    last = max(saved, default=-1)
    later = range(last + 1, max(commits, default=0) + 1)
    if not all(version in commits for version in later):
        raise Refusal(f"it is a Delta table whose log has a gap: {_DELTA_WAY}")
    if saved:
        with saved[last].open() as stream:
            yield from require("pyarrow.parquet", "io").ParquetFile(stream).read().to_pylist()
    for version in later:
        with commits[version].open() as stream:
            yield from map(json.loads, filter(bytes.strip, stream))

"""Folders of Parquet files with a log, which alone knows the files that are still in the table."""

import re
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from urllib.parse import unquote

from ..._extras import require
from ..._paths import AnyPath
from .location import children
from .messages import Refusal


def current_files(found: list[AnyPath], named: AnyPath | None) -> tuple[list[AnyPath], list[str]]:
    """Those of `found` that no table has removed, and a note. They lie in `named`, or match a
    pattern. That may be a table, a part of one, or a folder of several."""

    @cache
    def table_of(folder: AnyPath) -> AnyPath | None:
        if not folder.name:
            return None
        if _is_folder(folder / "_delta_log"):
            return folder
        if _is_folder(folder / ".hoodie") or (_is_within(folder, named) and _is_iceberg(folder)):
            raise Refusal(
                f"{folder.name} is an Iceberg or Hudi table, whose files may hold rows that were "
                "deleted: export it as plain Parquet"
            )
        return table_of(folder.parent)

    tables = {table_of(file.parent) for file in found}
    current = {file for table in tables if table for file in _listed(table)}
    kept = [file for file in found if file in current or not table_of(file.parent)]
    if tables <= {None}:
        return found, []
    wanted = {file for file in current if named and _is_within(file, named)}
    if lost := wanted - {*kept}:
        raise Refusal(
            f"its Delta log lists {len(wanted):,} files, and {len(wanted - lost):,} are there"
        )
    if not kept:
        raise Refusal("it is in a Delta table whose log lists none of those files")
    n_old = len(found) - len(kept)
    return kept, [f"Read a Delta table as its log has it, without {n_old:,} old files."]


def _is_folder(path: AnyPath) -> bool:
    with suppress(PermissionError):  # The folders above the data may be closed to us.
        return path.is_dir()
    return False


def _is_within(path: AnyPath, folder: AnyPath | None) -> bool:
    return folder is None or f"{path.as_posix()}/".startswith(f"{folder.as_posix().rstrip('/')}/")


def _is_iceberg(folder: AnyPath) -> bool:
    about = folder / "metadata"
    return _is_folder(about) and any(".metadata.json" in file.name for file in children(about))


def _listed(table: AnyPath) -> list[AnyPath]:
    deltalake = require("deltalake", "io")
    with tempfile.TemporaryDirectory() as copy:
        # From a store, fsspec brings the log, so that one set of credentials serves for all.
        home = table if isinstance(table, Path) else _copy_log(table, Path(copy))
        try:
            delta = deltalake.DeltaTable(home)
            files = require("pyarrow", "io").table(delta.get_add_actions())
            mapping = delta.metadata().configuration.get("delta.columnMapping.mode", "none")
        except deltalake.exceptions.DeltaError as error:
            cause = " ".join(str(error).split())
            raise Refusal(f"the log of the Delta table cannot be read ({cause})") from error
    struck = files["deletion_vector"].drop_null() if "deletion_vector" in files.schema.names else ()
    if len(struck) or mapping != "none":
        raise Refusal(
            "it is a Delta table with deletion vectors or mapped columns: read it with "
            "deltalake.DeltaTable, and pass that data or save it as Parquet"
        )
    return [table / unquote(path) for path in files["path"].to_pylist()]


def _copy_log(table: AnyPath, copy: Path) -> Path:
    """From its last checkpoint on. Names begin with their version, in 20 digits."""
    log = children(table / "_delta_log")
    saved = (file.name[:20] for file in log if re.fullmatch(r"\d+\.checkpoint\.parquet", file.name))
    first = max(saved, default="")
    files = {file.name: file for file in log if file.name >= first and not file.is_dir()}
    if (sidecars := table / "_delta_log" / "_sidecars").is_dir():
        files |= {f"_sidecars/{file.name}": file for file in children(sidecars)}
    (copy / "_delta_log" / "_sidecars").mkdir(parents=True)
    for name, file in files.items():
        (copy / "_delta_log" / name).write_bytes(file.read_bytes())
    return copy

"""AnnData in HDF5 or Zarr. Its own library would load the annotations of every cell."""

import re
from functools import partial
from typing import Any

from ..._extras import require
from ..._paths import locate
from ..source import Source
from .containers import set_names, texts
from .lazy import settled
from .messages import Refusal, listed, quoted, reading
from .options import Options
from .stores import Store, matrix_at


def is_anndata(root: Any) -> bool:
    return hasattr(root, "keys") and "obs" in root and "var" in root


def open_anndata(store: Store, root: Any, options: Options) -> Source:
    options.allow("AnnData", "key", "layer")
    if options.key is not None and options.layer is not None:
        raise Refusal("give key= or layer=, not both")
    # Before version 0.7, a dot stood for the slash.
    raw = next((prefix for prefix in ("raw/", "raw.") if f"{prefix}X" in root), None)
    layers = (
        {"X": "X"} if "X" in root and getattr(root["X"], "shape", ...) not in (None, ()) else {}
    )
    layers |= {"raw": f"{raw}X"} if raw else {}
    wanted = (options.key or options.layer or "X").strip("/")
    if "layers" in root:
        names = {*store.members(root["layers"], 0), *[wanted] * (wanted in root["layers"])}
        layers |= {name: f"layers/{name}" for name in sorted(names)}
    key = layers.get("raw" if wanted in ("raw/X", "raw.X") else wanted, wanted)
    if "mod" in root and not (layers or options.key):
        held = listed(f"mod/{name}/X" for name in store.members(root["mod"], 0))
        raise Refusal(f"it is MuData: choose one of {held} with key=")
    if key not in layers.values() and not (options.key and key in root):
        choice = f"layer= can be {listed(map(quoted, layers))}" if layers else "nor any layer"
        raise Refusal(f"it is AnnData with no {quoted(wanted)}; {choice}")
    source = matrix_at(store, root, key)
    frames = ["obs"] if key.startswith(("obsm/", "obsp/")) else []
    notes = [f"Read {quoted(key)} from AnnData."]
    if modality := re.fullmatch(r"(mod/[^/]+/)(X|layers/.+)", key):
        frames = [f"{modality[1]}obs", f"{modality[1]}var"]
    if key in layers.values():
        frames = ["obs", f"{raw}var" if key == f"{raw}X" else "var"]
        notes = [f"Read {quoted(key)} from AnnData, with cells as rows and genes as columns."]
    if others := [quoted(name) for name, other in layers.items() if other != key]:
        notes.append(f"layer= can also be {listed(others)}.")
    for axis, frame in enumerate(frames):
        set_names(source, axis, partial(_index, store, frame, source.shape[axis]))
    if frames:
        source.find_obs = partial(_obs, store, frames[0])
    source.notes = [*notes, *source.notes]
    return source


def open_backed(data: Any) -> Source:
    """The X of an object that leaves it in its file. The names in that file may be out of date."""
    is_writable = data.file.is_open and (held := data.file["/"].file).mode == "r+"
    if is_writable:
        held.flush()
    store = Store(locate(data.filename), is_zarr=False, is_locked=is_writable)
    with reading(store.file), store.open() as root:
        return settled(open_anndata(store, root, Options()))


def some_obs(obs: Any, column: str | None) -> Any:
    """`Source.find_obs`, from the whole frame."""
    return (obs if column is None else obs.filter([column])).reset_index(drop=True)


def _obs(store: Store, frame: str, column: str | None) -> Any:
    read = require("anndata.io", "io").read_elem
    with reading(store.file), store.open() as root:
        node = root[frame]
        if not hasattr(node, "keys"):  # Records, before version 0.7.
            return some_obs(_old_obs(store, root, frame), column)
        for key, member in store.members(node).items():
            if hasattr(member, "shape"):
                store.array(node, key)  # It refuses what is pickled.
        is_current = texts([node.attrs.get("encoding-version", "")]) == ["0.2.0"]
        if is_current and column in texts(node.attrs["column-order"]):
            return require("pandas", "io").DataFrame({column: read(node[column])})
        return some_obs(read(node), column)


def _old_obs(store: Store, root: Any, frame: str) -> Any:
    pandas, records = require("pandas", "io"), store.read(frame)
    obs = pandas.DataFrame(index=range(len(records)))
    for name in (records.dtype.names or ())[1:]:
        values = records[name]
        if (key := f"uns/{name}_categories") in root:
            obs[name] = pandas.Categorical.from_codes(values, store.texts(key))
        elif values.ndim == 1:
            obs[name] = values if values.dtype.kind in "biuf" else texts(values)
    return obs


def _index(store: Store, frame: str, length: int) -> list[str]:
    with store.open() as root:
        if hasattr(root[frame], "keys"):
            key = f"{frame}/{texts([root[frame].attrs['_index']])[0]}"
            if f"{key}/codes" in root:
                names = texts(store.read(f"{key}/categories")[store.read(f"{key}/codes")])
            else:
                names = store.texts(f"{key}/values" if hasattr(root[key], "keys") else key)
        else:
            records: Any = store.read(frame)
            names = texts(records[records.dtype.names[0]])
    if len(names) != length:
        raise Refusal(f"{quoted(frame)} has {len(names):,} names, and the matrix needs {length:,}")
    return names

"""loom and GCTX: HDF5 files with a matrix of expression, and its names at known places."""

from functools import partial
from typing import Any

from ..source import Source
from .containers import set_names
from .lazy import upright
from .messages import Refusal, listed, quoted
from .options import Options
from .stores import Dense, Store

_GENES = ("Gene", "var_names", "gene_names", "gene_name", "GeneName", "Name", "Accession")
_CELLS = ("CellID", "obs_names", "cell_names", "cell_id", "CellName", "Barcode")
_GCTX = "0/DATA/0/matrix"


def is_loom(root: Any) -> bool:
    return all(key in root for key in ("matrix", "row_attrs", "col_attrs"))


def is_gctx(root: Any) -> bool:
    return all(key in root for key in (_GCTX, "0/META/ROW/id", "0/META/COL/id"))


def open_loom(store: Store, root: Any, options: Options) -> Source | None:
    """None if the key is that of another array, such as an embedding."""
    options.allow("a loom file", "key", "layer")
    if options.key is not None and options.layer is not None:
        raise Refusal("give key= or layer=, not both")
    layers = {"matrix": "matrix"} | {name: f"layers/{name}" for name in root.get("layers", [])}
    wanted = (options.key or options.layer or "matrix").strip("/")
    if (key := layers.get(wanted, wanted)) not in layers.values():
        if options.key and key in root:
            return None
        raise Refusal(f"it has no {quoted(wanted)}; layer= can be {listed(map(quoted, layers))}")
    source = Dense(store, root, key)
    notes = list(source.notes)
    for axis, (group, usual) in enumerate([("row_attrs", _GENES), ("col_attrs", _CELLS)]):
        if found := [f"{group}/{name}" for name in usual if name in root[group]]:
            _name(source, store, root, axis, found[0])
            notes.append(
                f"The names of the {('genes', 'cells')[axis]} are from {quoted(found[0])}."
            )
    if others := [quoted(name) for name, other in layers.items() if other != key]:
        notes.append(f"layer= can also be {listed(others)}.")
    source.notes = notes
    return upright(source, f"{quoted(key)} of a loom file", "cells")


def open_gctx(store: Store, root: Any, options: Options) -> Source:
    """Its array has a row for each of what the format calls columns."""
    options.allow("a GCTX file", "key")
    source = Dense(store, root, _GCTX)
    for axis, key in enumerate(("0/META/COL/id", "0/META/ROW/id")):
        _name(source, store, root, axis, key)
    source.notes = ["Read as GCTX, with samples as rows and genes as columns.", *source.notes]
    return source


def _name(source: Source, store: Store, root: Any, axis: int, key: str) -> None:
    if root[key].shape != (source.shape[axis],):
        raise Refusal(f"{quoted(key)} does not have the {source.shape[axis]:,} names that it needs")
    set_names(source, axis, partial(store.texts, key))

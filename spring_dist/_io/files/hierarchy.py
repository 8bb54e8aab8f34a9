"""HDF5 and Zarr: which convention a file follows, and which of its arrays is the data."""

import posixpath
from typing import Any

from ..source import Source
from .annotated import is_anndata, open_anndata
from .containers import Entry, annotate, choose, kind_of
from .location import Location
from .messages import Refusal, quoted
from .options import Options
from .stores import Store, matrix_at, sparse_layout
from .tenx import groups_of_counts, open_hdf5_counts


def is_zarr(folder: Location) -> bool:
    return any(folder.child(name).exists() for name in ("zarr.json", ".zarray", ".zgroup"))


def open_hierarchy(file: Location, options: Options) -> Source:
    store = Store(file, file.is_folder())
    kind = "Zarr" if store.is_zarr else "HDF5"
    with store.open() as root:
        if is_anndata(root):
            return open_anndata(store, root, options)
        if not store.is_zarr and groups_of_counts(root):
            return open_hdf5_counts(store, root, options)
        options.allow(f"{kind} that is not AnnData", "key")
        entries = _entries(store, root)
        key = choose(entries, options.key and options.key.strip("/"))
        source = matrix_at(store, root, key)
    source.notes = [f"Read {quoted(key) if key else 'an array'} from {kind}.", *source.notes]
    beside = {k: e for k, e in entries.items() if posixpath.dirname(k) == posixpath.dirname(key)}
    return annotate(source, beside, store.read)


def nodes_of(store: Store, root: Any) -> dict[str, Any]:
    nodes = {"": root}
    if not store.is_zarr:
        root.visititems(nodes.__setitem__)
    elif hasattr(root, "members"):
        nodes |= sorted(root.members(max_depth=None), key=lambda member: member[0])
    return nodes


def _entries(store: Store, root: Any) -> dict[str, Entry]:
    entries = {}
    for key, node in nodes_of(store, root).items():
        if "pandas_type" in node.attrs:
            raise Refusal(
                "pandas wrote it, with its columns in separate blocks and pickled names: "
                "use pandas.read_hdf, or save it as Parquet"
            )
        if getattr(node, "shape", None) is not None:
            entries[key] = Entry(node.shape, kind_of(node.dtype))
        elif layout := sparse_layout(node):
            entries[key] = Entry(layout[0], "f")
    return entries

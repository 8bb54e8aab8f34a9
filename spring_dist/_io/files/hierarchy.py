"""HDF5 and Zarr: which convention a file follows, and which of its arrays is the data."""

import posixpath
from functools import partial
from typing import Any

from ..._extras import require
from ..._paths import AnyPath, Url, is_on_web
from ..labels import Grid
from ..source import Source
from .annotated import is_anndata, open_anndata
from .containers import Entry, annotate, choose, kind_of
from .cubes import feature_axis, on_grid, without
from .location import children
from .messages import Refusal, quoted
from .netcdf import auxiliaries, axis_keys, axis_names, coordinates
from .omics import is_gctx, is_loom, open_gctx, open_loom
from .options import Options
from .stores import Dense, Store, matrix_at, sparse_layout
from .tenx import groups_of_counts, open_hdf5_counts

# By their members.
_OTHER_CONVENTIONS = {
    "observation/matrix sample/matrix": "a BIOM table: use biom convert --to-tsv",
    "assays cell.names": "an h5Seurat file: convert it to .h5ad with SeuratDisk",
    "bins pixels indexes": "a Cooler file: write a long table with cooler dump",
}


def is_zarr(folder: AnyPath) -> bool:
    return any((folder / name).exists() for name in ("zarr.json", ".zarray", ".zgroup"))


def zipped_zarr(archive: AnyPath, head: bytes) -> AnyPath | None:
    """The store at the top of a zip archive, or in its only folder."""
    if not head.startswith(b"PK"):
        return None
    top = _unzipped(archive)
    folders = [child for child in children(top) if child.name != "__MACOSX"]
    return next(filter(is_zarr, [top, *folders[: len(folders) == 1]]), None)


def _unzipped(archive: AnyPath) -> Url:
    """The top of a zip archive, as a folder."""
    where: dict[str, Any] = {"fo": str(archive)}
    if isinstance(archive, Url):
        where = {"fo": archive.path + archive.query, "target_protocol": archive.protocol}
        where["target_options"] = archive.filesystem.storage_options
    return Url(require("fsspec", "io").filesystem("zip", **where), "", f"{archive}/")


def open_zarr(folder: AnyPath, options: Options) -> Source:
    return _open(Store(folder, is_zarr=True), options)


def open_hdf5(file: AnyPath, options: Options) -> Source:
    return _open(Store(file, is_zarr=False), options)


def _open(store: Store, options: Options) -> Source:
    kind = "Zarr" if store.is_zarr else "HDF5"
    with store.open() as root:
        if is_anndata(root):
            return open_anndata(store, root, options)
        if not store.is_zarr and groups_of_counts(root):
            return open_hdf5_counts(store, root, options)
        if not store.is_zarr and is_gctx(root) and options.key is None:
            return open_gctx(store, root, options)
        if not store.is_zarr and is_loom(root) and (loom := open_loom(store, root, options)):
            return loom
        if options.key is None:
            _check_convention(root)
        options.allow(f"{kind} that is not AnnData", "key", "features")
        wanted = options.key and options.key.strip("/")
        nodes = _nodes(store, root, wanted)
        entries, aside = _entries(nodes), auxiliaries(nodes) - {wanted}
        candidates = {k: entry for k, entry in entries.items() if k not in aside}
        if not wanted:  # A cube's file often has maps too, and a matrix's file may have a cube.
            is_cube_wanted = options.features is not None
            suited = [
                k for k, e in candidates.items() if (e.is_cube if is_cube_wanted else e.is_matrix)
            ]
            candidates = {k: candidates[k] for k in suited} or candidates
        key = choose(candidates, wanted, takes_cubes=True)
        if entries[key].is_cube or options.features is not None:
            source, axes = _open_cube(store, root, key, options.features)
        else:
            source, axes = matrix_at(store, root, key), axis_keys(nodes[key])
    source.notes = [f"Read {quoted(key) if key else 'an array'} from {kind}.", *source.notes]
    beside = {k: e for k, e in entries.items() if posixpath.dirname(k) == posixpath.dirname(key)}
    return annotate(source, beside, store.read, axes)


def _open_cube(store: Store, root: Any, key: str, features: Any) -> tuple[Source, list[str | None]]:
    """With the keys of its rows' and its columns' names."""
    array = root[key] if key else root
    if not hasattr(array, "shape"):
        raise Refusal("features= does not apply to a sparse matrix")
    dims, keys = axis_names(array), axis_keys(array)
    axis = feature_axis(array.shape, dims, features)
    grid = Grid(without(array.shape, axis))
    if dims:
        kept = without(dims, axis)
        grid = Grid(grid.shape, kept, partial(coordinates, store, key, kept))
    source = on_grid(Dense(store, root, key, axis), grid, dims[axis] if dims else axis)
    return source, [None, keys[axis] if keys else None]


def _check_convention(root: Any) -> None:
    for members, advice in _OTHER_CONVENTIONS.items():
        if hasattr(root, "keys") and all(member in root for member in members.split()):
            raise Refusal(f"it is {advice}")


def _nodes(store: Store, root: Any, wanted: str | None) -> dict[str, Any]:
    if hasattr(root, "shape"):
        return {"": root}
    members = store.members(root)
    if store.is_zarr and is_on_web(store.file) and not members:
        if not (wanted and wanted in root):
            raise Refusal("its server does not list its arrays: name one with key=")
        members = {wanted: root[wanted]}
    return {"": root} | members


def _entries(nodes: dict[str, Any]) -> dict[str, Entry]:
    entries = {}
    for key, node in nodes.items():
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

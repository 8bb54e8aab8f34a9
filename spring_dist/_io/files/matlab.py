"""MATLAB's files: versions 4 to 7 through SciPy, and 7.3, which is HDF5 with the axes reversed."""

import posixpath
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from ..._paths import AnyPath
from ..source import InMemory, Source, canonical
from .containers import Entry, annotate, choose, kind_of, texts
from .lazy import check_loadable
from .matlab_tags import check_tags
from .messages import check_matrix, quoted
from .options import Options
from .stores import Compressed, Dense, Store

_OPAQUE = scipy.io.matlab.MatlabOpaque, scipy.io.matlab.MatlabFunction
_NOT_NUMBERS = ("cell", "char", "struct", "object", "function", "opaque", "unknown")


def open_matlab(file: AnyPath, options: Options) -> Source:
    options.allow("a MATLAB file", "key")
    with file.open("rb") as stream:
        is_hdf5 = b"\x89HDF" in ((head := stream.read(516))[:4], head[512:])
    return (_open_hdf5 if is_hdf5 else _open_classic)(file, options.key)


def _open_classic(file: AnyPath, key: str | None) -> Source:
    with file.open("rb") as stream:
        check_tags(stream)
        stream.seek(0)
        listing = _listing(stream)
        entries = {name: Entry(shape, "f") for name, shape, kind in listing if name[:2] != "__"}
        small = [name for name, _, kind in listing if kind in _NOT_NUMBERS or name == "image_shape"]
        values: dict[str, Any] = {}
        for name, value in _load(stream, small).items():
            entries.pop(name, None)
            values |= dict(_flattened(name, value))
        entries |= {name: Entry(v.shape, kind_of(v.dtype)) for name, v in values.items()}
        key = choose(entries, key)
        if key not in values:
            is_sparse = any(name == key and kind == "sparse" for name, _, kind in listing)
            check_loadable(entries[key].shape, np.dtype(np.uint8), 0 if is_sparse else None)
            values |= _load(stream, [key])
    matrix = values[key]
    check_matrix(matrix.shape, matrix.dtype)
    if scipy.sparse.issparse(matrix):
        check_loadable(matrix.shape, matrix.dtype, matrix.nnz)
        matrix = canonical(matrix)  # SciPy would follow damaged indices to change their type.
    source = InMemory(matrix.astype(matrix.dtype.newbyteorder("="), copy=False))
    source.notes = [f"Read {quoted(key)} from a MATLAB file."]
    return annotate(source, entries, values.__getitem__)


def _listing(stream: Any) -> list[tuple[str, tuple[int, ...], str]]:
    try:
        return scipy.io.whosmat(stream)
    except TypeError:  # It fails on objects, such as strings and tables, which loadmat passes over.
        stream.seek(0)
        return [(name, (), "unknown") for name in scipy.io.loadmat(stream) if name[:2] != "__"]


def _load(stream: Any, names: list[str]) -> dict[str, Any]:
    stream.seek(0)
    loaded = scipy.io.loadmat(stream, variable_names=names) if names else {}
    return {name: loaded[name] for name in names if name in loaded}


def _flattened(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The fields of structures as `name.field`, and text as a vector of strings."""
    if not hasattr(value, "dtype") or isinstance(value, _OPAQUE):
        return
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _flattened(f"{name}.{field}", value.flat[0][field])
    elif value.dtype.kind == "U":
        yield name, np.char.rstrip(value)
    elif value.dtype.kind == "O" and all(_is_string(cell) for cell in value.flat):
        yield name, np.array(["".join(cell) for cell in value.flat], str)
    else:
        yield name, value


def _is_string(cell: Any) -> bool:
    return isinstance(cell, np.ndarray) and cell.dtype.kind == "U" and cell.ndim == 1


def _open_hdf5(file: AnyPath, key: str | None) -> Source:
    store = Store(file, is_zarr=False)
    with store.open() as root:
        nodes = {"": root} | {k: n for k, n in store.members(root).items() if k[0] != "#"}
        entries = {
            name.replace("/", "."): entry
            for name, node in nodes.items()
            if "MATLAB_sparse" not in nodes[posixpath.dirname(name)].attrs
            and (entry := _entry(node))
        }
        key = choose(entries, key)
        name, (n_rows, n_columns) = key.replace(".", "/"), entries[key].shape
        source: Source
        if hasattr(nodes[name], "shape"):
            source = Dense(store, root, name).turned()
        elif "data" in nodes[name]:
            source = Compressed(store, root, name, (n_rows, n_columns), False, ("data", "ir", "jc"))
        else:
            check_loadable((n_rows, n_columns), np.dtype(np.float64), 0)
            source = InMemory(scipy.sparse.csr_array((n_rows, n_columns)))
    source.notes = [f"Read {quoted(key)} from a MATLAB 7.3 file."]
    return annotate(source, entries, partial(_read_hdf5, store))


def _entry(node: Any) -> Entry | None:
    if "MATLAB_sparse" in node.attrs:
        return Entry((int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1), "f")
    if not hasattr(node, "shape") or "MATLAB_empty" in node.attrs:
        return None
    if _class(node) == "cell" and node.size == max(node.shape):
        is_text = _class(node.file[node[(0,) * node.ndim]]) == "char"
        return Entry((node.size,), "U" if is_text else "O")
    is_number = _class(node) != "char" and "MATLAB_object_decode" not in node.attrs
    return Entry(node.shape[::-1], node.dtype.kind if is_number else "O")


def _class(node: Any) -> str:
    return texts([node.attrs.get("MATLAB_class", "")])[0]


def _read_hdf5(store: Store, key: str) -> Any:
    with store.open() as root:
        node = root[key.replace(".", "/")]
        if _class(node) != "cell":
            return node[...]
        cells = (root[reference] for reference in node[...].flat)
        return ["" if "MATLAB_empty" in cell.attrs else _string(cell[...]) for cell in cells]


def _string(units: Any) -> str:
    return units.astype("<u2").tobytes().decode("utf-16-le", "replace")

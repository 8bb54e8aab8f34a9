"""The attributes with which netCDF and xarray pack numbers, mark gaps and name axes."""

import posixpath
from base64 import b64decode
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._extras import require
from ..._types import Array
from ..source import float_dtype
from .containers import texts

# netCDF's, for the cells that were never written. Bytes have none.
_DEFAULT_FILLS = {
    **dict.fromkeys(("f4", "f8"), 9.969209968386869e36),
    "i2": 1 - 2**15,
    "i4": 1 - 2**31,
    "i8": 2 - 2**63,
    "u2": 2**16 - 1,
    "u4": 2**32 - 1,
    "u8": 2**64 - 2,
}
_COORDINATE_ATTRIBUTES = "units calendar long_name standard_name axis scale_factor add_offset"


@dataclass(frozen=True)
class Packing:
    stored: np.dtype[Any]
    """Which is unsigned where an attribute says so."""
    scale: float
    offset: float
    fills: Array
    low: float
    high: float
    """The valid range of the stored numbers."""

    @property
    def is_scaled(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(np.float64) if self.is_scaled else float_dtype(self.stored)

    @property
    def note(self) -> str:
        scaling = f"multiplied by {self.scale:g}, {self.offset:g} is added, and " * self.is_scaled
        return f"As its attributes say, its values are {scaling}missing where they are marked so."

    def unpack(self, block: Array) -> Array:
        block = block.astype(self.stored, copy=False)
        values = block.astype(self.dtype)
        values[np.isin(block, self.fills) | (block < self.low) | (block > self.high)] = np.nan
        return values * self.scale + self.offset if self.is_scaled else values


def packing_of(array: Any) -> Packing | None:
    def numbers(name: str) -> list[Any]:
        found = np.ravel(array.attrs.get(name, []))
        return found.tolist() if found.dtype.kind in "iuf" else []

    declared = array.dtype.newbyteorder("=")
    is_unsigned = texts([array.attrs.get("_Unsigned", "")]) == ["true"] and declared.kind == "i"
    stored = np.dtype(f"u{declared.itemsize}") if is_unsigned else declared
    fills = numbers("_FillValue") + numbers("missing_value") + _own_fill(array)
    fills = [fill for fill in fills if fill == fill]
    scale, offset = [*numbers("scale_factor"), 1][0], [*numbers("add_offset"), 0][0]
    if is_unsigned:
        fills = [fill % 256**stored.itemsize for fill in fills]
    low, high = _valid_range(array.attrs, stored, scale, offset)
    if not (fills or is_unsigned) and (scale, offset, low, high) == (1, 0, -np.inf, np.inf):
        return None
    if stored.kind in "iu":  # Mixed with floats, integers of 64 bits would lose their last digits.
        limits = np.iinfo(stored)
        fills = [fill for fill in fills if limits.min <= fill <= limits.max and fill == int(fill)]
    return Packing(stored, scale, offset, np.array(fills, stored), low, high)


def _valid_range(
    attributes: Any, stored: np.dtype[Any], scale: float, offset: float
) -> tuple[float, float]:
    """In stored units. Its type tells its own: that of the stored numbers, as the conventions ask,
    or floats for physical values, as in many reanalyses. Any other is ignored, as in xarray."""
    ends = [np.ravel(attributes.get(name, [])) for name in ("valid_min", "valid_max")]
    both, limits = np.ravel(attributes.get("valid_range", [])), [-np.inf, np.inf]
    kinds = set()
    for side in (0, 1):
        if len(end := ends[side] if len(ends[side]) else both[side:]) and end.dtype.kind in "iuf":
            limits[side] = end[0].item()
            kinds.add((end.dtype.kind == "f", end.dtype.itemsize))
            if stored.kind == "u" and end.dtype.kind == "i" and side and limits[side] < 0:
                limits[side] %= 256**stored.itemsize
    if (scale, offset) == (1, 0) or kinds <= {(stored.kind == "f", stored.itemsize)}:
        return limits[0], limits[1]
    if stored.kind in "iu" and scale and all(is_float for is_float, _ in kinds):
        low, high = sorted((limit - offset) / scale for limit in limits)
        if low < np.iinfo(stored).max and high > np.iinfo(stored).min:
            return low - 0.5, high + 0.5  # Packing rounds.
    return -np.inf, np.inf


def _own_fill(array: Any) -> list[Any]:
    """The container's fill value, where it stands for the attribute."""
    if "_ARRAY_DIMENSIONS" in array.attrs:  # xarray, in Zarr 2.
        fill = array.metadata.fill_value if hasattr(array, "metadata") else None
        return [] if fill is None else [fill.item()]
    if isinstance(array.attrs.get("_FillValue"), str):  # xarray, in Zarr 3: a float's bytes.
        return np.frombuffer(b64decode(array.attrs["_FillValue"]), "<f8").tolist()
    default = _DEFAULT_FILLS.get(array.dtype.str[1:])
    is_default = "DIMENSION_LIST" in array.attrs and getattr(array, "fillvalue", 0) == default
    return [default] * bool(is_default)


def axis_keys(array: Any) -> list[str | None]:
    """For each axis, the name of the variable that holds its coordinates."""
    if "DIMENSION_LIST" in array.attrs:
        scales = [axis[0] if len(axis) else None for axis in array.dims]
        return [s.name.lstrip("/") if s is not None and _has_values(s) else None for s in scales]
    names = getattr(getattr(array, "metadata", None), "dimension_names", None)
    return list(names or array.attrs.get("_ARRAY_DIMENSIONS", []))


def axis_names(array: Any) -> list[str] | None:
    """Those of its dimensions, if all have one."""
    names = axis_keys(array)
    if "DIMENSION_LIST" in array.attrs:  # A dimension without coordinates has a scale too.
        names = [axis[0].name if len(axis) else None for axis in array.dims]
    return [posixpath.basename(name or "") for name in names] if names and all(names) else None


def coordinates(store: Any, key: str, dims: tuple[str, ...]) -> Any:
    """Those of that variable which lie along `dims`, with times decoded as xarray does."""
    found = {}
    with store.open() as root:
        array = root[key] if key else root
        others = texts([array.attrs.get("coordinates", "")])[0].split()
        for path in filter(None, [*axis_keys(array), *others] if key else ()):
            name = posixpath.basename(path)
            paths = [p for p in (posixpath.join(posixpath.dirname(key), name), path) if p in root]
            if not paths:
                continue
            node = store.array(root, paths[0])
            own = [name] if name in dims else axis_names(node) or []
            if len(own) == len(node.shape) and {*own} <= {*dims}:
                values = np.asarray(node[...])
                if values.dtype.kind in "SOT":
                    values = np.reshape(texts(values.ravel()), values.shape)
                kept = [n for n in _COORDINATE_ATTRIBUTES.split() if n in node.attrs]
                found[name] = own, values, {n: _plain(node.attrs[n]) for n in kept}
    xarray = require("xarray", "io")
    return xarray.decode_cf(xarray.Dataset(coords=found)).coords


def _plain(attribute: Any) -> Any:
    value = np.ravel(attribute)[0]
    return texts([value])[0] if isinstance(value, str | bytes) else value


def _has_values(scale: Any) -> bool:
    return "not a netCDF variable" not in texts([scale.attrs.get("NAME", "")])[0]


def auxiliaries(nodes: dict[str, Any]) -> set[str]:
    """The variables that only say where others' values are: cell bounds, and grids of latitudes."""
    mentions = (n.attrs.get(name, "") for n in nodes.values() for name in ("bounds", "coordinates"))
    return {name for text in texts(mentions) for name in text.split()}

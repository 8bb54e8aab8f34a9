"""The attributes with which netCDF and xarray pack numbers, mark gaps and name axes."""

from base64 import b64decode
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._types import Array
from ..source import float_dtype
from .containers import texts

# netCDF's, where a variable declares none.
_DEFAULT_FILLS = {"f": 9.969209968386869e36, "i2": -32767, "i4": -2147483647, "u2": 65535}


@dataclass(frozen=True)
class Packing:
    stored: np.dtype[Any]
    """Which is unsigned where an attribute says so."""
    scale: float
    offset: float
    fills: Array
    low: float
    high: float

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
    low, high = numbers("valid_range") or (-np.inf, np.inf)
    low, high = [*numbers("valid_min"), low][0], [*numbers("valid_max"), high][0]
    if is_unsigned:
        fills = [fill % 256**stored.itemsize for fill in fills]
        high = high % 256**stored.itemsize if high < 0 else high
    if not (fills or is_unsigned) and (scale, offset, low, high) == (1, 0, -np.inf, np.inf):
        return None
    marks = np.array(fills, stored if stored.kind == "f" else None)
    return Packing(stored, scale, offset, marks, low, high)


def _own_fill(array: Any) -> list[Any]:
    """The container's fill value, where it stands for the attribute."""
    if "_ARRAY_DIMENSIONS" in array.attrs:  # xarray, in Zarr 2.
        fill = array.metadata.fill_value if hasattr(array, "metadata") else None
        return [] if fill is None else [fill]
    if isinstance(array.attrs.get("_FillValue"), str):  # xarray, in Zarr 3: a float's bytes.
        return np.frombuffer(b64decode(array.attrs["_FillValue"]), "<f8").tolist()
    default = _DEFAULT_FILLS.get("f" if array.dtype.kind == "f" else array.dtype.str[1:])
    is_default = "DIMENSION_LIST" in array.attrs and getattr(array, "fillvalue", 0) == default
    return [default] * bool(is_default)


def axis_keys(array: Any) -> list[str | None]:
    """For each axis, the name of the variable that holds its coordinates."""
    if "DIMENSION_LIST" in array.attrs:
        scales = [axis[0] if len(axis) else None for axis in array.dims]
        return [s.name.lstrip("/") if s is not None and _has_values(s) else None for s in scales]
    names = getattr(getattr(array, "metadata", None), "dimension_names", None)
    return list(names or array.attrs.get("_ARRAY_DIMENSIONS", []))


def _has_values(scale: Any) -> bool:
    return "not a netCDF variable" not in texts([scale.attrs.get("NAME", "")])[0]


def auxiliaries(nodes: dict[str, Any]) -> set[str]:
    """The variables that only say where others' values are: cell bounds, and grids of latitudes."""
    mentions = (n.attrs.get(name, "") for n in nodes.values() for name in ("bounds", "coordinates"))
    return {name for text in texts(mentions) for name in text.split()}

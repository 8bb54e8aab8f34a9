"""What is known of the rows beside their names: their parts, their groups, or their grid."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._extras import require
from .._types import Array

FILE = "file"
"""What results call the part that a row came from."""
MISSING = "(missing)"
"""The name of the group of rows that have no label."""


class Parts(NamedTuple):
    """The files or objects of a collection. Part p has the rows from `bounds[p]` to the next."""

    names: list[str]
    """Short and distinct."""
    bounds: list[int]
    is_one_table: bool = False
    """Whether they are a folder's or a pattern's, and all have the same columns."""

    def of_rows(self, start: int, stop: int) -> Array:
        """For each of those rows, the number of its part."""
        lengths = np.diff(np.clip(self.bounds, start, stop))
        return np.repeat(np.arange(len(self.names), dtype=np.int32), lengths)


class Groups(NamedTuple):
    names: list[str]
    of_rows: Array
    """For each row, its group's place in `names`."""


class Grid(NamedTuple):
    """The axes of a cube that hold its samples. The rows run over them in C order."""

    shape: tuple[int, ...]
    dims: tuple[Any, ...] | None = None
    """Their names, where the cube has them."""
    find_coordinates: Callable[[], Any] = dict
    """Gives those along these axes, as xarray takes them."""

    def maps(self, codes: Any) -> Any:
        """The codes in the cube's shape, with the components last. Named axes give an xarray."""
        rank = codes.shape[1]
        maps = codes.reshape(*self.shape, rank)
        if self.dims is None:
            return maps
        axis = "component" + "_" * ("component" in self.dims)
        coordinates = {**self.find_coordinates(), axis: np.arange(rank)}
        return require("xarray", "io").DataArray(maps, coordinates, (*self.dims, axis), "codes")

    def row_index(self) -> Any:
        """The rows' coordinates, as a pandas index."""
        import pandas

        if self.dims is None:
            return pandas.MultiIndex.from_product(list(map(range, self.shape)))
        empty = self.maps(np.empty((math.prod(self.shape), 0)))
        return pandas.MultiIndex.from_product([empty.get_index(dim) for dim in self.dims])

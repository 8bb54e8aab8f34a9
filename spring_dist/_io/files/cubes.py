"""Arrays of more than two axes, of which one holds the features and the others the samples."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..labels import Grid
from ..source import Source
from .lazy import cuts
from .messages import Refusal, listed, quoted, size_of


def feature_axis(shape: Sequence[int], dims: Sequence[Any] | None, features: Any) -> int:
    """The axis with that name, or with that number as NumPy counts."""
    if len(shape) < 2:
        raise Refusal(f"features= needs an array of two axes or more, and this is {size_of(shape)}")
    if dims and features in dims:
        return list(dims).index(features)
    numbers = [str(number) for number in range(-len(shape), len(shape))]
    if str(features) in numbers:
        return int(features) % len(shape)
    named = f"one of {listed(quoted(str(dim)) for dim in dims)}, or " if dims else ""
    choice = f"{named}a number from 0 to {len(shape) - 1}"
    if features is None:
        raise Refusal(
            f"it is a cube of {size_of(shape)}. Say which axis holds the features, such as the "
            f"bands of a spectrum, with features= and {choice}"
        )
    raise Refusal(f"it has no axis {features!r}: features= must be {choice}")


def without(items: Sequence[Any], axis: int) -> tuple[Any, ...]:
    return (*items[:axis], *items[axis + 1 :])


def flattened(cube: Any, axis: int) -> Any:
    """A NumPy or Dask array as samples × features."""
    n_samples = math.prod(without(cube.shape, axis))
    return np.moveaxis(cube, axis, -1).reshape(n_samples, cube.shape[axis])


def on_grid(source: Source, grid: Grid, feature: Any) -> Source:
    """`source`, whose rows are the points of `grid`."""
    axes = f" ({', '.join(map(str, grid.dims))})" if grid.dims else ""
    note = f"Axis {feature!r} holds the features, and the samples are {size_of(grid.shape)}{axes}."
    source.grid, source.notes = grid, [*source.notes, note]
    return source


def slabs(
    shape: Sequence[int], split: int, step: int, start: int, stop: int
) -> Iterator[tuple[tuple[slice, ...], slice]]:
    """The boxes of a grid that cover those rows, each with its own rows among them.

    A box takes one index of each axis before `split`, up to `step` of that, and all of the rest.
    """
    inner, length = math.prod(shape[split + 1 :]), shape[split]
    for first, last in cuts(start // inner, -(-stop // inner), length):
        outer = np.unravel_index(first // length, shape[:split])
        offset, rest = first - first % length, [slice(None)] * len(shape[split + 1 :])
        for low, high in cuts(first - offset, last - offset, step):
            box = (*(slice(int(i), int(i) + 1) for i in outer), slice(low, high), *rest)
            row = (offset + low) * inner
            yield box, slice(max(start - row, 0), stop - row)

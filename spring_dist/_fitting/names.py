"""Matching by name: new data to a model, and weights and starts to the data."""

import warnings
from collections import Counter
from typing import Any

import numpy as np
import scipy.sparse

from .._io.files.long import composed
from .._io.opening import as_source
from .._io.some_columns import SomeColumns
from .._io.source import InMemory, Source, float_dtype
from .._types import Array, Index

_MOST_LISTED = 5
_MOST_ABSENT = 0.5  # Of the components' weight.


def check_columns(model: Any, source: Source) -> Index:
    """For each column of `source`, the model's column of the same name, or in the same place."""
    components, known = _columns_of(model)
    return match_columns(source, components.shape[1], known, type(model).__name__)


def shared_columns(model: Any, source: Source) -> tuple[Array | None, Index]:
    """The columns of `source` that the model knows, unless it knows all, and their places in it."""
    components, known = _columns_of(model)
    if known is None or source.column_names is None or list(known) == source.column_names:
        return None, check_columns(model, source)
    known, given = _composed(known), _composed(source.column_names)
    shared = {*known} & {*given}
    taken, order = (np.flatnonzero([name in shared for name in own]) for own in (given, known))
    if len(order) < len(known):
        _tell_of_absent(components, np.delete(np.arange(len(known)), order), known, given)
    names, in_model = [given[j] for j in taken], [known[j] for j in order]
    if names != in_model:
        _places(in_model, in_model, "columns")  # It refuses repeated names.
        order = _places(names, known, "columns")
    return (taken if len(taken) < len(given) else None), order


def _tell_of_absent(components: Array, absent: Array, known: list[str], given: list[str]) -> None:
    sizes = np.abs(components[components.any(axis=1)], dtype=np.float64)
    shares = sizes / sizes.sum(axis=1, keepdims=True)
    lost = shares[:, absent].sum(axis=1) if len(sizes) else np.array([len(absent) / len(known)])
    weightiest = absent[np.argsort(-shares[:, absent].sum(axis=0), kind="stable")]
    told = (
        f"{len(absent):,} of the model's {len(known):,} columns are absent, which hold "
        f"{lost.mean():.1%} of the components, and {lost.max():.1%} of the one that loses most."
        + _listed("The data lacks", Counter(known[j] for j in weightiest))
    )
    if lost.mean() > _MOST_ABSENT:
        unknown = _listed("The model has not seen", Counter(given) - Counter(known))
        raise ValueError(
            f"The feature names should match those that were passed during fit. {told}{unknown}"
        )
    warnings.warn(f"{told} They are treated as missing", stacklevel=5)


def _columns_of(model: Any) -> tuple[Array, Any]:
    """The components, and their columns' names if they have any."""
    components, names = given_components(model.components_, "components_")
    known = names or vars(model).get("feature_names_in_", [])
    return components, known if len(known) == components.shape[1] else None


def match_columns(source: Source, n_known: int, known: Any, owner: str) -> Index:
    given = source.column_names
    if known is not None and given is not None and list(known) != given:
        known, given = _composed(known), _composed(given)
        lacking, unknown = Counter(known) - Counter(given), Counter(given) - Counter(known)
        if lacking or unknown:
            raise ValueError(
                "The feature names should match those that were passed during fit."
                f"{_listed('The data lacks', lacking)}{_listed('The model has not seen', unknown)}"
            )
        return _places(given, known, "columns")
    if source.shape[1] != n_known:
        raise ValueError(
            f"X has {source.shape[1]} features, but {owner} is expecting "
            f"{n_known} features as input."
        )
    return slice(None)


def aligned(side: Source, data: Source, name: str) -> Source:
    """`side`, which has the shape of `data`, with its rows and columns in the data's order."""
    rows = row_order(side, data, name)
    columns = _order(side.column_names, data.column_names, name, "columns")
    if rows is not None:
        side = InMemory(side.read(0, side.shape[0])[rows])
    return side if columns is None else SomeColumns(side, columns)


def aligned_start(W: Any, H: Any, data: Source) -> tuple[Array | None, Array]:
    """The user's factors as arrays, in the order of the data's rows and columns."""
    right, of_h = _start(H)
    if of_h and of_h.shape[1] == data.shape[1]:
        right = _taken(right, _order(of_h.column_names, data.column_names, "H", "columns"), 1)
    if W is None:
        return None, right
    left, of_w = _start(W)
    if of_w and of_w.shape[0] == data.shape[0]:
        left = _taken(left, row_order(of_w, data, "W"), 0)
    if of_w and of_h and sorted(of_w.column_names or ()) == sorted(of_h.row_names or ()):
        left = _taken(left, _order(of_w.column_names, of_h.row_names, "W", "columns"), 1)
    return left, right


def _start(factor: Any) -> tuple[Array, Source | None]:
    if isinstance(factor, np.ndarray | list | tuple) or getattr(factor, "ndim", 2) != 2:
        return np.asarray(factor, np.float64), None  # The caller judges its shape.
    source = as_source(factor, is_matrix=False)
    return _dense(source).astype(np.float64), source


def _taken(array: Array, order: Array | None, axis: int) -> Array:
    return array if order is None else array.take(order, axis)


def by_row(vector: Any, data: Source, name: str) -> Array:
    """A value for each row, in the data's order. The caller judges its shape.

    A series is matched by name, and may have more rows than the data. A cube takes a map.
    """
    values, grid = np.asarray(vector), data.grid
    if grid is not None and values.shape == grid.shape and values.ndim > 1:
        if grid.dims is not None and {*getattr(vector, "dims", ())} == {*grid.dims}:
            values = np.asarray(vector.transpose(*grid.dims))
        return values.reshape(-1)
    if values.ndim != 1 or not hasattr(vector, "reindex"):  # pandas's and xarray's have names.
        return values
    series = getattr(vector, "to_series", vector.copy)()
    index, n_rows = series.index, data.shape[0]
    names = data.row_names if len(index) > n_rows and index.nlevels == 1 else None
    if index.nlevels > 1 and (data.parts or data.grid):  # As in the index of the codes.
        names = data.row_index().tolist()
    if names and index.is_unique and (places := index.get_indexer(names)).min() >= 0:
        return values[places]
    if len(index) != n_rows:
        return values
    named = as_source(series.isna().to_frame(0), is_matrix=False)
    return _taken(values, row_order(named, data, name), 0)


def row_order(side: Source, data: Source, name: str) -> Array | None:
    """For each row of `data`, the row of `side` that has its name. None means the same row."""
    held = [source for source in (side, data) if source.is_in_memory]
    if all(source.row_names is not None for source in held):  # Those on disk take a pass to read.
        return _order(side.row_names, side.row_names and data.row_names, name, "rows")
    # pandas's default index is no name, but another frame's may be the same numbers, shuffled.
    if len(held) == 2 and side.column_names and data.column_names:
        names = side.row_names or data.row_names or []
        if names != (numbers := list(map(str, range(len(names))))) and {*names} == {*numbers}:
            raise ValueError(
                f"one of {name} and the data has its rows numbered from 0 in another order, so "
                "they could be matched by number or by position. Give both the same index"
            )
    return None


def _order(given: list[str] | None, wanted: list[str] | None, name: str, axis: str) -> Array | None:
    """Where each of `wanted` is among `given`, or None if they are matched by position."""
    if given is None or wanted is None or given == wanted:
        return None
    given, wanted = _composed(given), _composed(wanted)
    if {*given}.isdisjoint(wanted):  # As with "Al" and "Al_uncertainty".
        message = f"{name} and the data share no name, so their {axis} are matched by position"
        warnings.warn(message, stacklevel=2)
        return None
    lacking, unknown = Counter(wanted) - Counter(given), Counter(given) - Counter(wanted)
    if lacking or unknown:
        raise ValueError(
            f"the {axis} of {name} are not the data's.{_listed('It lacks', lacking)}"
            f"{_listed('The data lacks', unknown)} To match by position, leave out its names"
        )
    return _places(wanted, given, f"{axis} of {name}")


def _composed(names: Any) -> list[str]:
    return [composed(str(name)) for name in names]


def _places(wanted: list[str], among: Any, what: str) -> Array:
    if repeated := Counter(wanted) - Counter(set(wanted)):
        raise ValueError(
            f"The {what} are in another order, and cannot be matched by name."
            + _listed("There is more than one of", repeated)
        )
    places = {name: place for place, name in enumerate(among)}
    return np.array([places[name] for name in wanted])


def _listed(lead: str, names: Counter[str]) -> str:
    if not names:
        return ""
    rest = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return f" {lead} {', '.join(map(repr, list(names)[:_MOST_LISTED]))}{rest}."


def given_components(value: Any, name: str) -> tuple[Array, list[str] | None]:
    """Components that the user gave, in any form that data may have, and their columns' names."""
    try:
        source = as_source(value)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be a matrix with one component in each row: {error}"
        ) from error
    rows = _dense(source)
    if not (rows.size and np.isfinite(rows).all()):
        raise ValueError(f"{name} must hold finite numbers, and at least one")
    return rows.astype(float_dtype(rows.dtype), copy=False), source.column_names


def _dense(source: Source) -> Array:
    rows = source.read(0, source.shape[0])
    return rows.toarray() if scipy.sparse.issparse(rows) else np.asarray(rows)

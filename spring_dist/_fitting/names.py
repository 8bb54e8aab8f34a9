"""Matching new data's columns to a model's."""

from collections import Counter
from typing import Any

import numpy as np
import scipy.sparse

from .._io.opening import as_source
from .._io.source import Source, float_dtype
from .._types import Array, Index

_MOST_LISTED = 5


def check_columns(model: Any, source: Source) -> Index:
    """For each column of `source`, the model's column of the same name, or in the same place."""
    components, names = given_components(model.components_, "components_")
    known = names or getattr(model, "feature_names_in_", None)
    return match_columns(source, components.shape[1], known, type(model).__name__)


def match_columns(source: Source, n_known: int, known: Any, owner: str) -> Index:
    given = source.column_names
    known = None if known is None or len(known) != n_known else known
    if known is not None and given is not None and list(known) != given:
        lacking, unknown = Counter(known) - Counter(given), Counter(given) - Counter(known)
        if lacking or unknown:
            raise ValueError(
                "The feature names should match those that were passed during fit."
                f"{_listed('The data lacks', lacking)}{_listed('The model has not seen', unknown)}"
            )
        if repeated := Counter(given) - Counter(set(given)):
            raise ValueError(
                "The columns are in another order, and cannot be matched by name."
                + _listed("There is more than one of", repeated)
            )
        places = {name: place for place, name in enumerate(known)}
        return np.array([places[name] for name in given])
    if source.shape[1] != n_known:
        raise ValueError(
            f"X has {source.shape[1]} features, but {owner} is expecting "
            f"{n_known} features as input."
        )
    return slice(None)


def _listed(lead: str, names: Counter[str]) -> str:
    if not names:
        return ""
    rest = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return f" {lead} {', '.join(map(repr, list(names)[:_MOST_LISTED]))}{rest}."


def given_components(value: Any, name: str) -> tuple[Array, list[str] | None]:
    """Components that the user gave, in any form that data may have, and their columns' names."""
    try:
        source = as_source(value)
    except ValueError as error:
        raise ValueError(
            f"{name} must be a matrix with one component in each row: {error}"
        ) from error
    rows = source.read(0, source.shape[0])
    rows = rows.toarray() if scipy.sparse.issparse(rows) else np.asarray(rows)
    if not (rows.size and np.isfinite(rows).all()):
        raise ValueError(f"{name} must hold finite numbers, and at least one")
    return rows.astype(float_dtype(rows.dtype), copy=False), source.column_names

"""Matching new data's columns to a model's."""

from collections import Counter
from typing import Any

import numpy as np

from .._io.source import Source
from .._types import Index

_MOST_LISTED = 5


def check_columns(model: Any, source: Source) -> Index:
    """For each column of `source`, the model's column of the same name, or in the same place."""
    known, given = getattr(model, "feature_names_in_", None), source.column_names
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
    if source.shape[1] != model.n_features_in_:
        raise ValueError(
            f"X has {source.shape[1]} features, but {type(model).__name__} is expecting "
            f"{model.n_features_in_} features as input."
        )
    return slice(None)


def _listed(lead: str, names: Counter[str]) -> str:
    if not names:
        return ""
    rest = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return f" {lead} {', '.join(map(repr, list(names)[:_MOST_LISTED]))}{rest}."

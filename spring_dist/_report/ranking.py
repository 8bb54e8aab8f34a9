"""Which columns tell most about each component."""

from collections.abc import Sequence

import numpy as np

from .._types import Array

_FEWEST_FOR_A_CURVE = 20
_LONGEST_NAME = 80


class Ranking:
    """`scores`, such as a consensus's for genes, rank the columns in place of the weights."""

    def __init__(self, components: Array, scores: Array | None = None) -> None:
        self.has_scores = scores is not None
        self.weights = components if scores is None else np.maximum(scores, 0)
        self.is_contrasted = len(components) > 1 and components.min() >= 0 and scores is None
        self._merits = specificity(components) if self.is_contrasted else np.abs(self.weights)

    def top(self, component: int, n: int, by_weight: bool = False) -> Array:
        """At most `n` of the columns that it uses, best first."""
        weights = self.weights[component]
        merits, used = (
            np.abs(weights) if by_weight else self._merits[component],
            weights.nonzero()[0],
        )
        return used[np.argsort(-merits[used], kind="stable")[:n]]

    def is_curve(self, names: Sequence[str] | None, is_sparse: bool) -> bool:
        """Dense columns with no names, or numbers for names, are mostly bands or times in order."""
        is_long = self.weights.shape[1] >= _FEWEST_FOR_A_CURVE
        are_numbers = all(name.replace(".", "", 1).isdigit() for name in names or ())
        return is_long and are_numbers and not (is_sparse or self.has_scores)


def specificity(components: Array) -> Array:
    """√p·log(p/q), for a column's share p of a component and its mean share q over all of them.

    By p alone, every component would list the commonest words or genes; by p/q, the rarest.
    """
    totals = components.sum(axis=1, keepdims=True, dtype=np.float64)
    shares = components / np.where(totals > 0, totals, 1)
    lift = np.divide(shares, shares.mean(axis=0), out=np.ones_like(shares), where=shares > 0)
    return np.sqrt(shares) * np.log(lift)


def column_name(names: Sequence[str] | None, column: int, longest: int = _LONGEST_NAME) -> str:
    name = f"column {column}" if names is None else names[column]
    return name if len(name) <= longest else name[: longest - 1] + "…"

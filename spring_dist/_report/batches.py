"""How much of each component the batches share, and what each of them adds."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from .components import MOST_COMPONENTS
from .groups import shaded_table
from .markup import Html, paragraph, section, tag
from .ranking import column_name

_BATCHES_LISTED, _NAMES_LISTED = 4, 5


class Additions(NamedTuple):
    names: list[str]
    counts: Array
    shared: Array
    own: Array
    """Batches × components × `columns`."""
    columns: Array
    use: Array
    """Batches × components: the sums of the codes."""

    @classmethod
    def of(cls, model: Any) -> "Additions | None":
        if not hasattr(model, "_own_components") or len(model.shared_) != len(model.components_):
            return None
        own = model._own_components, model._batch_columns, model._batch_use
        return cls(model.batches_.tolist(), model._batch_sizes, model.shared_, *own)


def additions(found: Additions, components: Array, names: Sequence[str] | None) -> Html:
    added = found.own.sum(axis=2, dtype=np.float64)
    wholes = added + components.sum(axis=1)
    shares, cards = added / np.where(wholes > 0, wholes, 1), []
    for k, shared in enumerate(found.shared[:MOST_COMPONENTS]):
        parts = [tag("h3", f"Component {k} ", tag("small", f"({shared:.0%} shared)"))]
        amounts = added[:, k] * found.use[:, k]
        for batch in np.argsort(-amounts, kind="stable")[
            : min(_BATCHES_LISTED, (amounts > 0).sum())
        ]:
            weights = found.own[batch, k]
            top = np.argsort(-weights, kind="stable")[: min(_NAMES_LISTED, (weights > 0).sum())]
            listed = ", ".join(column_name(names, j) for j in found.columns[top])
            parts.append(tag("p", tag("b", found.names[batch]), f" adds {listed}"))
        cards.append(tag("div", *parts, class_="card"))
    key = (
        "A batch's version of a component is the shared one plus what the batch adds. Each card "
        "names the batches that add the most, and the columns to which they add. Differences that "
        "scaling by batch has taken out of the data are not counted."
    )
    caption = paragraph("The share of each component that is a batch's own, in that batch:")
    table = shaded_table("Batch", found.names, found.counts, shares)
    cards_row = tag("div", *cards, class_="row")
    return section("What the batches add", paragraph(key), cards_row, caption, *table)

"""Components as a person reads them: a picture, a map, a curve or a list of names."""

from collections.abc import Sequence

import numpy as np

from .._types import Array
from .charts import profile
from .markup import Html, gallery, image, paragraph, section, tag
from .pictures import picture
from .ranking import Ranking, column_name

MOST_COMPONENTS = 200
_NAMES_LISTED = 15
_HEAVIEST_LISTED = 5
_CARD_WIDTH = 186


def as_pictures(components: Array, shape: tuple[int, ...], remarks: Sequence[str]) -> Html:
    pictures = [
        (f"{k} {remarks[k]}", picture(component, shape))
        for k, component in enumerate(components[:MOST_COMPONENTS])
    ]
    key = "Blue is positive and orange negative." if components.min() < 0 else "Black is zero."
    width = int(np.clip(2 * max(shape[:2]), 144, 256))
    return _section(
        components, f"Each is scaled to its own largest value. {key}", gallery(pictures, width)
    )


def as_cards(
    components: Array,
    names: Sequence[str] | None,
    remarks: Sequence[str],
    is_sparse: bool,
    maps: Array | None = None,
    scores: Array | None = None,
) -> Html:
    """`maps[..., k]` is a picture of component k's codes, where the samples are pixels.

    `scores` rank the columns in place of the weights.
    """
    ranking = Ranking(components, scores)
    is_curve, is_contrasted = ranking.is_curve(names, is_sparse), ranking.is_contrasted
    cards = []
    for k, weights in enumerate(ranking.weights[:MOST_COMPONENTS]):
        parts = [tag("h3", f"Component {k} ", tag("small", remarks[k]))]
        if maps is not None:
            parts.append(image(picture(maps[..., k], maps.shape[:-1]), f"codes {k}", _CARD_WIDTH))
        if not weights.any():
            parts.append(paragraph("Empty"))
        elif is_curve:
            parts.append(profile(weights))
        else:
            parts.append(_listing(weights, ranking.top(k, _NAMES_LISTED), names))
        if weights.any() and (is_curve or is_contrasted):
            heaviest = (column_name(names, j) for j in ranking.top(k, _HEAVIEST_LISTED, True))
            parts.append(tag("small", f"Heaviest: {', '.join(heaviest)}"))
        cards.append(tag("div", *parts, class_="card"))
    order = "heavy here and light in the other components" if is_contrasted else "heaviest"
    key = f"Each lists the columns that are {order}. The bars are their weights."
    if ranking.has_scores:
        key = "Each lists the genes whose expression rises most with it. The bars are their scores."
    if is_curve:
        key = "Each curve is the component's weights, from the first column to the last."
    if maps is not None:
        key += " Each picture is the component's codes."
    return _section(components, key, tag("div", *cards, class_="row"))


def _listing(weights: Array, top: Array, names: Sequence[str] | None) -> Html:
    largest = np.abs(weights[top]).max()
    items = (
        tag(
            "li",
            column_name(names, j) + (" (−)" if weights[j] < 0 else ""),
            style=f"--size: {abs(weights[j]) / largest:.0%}",
            title=f"{weights[j]:.4g}",
            class_="negative" if weights[j] < 0 else "positive",
        )
        for j in top
    )
    return tag("ol", *items)


def _section(components: Array, key: str, body: Html) -> Html:
    if len(components) > MOST_COMPONENTS:
        key += f" These are the first {MOST_COMPONENTS} of {len(components)}."
    return section("Components", paragraph(key), body)

"""Components as a person reads them: a picture, a map, a curve or a list of names."""

from collections.abc import Sequence

import numpy as np

from ..._types import Array
from .charts import profile
from .markup import Html, gallery, image, paragraph, section, tag
from .pictures import picture

_MOST_COMPONENTS = 200
_NAMES_LISTED = 15
_HEAVIEST_LISTED = 5
_LONGEST_NAME = 80
_FEWEST_FOR_A_CURVE = 20
_CARD_WIDTH = 186


def as_pictures(components: Array, shape: tuple[int, ...], remarks: Sequence[str]) -> Html:
    pictures = [
        (f"{k} {remarks[k]}", picture(component, shape))
        for k, component in enumerate(components[:_MOST_COMPONENTS])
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
    has_scores = scores is not None
    if scores is not None:
        components, is_sparse = np.maximum(scores, 0), True
    # Dense columns with no names, or with numbers for names, are mostly bands or times, in order.
    is_curve = not is_sparse and components.shape[1] >= _FEWEST_FOR_A_CURVE and _are_numbers(names)
    is_contrasted = len(components) > 1 and components.min() >= 0 and not has_scores
    merits = specificity(components) if is_contrasted else np.abs(components)
    cards = []
    for k, weights in enumerate(components[:_MOST_COMPONENTS]):
        parts = [tag("h3", f"Component {k} ", tag("small", remarks[k]))]
        if maps is not None:
            parts.append(image(picture(maps[..., k], maps.shape[:-1]), f"codes {k}", _CARD_WIDTH))
        if not weights.any():
            parts.append(paragraph("Empty"))
        elif is_curve:
            parts.append(profile(weights))
        else:
            parts.append(_listing(weights, merits[k], names))
        if weights.any() and (is_curve or is_contrasted):
            heaviest = (_name(names, j) for j in _top(weights, np.abs(weights))[:_HEAVIEST_LISTED])
            parts.append(tag("small", f"Heaviest: {', '.join(heaviest)}"))
        cards.append(tag("div", *parts, class_="card"))
    order = "heavy here and light in the other components" if is_contrasted else "heaviest"
    key = f"Each lists the columns that are {order}. The bars are their weights."
    if has_scores:
        key = "Each lists the genes whose expression rises most with it. The bars are their scores."
    if is_curve:
        key = "Each curve is the component's weights, from the first column to the last."
    if maps is not None:
        key += " Each picture is the component's codes."
    return _section(components, key, tag("div", *cards, class_="row"))


def specificity(components: Array) -> Array:
    """√p·log(p/q), for a column's share p of a component and its mean share q over all of them.

    By p alone, every component would list the commonest words or genes; by p/q, the rarest.
    """
    totals = components.sum(axis=1, keepdims=True, dtype=np.float64)
    shares = components / np.where(totals > 0, totals, 1)
    lift = np.divide(shares, shares.mean(axis=0), out=np.ones_like(shares), where=shares > 0)
    return np.sqrt(shares) * np.log(lift)


def _top(weights: Array, scores: Array) -> Array:
    used = np.flatnonzero(weights)
    return used[np.argsort(-scores[used], kind="stable")[:_NAMES_LISTED]]


def _listing(weights: Array, scores: Array, names: Sequence[str] | None) -> Html:
    top = _top(weights, scores)
    largest = np.abs(weights[top]).max()
    items = (
        tag(
            "li",
            _name(names, j) + (" (−)" if weights[j] < 0 else ""),
            style=f"--size: {abs(weights[j]) / largest:.0%}",
            title=f"{weights[j]:.4g}",
            class_="negative" if weights[j] < 0 else "positive",
        )
        for j in top
    )
    return tag("ol", *items)


def _name(names: Sequence[str] | None, column: int) -> str:
    name = f"column {column}" if names is None else names[column]
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"


def _are_numbers(names: Sequence[str] | None) -> bool:
    return all(name.replace(".", "", 1).isdigit() for name in names or ())


def _section(components: Array, key: str, body: Html) -> Html:
    if len(components) > _MOST_COMPONENTS:
        key += f" These are the first {_MOST_COMPONENTS} of {len(components)}."
    return section("Components", paragraph(key), body)

"""Each component's use by file or by annotation, as a shaded table."""

from collections.abc import Iterator

import numpy as np

from .._fitting.use import Use
from .._types import Array
from .components import MOST_COMPONENTS
from .markup import Html, paragraph, section, tag

_MOST_GROUPS = 300


def largest_groups(counts: Array, most: int) -> Array:
    """Those with the most rows, in their own order."""
    return np.sort(np.argsort(-counts, kind="stable")[:most])


def use_table(use: Use) -> Html:
    key = (
        "Each number is a component's mean share of a row. A component that one group alone uses "
        "is what sets that group apart: if the groups should be alike, it is a batch effect."
    )
    return section(f"Use of the components by {use.key}", paragraph(key), *shaded_table(*use))


def shaded_table(key: str, names: list[str], counts: Array, shares: Array) -> Iterator[Html]:
    """A line for each group of rows, and a share for each component."""
    groups, shares = largest_groups(counts, _MOST_GROUPS), shares[:, :MOST_COMPONENTS]
    if len(groups) < len(names):
        yield paragraph(f"These are the {len(groups)} largest groups of {len(names):,}.")
    shades = shares / (shares[groups].max() or 1)
    lines = [tag("tr", *(tag("th", name) for name in (key, "Rows", *range(shares.shape[1]))))]
    for group in groups:
        cells = (
            tag("td", f"{share:.0%}", style=f"--shade: {shade:.2f}")
            for share, shade in zip(shares[group], shades[group], strict=True)
        )
        lines.append(tag("tr", tag("th", names[group]), tag("td", f"{counts[group]:,}"), *cells))
    yield tag("div", tag("table", *lines), class_="use")

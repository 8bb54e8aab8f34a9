"""Each component's use by file or by annotation, as a shaded table."""

import numpy as np

from .._fitting.use import Use
from .._types import Array
from .components import MOST_COMPONENTS
from .markup import Html, paragraph, section, tag

_MOST_GROUPS = 300


def largest_groups(use: Use, most: int) -> Array:
    """Those with the most rows, in their own order."""
    return np.sort(np.argsort(-use.counts, kind="stable")[:most])


def use_table(use: Use) -> Html:
    groups, shares = largest_groups(use, _MOST_GROUPS), use.shares[:, :MOST_COMPONENTS]
    shades = shares / (shares[groups].max() or 1)
    lines = [tag("tr", *(tag("th", name) for name in (use.key, "Rows", *range(shares.shape[1]))))]
    for group in groups:
        cells = (
            tag("td", f"{share:.0%}", style=f"--shade: {shade:.2f}")
            for share, shade in zip(shares[group], shades[group], strict=True)
        )
        size = tag("td", f"{use.counts[group]:,}")
        lines.append(tag("tr", tag("th", use.names[group]), size, *cells))
    key = (
        "Each number is a component's mean share of a row. A component that one group alone uses "
        "is what sets that group apart: if the groups should be alike, it is a batch effect."
    )
    if len(groups) < len(use.names):
        key += f" These are the {len(groups)} largest groups of {len(use.names):,}."
    table = tag("div", tag("table", *lines), class_="use")
    return section(f"Use of the components by {use.key}", paragraph(key), table)

"""The report's components as a matplotlib figure."""

import math
from typing import Any

import numpy as np

from .._extras import require
from .._fitting.use import Use
from .groups import largest_groups
from .pictures import picture
from .ranking import Ranking, column_name
from .view import View

_MOST_PANELS, _MOST_ACROSS, _MOST_GROUPS = 60, 5, 40
_LONGEST_LABEL = 24
_WIDTH, _LINE = 2.4, 0.19  # Inches, of a panel and of a line of text.
_POSITIVE, _NEGATIVE = "#1f66b0", "#c8571b"


def figure(view: View, n_names: int) -> Any:
    pyplot, ranking = require("matplotlib.pyplot", "plot"), Ranking(view.components, view.scores)
    rank = min(len(view.components), _MOST_PANELS)
    is_curve = ranking.is_curve(view.names, view.is_sparse)
    is_listed = not (view.picture_shape or is_curve)
    n_down = math.ceil(rank / _MOST_ACROSS)
    n_across = math.ceil(rank / n_down)
    heights = [_WIDTH] * (view.maps is not None) + [0.8 + _LINE * n_names if is_listed else 2.0]
    bands = [n_down * sum(heights)]
    bands += [1 + _LINE * min(len(view.use.names), _MOST_GROUPS)] if view.use else []
    # Names are the user's own, and a dollar sign in one is no formula.
    with pyplot.rc_context({"text.parse_math": False, "text.usetex": False, "font.size": 9}):
        whole = pyplot.figure(figsize=(_WIDTH * max(n_across, 2), sum(bands)), layout="constrained")
        whole.get_layout_engine().set(w_pad=0.08, h_pad=0.08)
        top, *below = whole.subfigures(len(bands), squeeze=False, height_ratios=bands)[:, 0]
        grid = top.add_gridspec(n_down * len(heights), n_across, height_ratios=heights * n_down)
        for k in range(rank):
            row, column = divmod(k, n_across)
            axes = [
                top.add_subplot(grid[row * len(heights) + n, column]) for n in range(len(heights))
            ]
            axes[0].set_title(f"Component {k}\n{view.remarks[k]}".strip(), fontsize="medium")
            axes[-1].spines[["top", "right"]].set_visible(False)
            if view.maps is not None:
                _picture(axes[0], view.maps[..., k], view.maps.shape[:-1])
            if view.picture_shape:
                _picture(axes[-1], view.components[k], view.picture_shape)
            elif is_curve:
                places = np.array(view.names or range(view.components.shape[1]), float)
                axes[-1].plot(places, view.components[k], color=_POSITIVE)
            else:
                _bars(axes[-1], view, ranking, k, n_names)
        if view.use:
            _shares(below[0].add_subplot(), view.use, rank)
        if rank < len(view.components):
            whole.suptitle(f"The first {rank} of {len(view.components)} components")
    if "inline" in pyplot.get_backend():  # A notebook would show it twice.
        pyplot.close(whole)
    return whole


def _picture(axes: Any, values: Any, shape: tuple[int, ...]) -> None:
    axes.imshow(picture(values, shape).convert("RGB"))
    axes.set_axis_off()


def _bars(axes: Any, view: View, ranking: Ranking, component: int, n_names: int) -> None:
    top = ranking.top(component, n_names)
    weights = ranking.weights[component, top]
    axes.barh(range(len(top)), weights, color=np.where(weights < 0, _NEGATIVE, _POSITIVE))
    axes.set_yticks(range(len(top)), [column_name(view.names, j, _LONGEST_LABEL) for j in top])
    axes.set_ylim(min(n_names, view.components.shape[1]) - 0.5, -0.5)
    axes.locator_params(axis="x", nbins=2)


def _shares(axes: Any, use: Use, rank: int) -> None:
    groups = largest_groups(use.counts, _MOST_GROUPS)
    image = axes.imshow(use.shares[groups, :rank], cmap="Blues", vmin=0, aspect="auto")
    axes.set_yticks(range(len(groups)), [column_name(use.names, g, _LONGEST_LABEL) for g in groups])
    some = f" (the {len(groups)} largest of {len(use.names):,})" * (len(groups) < len(use.names))
    axes.set(xticks=range(rank), xlabel="Component")
    axes.set_title(f"Mean share of a row, by {use.key}{some}", fontsize="medium")
    axes.figure.colorbar(image, pad=0.02, aspect=3 + len(groups), format="{x:.0%}")

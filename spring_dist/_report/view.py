"""What there is to show of a fitted model, for the page and for a figure alike."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._fitting.use import Use
from .._io.source import Source
from .._types import Array
from .batches import Additions, additions
from .components import as_cards, as_pictures
from .groups import use_table
from .markup import Html

_MOST_MAPPED = 1 << 25  # Codes, which are read whole to be drawn.


@dataclass
class View:
    components: Array
    names: Sequence[str] | None
    remarks: Sequence[str]
    scores: Array | None
    additions: Additions | None = None
    is_sparse: bool = False
    picture_shape: tuple[int, ...] | None = None
    """That of each component, where the columns are pixels."""
    maps: Array | None = None
    """`maps[..., k]` is a picture of component k's codes, where the rows are pixels."""
    use: Use | None = None

    @classmethod
    def of(cls, model: Any) -> "View":
        components, ratios = model._components(), getattr(model, "explained_variance_ratio_", ())
        remarks = [f"({ratio:.1%} of variance)" for ratio in ratios] or [""] * len(components)
        scores = getattr(model, "gene_scores_", None)
        return cls(components, model._feature_names(), remarks, scores, Additions.of(model))

    def describe(self, source: Source, image_shape: tuple[int, ...] | None, codes: Any) -> None:
        """Take in how the data is laid out. `codes` may be a memory map, or None."""
        self.names, self.is_sparse = self.names or source.column_names, source.n_stored is not None
        axis, rank = pictured_axis(source.shape, image_shape), len(self.components)
        if axis == 1:
            self.picture_shape = image_shape
        if codes is None or source.shape[0] * rank > _MOST_MAPPED:
            return
        if axis == 0 and image_shape:
            self.maps = np.reshape(codes, (*image_shape, rank))
        elif source.grid and len(source.grid.shape) > 1:  # Over any axes before the last two.
            self.maps = np.reshape(codes, (-1, *source.grid.shape[-2:], rank)).mean(axis=0)

    def sections(self) -> Iterator[Html]:
        if self.picture_shape:
            yield as_pictures(self.components, self.picture_shape, self.remarks)
        else:
            shown = self.names, self.remarks, self.is_sparse, self.maps, self.scores
            yield as_cards(self.components, *shown)
        if self.additions is not None:
            yield additions(self.additions, self.components, self.names)
        if self.use is not None:
            yield use_table(self.use)


def pictured_axis(shape: tuple[int, int], image_shape: tuple[int, ...] | None) -> int | None:
    """The axis that runs over a picture's pixels. Where both could, it is the columns."""
    return next((a for a in (1, 0) if shape[a] == math.prod(image_shape or [-1])), None)

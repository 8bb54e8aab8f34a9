"""A weight for each row, or for each entry."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._io.loading import load
from .._io.opening import as_source
from .._io.scattered import scattered
from .._io.source import Source
from .._rows.rows import Rows
from .._types import Array
from .names import aligned, by_row


class Weights(NamedTuple):
    rows: Array | None = None
    entries: Source | None = None

    @classmethod
    def checked(cls, sample_weight: Any, weights: Any, data: Source) -> "Weights":
        shape, entries = data.shape, None
        if weights is not None:
            if (entries := as_source(weights)).shape != shape:
                raise ValueError(f"weights has shape {entries.shape}, and the data has {shape}")
            entries = aligned(entries, data, "weights")
        if sample_weight is None:
            return cls(None, entries)
        rows = np.array(by_row(sample_weight, data, "sample_weight"), np.float64)
        rows = np.full(shape[0], rows) if rows.ndim == 0 else rows
        if rows.shape != shape[:1]:
            raise ValueError(f"sample_weight has shape {rows.shape}, and must have {shape[:1]}")
        if len(bad := np.flatnonzero(~(np.isfinite(rows) & (rows >= 0)))):
            raise ValueError(
                f"sample_weight must be finite and at least 0, not {rows[bad[0]]} (row {bad[0]})"
            )
        if not rows.any():
            raise ValueError("every weight in sample_weight is zero, so there is nothing to fit")
        return cls(rows, entries)

    def part(self, start: int, stop: int) -> "Weights":
        rows = None if self.rows is None else self.rows[start:stop]
        return Weights(rows, self.entries and self.entries.part(start, stop))

    def at(self, rows: Array, budget: int | None) -> "Weights":
        own = None if self.rows is None else self.rows[rows]
        return Weights(own, self.entries and scattered(self.entries, rows, budget))

    def load_entries(self, start: int, dtype: np.dtype[Any], is_checked: bool) -> Rows | None:
        if self.entries is None:
            return None
        rows = load([self.entries], dtype, math.inf, first_row=start if is_checked else None)
        for index, values, locate in rows.entries():
            if not (is_good := np.isfinite(values) & (values >= 0)).all():
                row, column = locate(place := int(is_good.argmin()))
                raise ValueError(
                    f"weights must be finite and at least 0, and is {values[place]} at row "
                    f"{start + index[row]}, column {column} (counting from 0)"
                )
        return rows

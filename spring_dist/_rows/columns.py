"""Some of a matrix's columns, each times a scale."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from .._kernels.sparse import with_columns
from .._types import Array
from .products import SparseTile


def kept_columns(scales: Array) -> Callable[[Any], Any]:
    """A function of dense or CSR rows, which leaves out the columns whose scale is zero."""
    kept = np.flatnonzero(scales)
    places = np.full(len(scales), -1, np.int32)
    places[kept] = np.arange(len(kept))

    def keep(rows: Any) -> Any:
        own = scales[kept].astype(rows.dtype)
        if not scipy.sparse.issparse(rows):
            return rows[:, kept] * own
        arrays = with_columns(rows.indptr, rows.indices, rows.data, places, own)
        return SparseTile(*arrays, kept[:0], len(kept)).whole()

    return keep

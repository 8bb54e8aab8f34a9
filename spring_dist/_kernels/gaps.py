"""The missing entries of dense rows: where they lie, and what they are likely to be."""

import numpy as np

from .._types import Array
from .jit import bare
from .simd import PART_BYTES, load_parts, store, total
from .sparse import Parts

_MOST_SWEEPS = 24


def zero_filled(tile: Array) -> Array:
    """A copy with zeros for NaN."""
    out = np.empty(tile.shape, tile.dtype)
    _fill(tile.reshape(-1), out.reshape(-1))
    return out


@bare
def _fill(values: Array, out: Array) -> None:
    for p in range(len(values)):
        out[p] = values[p] if values[p] == values[p] else 0


@bare
def count_gaps(tile: Array, by_row: Array, by_column: Array) -> None:
    """Write the number of NaN in each row, and add that in each column."""
    for i in range(len(tile)):
        count = np.int32(0)
        for j in range(tile.shape[1]):
            is_gap = np.int32(tile[i, j] != tile[i, j])
            count, by_column[j] = np.int32(count + is_gap), by_column[j] + is_gap
        by_row[i] = count


@bare
def list_gaps(tile: Array, indptr: Array, indices: Array) -> None:
    """The columns of each row's NaN, which `indptr` has counted. `indices` has one to spare."""
    for i in range(len(tile)):
        p = np.uint64(indptr[i])
        for j in range(tile.shape[1] if indptr[i + 1] > indptr[i] else 0):
            indices[p] = j
            p += np.uint64(tile[i, j] != tile[i, j])


@bare
def put(indptr: Array, indices: Array, data: Array, tile: Array) -> None:
    """Write the stored entries of a CSR matrix into a dense one."""
    for i in range(len(tile)):
        for p in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            tile[i, np.uint64(indices[p])] = data[p]


@bare
def impute_gaps(
    indptr: Array,
    indices: Array,
    guesses: Array,
    rows: Array,
    along: Array,
    basis: Array,
    parts: Parts,
    steps: Array,
    slowdown: float,
    spans: Array,
    gains: Array,
) -> None:
    """Gauss-Seidel on `row = row @ basis @ basis.T`, in the gaps alone, from zeros there.

    `along` is `row @ basis`, and is kept so. `steps` allow for each entry's pull on itself. A row
    ends once a sweep gains `slowdown` times what its first did. Each step waits for the last one in
    its row, so as many rows as `spans` and `gains` have room for take turns.
    """
    lanes = len(parts) * PART_BYTES // along.itemsize
    starts, lengths, gained, enough = spans[0], spans[1], gains[0], gains[1]
    for first in range(0, len(rows), len(starts)):
        own, count = along[first:], min(len(starts), len(rows) - first)
        for i in range(count):
            starts[i] = indptr[rows[first + i]]
            lengths[i], gained[i] = indptr[rows[first + i] + 1] - starts[i], 0
        for sweep in range(_MOST_SWEEPS):
            longest = 0
            for i in range(count):
                longest = max(longest, lengths[i])
            for turn in range(longest):
                for i in range(np.uint64(count)):
                    if turn >= lengths[i]:
                        continue
                    p = np.uint64(starts[i] + turn)
                    j, old = np.uint64(indices[p]), guesses[p] if sweep else np.float32(0)
                    terms = load_parts(own, i, 0, parts) * load_parts(basis, j, 0, parts)
                    for k in range(lanes, own.shape[1], lanes):
                        terms += load_parts(own, i, k, parts) * load_parts(basis, j, k, parts)
                    miss = total(terms) - old
                    change = miss * steps[j]
                    guesses[p], gained[i] = old + change, gained[i] + miss * change
                    for k in range(0, own.shape[1], lanes):
                        pull = load_parts(basis, j, k, parts) * change
                        store(own, i, k, load_parts(own, i, k, parts) + pull)
            for i in range(count):
                enough[i] = enough[i] if sweep else slowdown * gained[i]
                lengths[i], gained[i] = lengths[i] if gained[i] > enough[i] else 0, 0

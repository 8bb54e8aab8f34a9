"""Checksums of rows. Those of any pieces of a matrix add up, modulo 2⁶⁴, to that of the whole."""

import numpy as np

from .._types import Array
from .jit import bare, inner


@bare
def dense_checksum(bits: Array, keys: Array, first_row: int) -> np.uint64:
    """`bits` are the values as unsigned integers, and `keys` has an odd number for each column."""
    total = np.uint64(0)
    for i in range(len(bits)):
        own = np.uint64(0)
        for j in range(bits.shape[1]):
            own += _folded(bits[i, j]) * keys[j]
        total += _mixed(own + _mixed(np.uint64(first_row + i)))
    return total


@bare
def sparse_checksum(
    indptr: Array, indices: Array, bits: Array, keys: Array, first_row: int
) -> np.uint64:
    """`dense_checksum` of a CSR matrix."""
    total = np.uint64(0)
    for i in range(len(indptr) - 1):
        own = np.uint64(0)
        for p in range(indptr[i], indptr[i + 1]):
            own += _folded(bits[p]) * keys[indices[p]]
        total += _mixed(own + _mixed(np.uint64(first_row + i)))
    return total


@inner
def _folded(bits: np.uint64) -> np.uint64:
    """A round number has only high bits, which a product would mostly shift out."""
    return np.uint64(bits) ^ (np.uint64(bits) >> np.uint64(32))


@inner
def _mixed(z: np.uint64) -> np.uint64:
    """SplitMix64's finaliser."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))

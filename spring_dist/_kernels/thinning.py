"""An array of 32-bit words as its non-zeros and one bit for each word, and back."""

import numpy as np

from .._types import Array
from .jit import kernel


@kernel
def thin(words: Array, marks: Array, kept: Array) -> None:
    """Bit b of `marks[i]` says that word 32 i + b is in `kept`, which needs one word to spare."""
    count = np.uint64(0)
    for i in range(len(marks)):
        mark = np.uint32(0)
        for bit, word in enumerate(words[32 * i : 32 * i + 32]):
            kept[count] = word
            count += np.uint64(word != 0)
            mark |= np.uint32(word != 0) << bit
        marks[i] = mark


@kernel
def thicken(words: Array, marks: Array, kept: Array) -> None:
    """The reverse, into zeros."""
    count = np.uint64(0)
    for i in range(len(marks)):
        if marks[i]:
            for bit in range(min(32, len(words) - 32 * i)):
                is_kept = (marks[i] >> bit) & 1
                words[32 * i + bit] = kept[count] * is_kept
                count += np.uint64(is_kept)

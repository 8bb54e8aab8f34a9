import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spring_dist._kernels.dealing import scattered
from spring_dist._rows.rows import DenseRows


@given(st.integers(1, 10**12) | st.integers(1, 300), st.integers(0, 2**64), st.integers(0, 300))
def test_a_dealt_batch_is_the_golden_steps_in_order(length, first, count):
    count, golden = min(count, length), round(length * (5**0.5 - 1) / 2)
    stride = next(s for s in range(golden, 2 * length + 1) if math.gcd(s, length) == 1)
    steps = [(first + i) * stride % length for i in range(count)]
    assert scattered(length, first, count).tolist() == sorted(steps)


@pytest.mark.parametrize("shape", [(20_000, 3), (4000, 700), (700, 4000)])
@pytest.mark.parametrize("dtype", "fd")
def test_fleeting_tiles_are_the_rows_even_while_other_batches_are_read(shape, dtype):
    A = np.random.default_rng(0).random(shape, dtype)
    rows, batch, seen = DenseRows(A), np.arange(1, len(A), 2), []
    for index, tile in rows.fleeting_tiles(batch):
        for inner, other in rows.fleeting_tiles(batch[:100] - 1):
            np.testing.assert_array_equal(other, A[inner])
        np.testing.assert_array_equal(tile, A[index])
        seen.append(index)
    assert len(seen) > 1
    np.testing.assert_array_equal(np.concatenate(seen), batch)

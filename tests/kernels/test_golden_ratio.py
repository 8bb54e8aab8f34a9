import math

from hypothesis import given
from hypothesis import strategies as st

from spring_dist._kernels.golden_ratio import golden_ratio_rows


@given(st.integers(1, 10**12) | st.integers(1, 300), st.integers(0, 2**64), st.integers(0, 300))
def test_a_batch_is_the_golden_steps_in_order(length, first, count):
    count, golden = min(count, length), round(length * (5**0.5 - 1) / 2)
    stride = next(s for s in range(golden, 2 * length + 1) if math.gcd(s, length) == 1)
    steps = [(first + i) * stride % length for i in range(count)]
    assert golden_ratio_rows(length, first, count).tolist() == sorted(steps)

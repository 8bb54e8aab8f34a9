"""Sharing work among threads changes no result."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spring_dist import NMF
from spring_dist._backends.team import Team
from spring_dist._subproblems.pieces import pieces, product


@pytest.mark.parametrize("keywords", [{}, {"max_nonzeros": 30}, {"alpha_W": 1e-4}])
def test_shards_on_threads_end_where_shards_in_turn_do(keywords):
    rng = np.random.default_rng(0)
    parts = rng.random((24, 300), np.float32) * (rng.random((24, 300)) < 0.08)
    A = rng.random((9000, 24), np.float32) @ parts + rng.random((9000, 300), np.float32) / 9
    alone, together = (
        NMF(24, n_shards=4, n_workers=n, random_state=0, **keywords).fit_transform(A)
        for n in (1, 4)
    )
    np.testing.assert_array_equal(together, alone)


@given(st.integers(1, 5000), st.integers(1, 300), st.integers(1, 1 << 17), st.sampled_from("fd"))
def test_pieces_hold_each_row_once_and_none_is_empty(length, rank, entries, dtype):
    rows = [
        range(length)[piece] for piece in pieces(np.empty((length, rank), dtype), True, entries)
    ]
    assert all(rows)
    assert [row for own in rows for row in own] == [*range(length)]


@pytest.mark.parametrize("length", [50, 20_001])
def test_a_product_in_pieces_is_the_product(length):
    rng, team = np.random.default_rng(0), Team(3)
    x, square = rng.random((length, 20), np.float32), rng.random((20, 20))
    found = product(x, square, team.map)
    team.close()
    np.testing.assert_allclose(found, x @ square, rtol=1e-12)

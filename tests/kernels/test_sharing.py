"""What threads have in common, and what each keeps to itself."""

import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spring_dist import NMF
from spring_dist._backends.team import Team
from spring_dist._kernels.scratch import scratch
from spring_dist._kernels.sharing import shared
from spring_dist._problems.pieces import pieces, product


def elsewhere(function, *arguments):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *arguments).result(timeout=60)


def doubled(x):
    return shared(lambda: 2 * x, x)


def test_another_thread_gets_what_was_made_of_the_same_objects_by_the_same_code():
    held = doubled(x := np.ones(3))
    assert elsewhere(doubled, x).get() is held.get()
    assert elsewhere(doubled, x.copy()).get() is not held.get()
    assert elsewhere(shared, lambda: 3 * x, x).get().tolist() == [3, 3, 3]


def test_a_thread_that_has_changed_an_array_gets_nothing_stale():
    held = doubled(x := np.ones(1))
    x += 1
    assert (held.get(), doubled(x).get()) == (2, 4)


def test_nothing_outlives_its_last_user():
    held = doubled(x := np.ones(3))
    watched = weakref.ref(x), weakref.ref(held.get())
    del x, held
    assert [reference() for reference in watched] == [None, None]


@pytest.mark.parametrize("fails", [False, True])
def test_a_second_thread_goes_on_meanwhile_and_makes_it_only_if_the_first_fails(fails):
    has_begun, may_end, makers = threading.Event(), threading.Event(), []

    def make():
        makers.append(threading.get_ident())
        if len(makers) == 1:
            has_begun.set()
            assert may_end.wait(60)
            if fails:
                raise MemoryError
        return "made"

    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(shared, make, makers)
        assert has_begun.wait(60)
        second = shared(make, makers)
        may_end.set()
        assert second.get() == "made"
        assert isinstance(first.exception(60), MemoryError) == fails
    assert len(makers) == 1 + fails


def test_scratch_is_used_again_by_its_own_thread_alone():
    own = scratch(np.empty, 5)
    assert scratch(np.empty, 5) is own
    assert elsewhere(scratch, np.empty, 5) is not own


@pytest.mark.parametrize("keywords", [{}, {"max_nonzeros": 30}, {"alpha_W": 1e-4}])
def test_shards_that_share_end_where_shards_in_turn_do(keywords):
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

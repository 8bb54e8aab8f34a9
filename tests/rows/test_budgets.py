"""What a fit holds in memory stays within worker_memory, whatever the shape of the data."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spring_dist import NMF, RobustPCA, SparsePCA
from spring_dist._rows.spilled import Spilled, largest_at

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def peak_of(function, *arguments, **keywords):
    tracemalloc.start()
    try:
        function(*arguments, **keywords)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def narrow(n_rows, has_gaps=False):
    rng = np.random.default_rng(0)
    data = rng.random((n_rows, 2), np.float32) @ rng.random((2, 4), np.float32)
    data += 0.1 * rng.random(data.shape, np.float32)
    if has_gaps:
        data[::7, 1] = np.nan
    return data


MODELS = {
    "squares": lambda **common: NMF(2, **common),
    "gaps": lambda **common: NMF(2, **common),
    "counts": lambda **common: NMF(2, beta_loss="kullback-leibler", **common),
    "sparse PCA": lambda **common: SparsePCA(2, **common),
    "robust PCA": lambda **common: RobustPCA(2, **common),
}


@pytest.mark.lengthy
@pytest.mark.parametrize("name", ["squares", "sparse PCA"])
def test_more_rows_take_no_more_memory(name, tmp_path):
    model, peaks = MODELS[name](worker_memory="4MB", n_workers=1, max_iter=1, random_state=0), []
    for n_rows in 20_000, 600_000, 1_800_000:  # The first compiles.
        np.save(path := tmp_path / f"{n_rows}.npy", narrow(n_rows, name == "gaps"))
        peaks.append(peak_of(model.fit_transform, path, out=tmp_path / f"codes-{n_rows}.npy"))
    assert peaks[2] - peaks[1] < 4 * 1_200_000  # Half of one float64 for each added row.


@pytest.mark.lengthy
@pytest.mark.parametrize("n_shards", [2, 3])
def test_a_checkpoint_is_read_back_within_the_budget(n_shards, tmp_path):
    data = narrow(2_000_000)
    common = {"worker_memory": "4MB", "n_workers": 1, "method": "palm", "random_state": 0}
    expected = NMF(2, n_shards=2, max_iter=2, **common).fit_transform(data)
    NMF(2, n_shards=2, max_iter=1, checkpoint=tmp_path / "saved", **common).fit(data)
    resumed = NMF(2, n_shards=n_shards, max_iter=2, checkpoint=tmp_path / "saved", **common)
    assert peak_of(resumed.fit_transform, data, out=tmp_path / "codes.npy") < expected.nbytes
    tolerance = 0 if n_shards == 2 else 0.05 * expected.max()
    np.testing.assert_allclose(np.load(tmp_path / "codes.npy"), expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("name", MODELS)
def test_the_numbers_for_each_row_change_nothing_on_disk(name):
    data, common = narrow(3000, name == "gaps"), {"n_shards": 2, "max_iter": 4, "random_state": 0}
    expected, found = MODELS[name](**common), MODELS[name](worker_memory="20kB", **common)
    np.testing.assert_array_equal(found.fit_transform(data), expected.fit_transform(data))
    assert found.objective_ == expected.objective_


_LONG = 700_000
_ENDS = st.none() | st.integers(-_LONG, _LONG + 5)


@settings(max_examples=40, deadline=None)
@given(
    index=st.builds(slice, _ENDS, _ENDS, st.sampled_from([None, 3, 300_000, -2]))
    | st.lists(st.integers(0, _LONG - 1)).map(lambda rows: np.unique(np.array(rows, int)))
    | st.lists(st.integers(0, _LONG - 1), unique=True).map(lambda rows: np.array(rows, int))
    | st.integers(0, _LONG - 1),
    tail=st.sampled_from([(), (2,)]),
)
def test_an_array_on_disk_is_indexed_like_one_in_memory(index, tail):
    plain = np.arange(_LONG * (2 if tail else 1), dtype=float).reshape(_LONG, *tail)
    spilled = Spilled.empty(plain.shape, plain.dtype)
    spilled[:] = plain
    np.testing.assert_array_equal(spilled[index], plain[index])
    for new in -plain[index], 7.0:
        spilled[index] = plain[index] = new
        assert (np.asarray(spilled) == plain).all()


def test_the_largest_values_on_disk_are_those_in_memory():
    values = np.random.default_rng(0).integers(0, 200_000, _LONG).astype(float)
    spilled = Spilled.empty(values.shape, values.dtype)
    spilled[:] = values
    expected = np.sort(np.argsort(-values, kind="stable")[:50])
    np.testing.assert_array_equal(largest_at(spilled, 50), expected)

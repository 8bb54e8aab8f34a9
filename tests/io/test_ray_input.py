"""Ray Datasets as data."""

import time

import numpy as np
import pytest
from faults import Fault, sabotage

from spring_dist import NMF
from spring_dist._io.opening import as_source

pytestmark = [
    pytest.mark.ray,
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning"),
]

SETTINGS = {"n_shards": 2, "batch_size": 100, "max_iter": 4, "random_state": 0}


@pytest.fixture
def datasets(ray_cluster):
    return pytest.importorskip("ray.data")


def assert_fits_like(dataset, data, **settings):
    model, expected = NMF(4, **SETTINGS | settings), NMF(4, **SETTINGS)
    np.testing.assert_allclose(model.fit_transform(dataset), expected.fit_transform(data))
    np.testing.assert_allclose(model.components_, expected.components_)
    return model


def test_tensors_are_read_by_the_workers(datasets, planted, monkeypatch):
    data = planted(dtype=np.float32)
    source = as_source(datasets.from_numpy(np.split(data, [1, 150, 399])))
    monkeypatch.setattr(type(source), "read", None)  # Here, and not on the workers.
    model = assert_fits_like(source, data)
    assert model.components_.dtype == np.float32
    assert [worker["name"].split()[0] for worker in model._workers] == ["Ray"]


def test_rows_keep_their_order_when_the_first_block_is_late(datasets, planted):
    data = planted()

    def first_is_slow(batch):
        time.sleep(1.0 * np.array_equal(batch["data"][0], data[0]))
        return batch

    dataset = datasets.from_numpy(np.split(data, 4)).map_batches(first_is_slow, batch_size=None)
    np.testing.assert_array_equal(as_source(dataset).read(0, 400), data)
    assert not dataset.context.execution_options.preserve_order


def test_named_columns_on_another_backend(datasets, planted):
    table = pytest.importorskip("pandas").DataFrame(planted()).rename(columns=str)
    dataset = datasets.from_pandas([table[:100], table[:0], table[100:]])
    model = assert_fits_like(dataset, planted(), backend="processes", n_workers=1)
    assert list(model.feature_names_in_) == list(table.columns)


def test_lists_beside_numbers_with_gaps(datasets):
    table = pytest.importorskip("pyarrow").table({"v": [[1, 2], [3, 4]], "x": [None, 5]})
    source = as_source(datasets.from_arrow(table))
    np.testing.assert_array_equal(source.read(0, 2), [[1, 2, np.nan], [3, 4, 5]])


def test_a_lost_worker_reads_its_blocks_again(datasets, planted):
    dataset, settings = datasets.from_numpy(np.split(planted(), 4)), {"max_iter": 200, "tol": 1e-4}
    with sabotage(Fault("round", skip=2)), pytest.warns(UserWarning, match="loaded again"):
        model = NMF(4, **SETTINGS | settings).fit(dataset)
    expected = NMF(4, **SETTINGS | settings).fit(planted())
    assert model.reconstruction_err_ == pytest.approx(expected.reconstruction_err_, rel=0.005)


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ([{"x": [1], "label": ["a"]}], "column 'label' does not hold numbers"),
        ([{"v": [[1], [2, 3]]}], "vectors in column 'v' differ in length"),
        ([{"v": [[1]]}, {"v": [[2, 3]]}], "blocks of the Ray Dataset differ"),
        ([{"x": np.empty(0)}], "no rows"),
    ],
)
def test_bad_data(datasets, blocks, message):
    dataset = datasets.from_arrow([pytest.importorskip("pyarrow").table(b) for b in blocks])
    with pytest.raises(ValueError, match=message):
        NMF(1).fit(dataset)


def test_a_log_of_events_is_not_taken_in_silence(datasets):
    log = datasets.from_items([{"user": n % 3, "item": n % 4} for n in range(12)])
    with pytest.warns(UserWarning, match="named like labels: 'user', 'item'"):
        assert as_source(log).shape == (12, 2)

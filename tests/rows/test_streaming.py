"""Shards larger than worker_memory."""

import tempfile
import tracemalloc
from contextlib import closing

import numpy as np
import psutil
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import spring_dist
from spring_dist import NMF
from spring_dist._backends.team import Team
from spring_dist._io.loading import load
from spring_dist._io.source import InMemory, Source
from spring_dist._kernels.pool import using
from spring_dist._problems.terms import random_rows
from spring_dist._rows.streamed import Streamed

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def streamed(matrix, height):
    source, n_rows = InMemory(matrix), matrix.shape[0]
    blocks = (source.read(start, min(start + height, n_rows)) for start in range(0, n_rows, height))
    return Streamed(blocks, source.shape, np.dtype(np.float32), 8 * height)


@given(
    shape=st.tuples(st.integers(1, 60), st.integers(1, 6)),
    height=st.integers(1, 70),
    density=st.sampled_from([0.0, 0.1, 1.0]),
    is_sparse=st.booleans(),
    share=st.none() | st.floats(0, 1),
)
def test_tiles_are_the_rows_asked_for(shape, height, density, is_sparse, share):
    rng = np.random.default_rng(0)
    matrix = rng.integers(1, 99, shape) * (rng.random(shape) < density)
    rows = streamed(scipy.sparse.csr_array(matrix) if is_sparse else matrix, height)
    batch = None if share is None else np.flatnonzero(rng.random(shape[0]) < share)
    seen = []
    for index, tile in rows.tiles(batch):
        np.testing.assert_array_equal(rows.dense(tile), matrix[index])
        seen.extend(np.arange(shape[0])[index])
    assert seen == list(range(shape[0]) if batch is None else batch)


@pytest.mark.parametrize("size", [1, 300, 1000, 1999])
def test_every_row_is_as_likely_as_any_other(size):
    rng, n_draws = np.random.default_rng(0), 2000
    batches = np.array([random_rows(rng, 2000, size) for _ in range(n_draws)])
    assert batches.shape == (n_draws, size) and (np.diff(batches) > 0).all()
    share, counts = size / 2000, np.bincount(batches.ravel(), minlength=2000)
    assert np.abs(counts - n_draws * share).max() < 7 * (n_draws * share * (1 - share)) ** 0.5


def relative_error(path, data, rank, **settings):
    model = NMF(rank, random_state=0, **settings)
    codes = model.fit_transform(path)
    return np.linalg.norm(data - codes @ model.components_) / np.linalg.norm(data)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "svrg"])
def test_converges_on_a_file_sorted_by_class(method, tmp_path):
    rng = np.random.default_rng(0)
    parts = rng.random((8, 2, 40)) ** 4
    data = np.concatenate([rng.random((2500, 2)) @ own for own in parts])
    data += 0.05 * rng.random(data.shape)
    np.save(tmp_path / "sorted.npy", data)
    found = relative_error(tmp_path / "sorted.npy", data, 12, method=method, worker_memory="1MB")
    assert found <= 1.02 * relative_error(data, data, 12, method=method)


def test_fashion_mnist_sorted_by_class(data_file, tmp_path):
    with np.load(data_file("fashion_mnist.npz")) as file:
        data = file["X"][:20000][np.argsort(file["y"][:20000], kind="stable")]
    np.save(tmp_path / "sorted.npy", data)
    found = relative_error(tmp_path / "sorted.npy", data, 20, worker_memory="8MB")
    assert found <= 1.005 * relative_error(data, data, 20)


class OnDisk(Source):
    """Any matrix, as if from a file."""

    def __init__(self, matrix):
        self._whole = InMemory(matrix)
        self.shape, self.dtype, self.n_stored = matrix.shape, matrix.dtype, self._whole.n_stored

    def read(self, start, stop):
        return self._whole.read(start, stop)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["NMF", "SparsePCA", "RobustPCA"])
@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
def test_full_passes_match_those_in_memory(name, layout, planted):
    data = layout(planted() * (planted(seed=1) > 0.1))
    settings = {"method": "palm", "max_iter": 3, "n_shards": 2, "random_state": 0}
    model = getattr(spring_dist, name)(3, **settings)
    expected, objective = model.fit_transform(data), model.objective_
    found = model.set_params(worker_memory="80kB").fit_transform(OnDisk(data))
    # The sweeps over the codes stop tile by tile, and a streamed shard has other tiles.
    np.testing.assert_allclose(found, expected, atol=0.02 * np.abs(expected).max())
    assert model.objective_ == pytest.approx(objective, rel=1e-3)


def test_streams_on_every_backend_and_resumes(backend, planted, tmp_path):
    np.save(tmp_path / "data.npy", planted())
    settings = {"worker_memory": "80kB", "n_workers": 2, "n_shards": 2, "batch_size": 100}
    settings["random_state"] = 0
    saved = settings | {"checkpoint": tmp_path / "saved"}
    NMF(4, backend=backend, max_iter=3, **saved).fit(tmp_path / "data.npy")
    np.testing.assert_array_equal(
        NMF(4, max_iter=6, **saved).fit_transform(tmp_path / "data.npy"),
        NMF(4, max_iter=6, **settings).fit_transform(tmp_path / "data.npy"),
    )


def test_the_rows_are_never_all_in_memory(tmp_path):
    data = np.random.default_rng(0).random((20000, 400), np.float32)
    np.save(tmp_path / "data.npy", data)
    model = NMF(3, n_workers=1, worker_memory="8MB", max_iter=3)
    model.fit(tmp_path / "data.npy")  # Compiling is not to be counted.
    tracemalloc.start()
    try:
        model.fit(tmp_path / "data.npy")
        assert tracemalloc.get_traced_memory()[1] < 8e6 < data.nbytes / 3
    finally:
        tracemalloc.stop()


def test_a_shard_that_fits_is_not_streamed(planted):
    data = planted()
    assert not isinstance(load([OnDisk(data)], data.dtype, data.nbytes), Streamed)
    assert isinstance(load([OnDisk(data)], data.dtype, data.nbytes - 1), Streamed)


def test_errors_name_their_cause(planted, tmp_path, monkeypatch):
    data = planted()
    with pytest.raises(ValueError, match="each shard must fit in worker_memory"):
        NMF(3, step="lipschitz", worker_memory="20kB").fit(OnDisk(data))
    data[333, 5] = -1
    with pytest.raises(ValueError, match="row 333, column 5"):
        NMF(3, worker_memory="20kB").fit(OnDisk(data))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    with pytest.raises(OSError, match="set TMPDIR on the workers"):
        NMF(3, worker_memory="20kB").fit(OnDisk(data))


@pytest.mark.parametrize("settings", [{"method": "saga"}, {"alpha_W": 1e-3}, {"step": "lipschitz"}])
def test_codes_past_the_budget_go_to_disk_and_change_nothing(planted, settings, tmp_path):
    settings = settings | {"n_shards": 2, "batch_size": 100, "max_iter": 7, "random_state": 0}
    expected = NMF(4, **settings).fit_transform(planted())
    settings |= {"worker_memory": "20kB", "checkpoint": tmp_path}
    NMF(4, **settings | {"max_iter": 3}).fit(planted())
    codes = NMF(4, **settings).fit_transform(planted())
    assert type(codes) is np.ndarray
    np.testing.assert_array_equal(codes, expected)


@pytest.mark.slow
def test_spilled_codes_are_never_all_in_memory(planted, tmp_path):
    data, resident = planted(200_000, 8, dtype=np.float32), []

    scratch, sizes = tempfile.gettempdir(), (25_600_000, 51_200_000)  # A close fit takes float64.

    def note(progress):
        maps = psutil.Process().memory_maps(grouped=False)
        resident.append([m.rss for m in maps if m.size in sizes and m.path.startswith(scratch)])

    model = NMF(32, worker_memory="50MB", n_workers=1, max_iter=4, init="random", callback=note)
    model.set_params(method="saga", warm_up=False, random_state=0)
    model.fit(data[:20_000])  # Compiling takes memory too.
    tracemalloc.start()
    try:
        codes = model.fit_transform(data, out=tmp_path / "codes.npy")
        assert tracemalloc.get_traced_memory()[1] < codes.nbytes
    finally:
        tracemalloc.stop()
    assert resident[-1] == [0, 0]
    assert np.linalg.norm(data - codes @ model.components_) < 0.01 * np.linalg.norm(data)


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("budget", [20_000, 150_000, 1e9])
def test_parts_that_threads_read_become_one_shard(layout, budget):
    """The first part is nearly empty, so it fits where the others do not."""
    whole = np.random.default_rng(0).poisson(np.linspace(0, 1, 600)[:, None] ** 4, (600, 90))
    source = InMemory(layout(whole.astype(np.uint8)))
    parts = [Source.part(source, *span) for span in [(0, 100), (100, 450), (450, 600)]]
    with closing(Team(3)) as team, using(team):
        rows = load(parts, np.dtype(float), budget, first_row=7)
    assert isinstance(rows, Streamed) == (budget < 1e9)
    assert rows.checksum == load([source], np.dtype(float), 1e9, first_row=7).checksum
    for batch in None, np.r_[0, 98:103, 440:460, 599]:
        found = np.vstack([tile for _, tile in rows.dense_tiles(batch)])
        np.testing.assert_array_equal(found, whole if batch is None else whole[batch])

"""Sparse rows of very different lengths are cut by their entries."""

import os
import pickle
import tracemalloc
from itertools import pairwise

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from spring_dist import NMF, open_matrix
from spring_dist._fitting.placement import Allowed, place
from spring_dist._io.loading import load
from spring_dist._io.source import InMemory, Source
from spring_dist._rows.entries import entries_of
from spring_dist._rows.rows import rows_of, spans_by_size
from spring_dist._rows.streamed import Streamed
from spring_dist._solver.settings import Settings

h5py = pytest.importorskip("h5py")

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

SINGLE = np.dtype(np.float32)


def heavy_first(n_heavy, n_light, n_columns):
    """Full rows, and then rows of one entry."""
    rng = np.random.default_rng(0)
    places = np.arange(n_light), rng.integers(n_columns, size=n_light)
    light = scipy.sparse.csr_array((np.ones(n_light, SINGLE), places), (n_light, n_columns))
    heavy = scipy.sparse.csr_array(1 + rng.random((n_heavy, n_columns), SINGLE))
    return scipy.sparse.vstack([heavy, light], format="csr")


def saved(matrix, path):
    with h5py.File(path, "w") as file:
        group = file.create_group("X")
        group.attrs.update({"encoding-type": "csr_matrix", "shape": matrix.shape})
        for name in "data", "indices", "indptr":
            group[name] = getattr(matrix, name)
    return path


@given(st.lists(st.integers(0, 50), min_size=1), st.integers(1, 200))
def test_spans_cover_all_rows_and_keep_to_their_size(sizes, most):
    spans = spans_by_size(np.array(sizes), most)
    assert [row for span in spans for row in range(len(sizes))[span]] == list(range(len(sizes)))
    assert all(sizes[span] and sum(sizes[span][1:]) <= most for span in spans)


@pytest.mark.parametrize("weights", [[1, 1], [1] * 7, [3, 1, 2]])
@pytest.mark.parametrize("edges", [(0, 1100), (0, 40, 500, 1100)])
def test_files_are_cut_where_the_same_matrix_in_memory_is(weights, edges, tmp_path):
    matrix = heavy_first(100, 1000, 2000)
    for number, (start, stop) in enumerate(pairwise(edges)):
        saved(matrix[start:stop], tmp_path / f"part-{number}.h5")
    bounds = open_matrix(tmp_path).bounds(weights)
    assert bounds == InMemory(matrix).bounds(weights)
    work = np.diff(matrix.indptr[bounds]) + 50 * np.diff(bounds)
    np.testing.assert_allclose(work / work.sum(), np.divide(weights, sum(weights)), atol=0.01)


def test_dask_chunks_are_cut_by_their_entries(dask_client):
    import dask.array as da

    matrix = heavy_first(100, 1000, 2000)
    data = da.from_array(matrix, (50, -1), asarray=False)
    model = NMF(2, backend=dask_client, n_shards=2, max_iter=1, random_state=0).fit(data)
    assert min(worker["rows"] for worker in model._workers) < 100


def test_a_part_is_held_or_streamed_by_its_own_entries(tmp_path):
    source = open_matrix(saved(heavy_first(100, 1000, 2000), tmp_path / "data.h5"))
    heavy, light = (pickle.loads(pickle.dumps(source.part(*s))) for s in ((0, 100), (100, 1100)))
    assert isinstance(load([heavy], SINGLE, 1e6), Streamed)
    assert not isinstance(load([light], SINGLE, 1e6), Streamed)


class Underestimated(Source):
    def __init__(self, matrix):
        self._whole = InMemory(matrix)
        self.shape, self.dtype, self.n_stored = matrix.shape, matrix.dtype, matrix.nnz // 4

    def read(self, start, stop):
        return self._whole.read(start, stop)


def test_rows_that_outgrow_their_estimate_go_to_disk():
    matrix = heavy_first(100, 1000, 2000)
    rows = load([Underestimated(matrix)], SINGLE, 1e6)
    assert isinstance(rows, Streamed)
    assert (scipy.sparse.vstack([tile.csr() for _, tile in rows.tiles()]) != matrix).nnz == 0


def test_shards_of_equal_work_share_a_worker_equally(tmp_path):
    source = open_matrix(saved(heavy_first(100, 1000, 2000), tmp_path / "data.h5"))
    settings = Settings(n_workers=1, n_shards=2, worker_memory="20MB")
    with place(source, settings, Allowed("NMF", False, False)) as placed:
        is_streamed = placed.cluster.map(lambda shard: isinstance(shard.data, Streamed))
    assert is_streamed == [False, False]


@pytest.mark.parametrize("every", [1, 2])
def test_tiles_are_limited_by_entries_and_are_the_same_on_disk(every):
    matrix = heavy_first(600, 20_000, 4000)
    held, batch = rows_of(matrix, SINGLE), None if every == 1 else np.arange(0, 20_600, every)
    streamed = Streamed([matrix], matrix.shape, SINGLE, 8e6)
    for (index, tile), (same, copy) in zip(held.tiles(batch), streamed.tiles(batch), strict=True):
        np.testing.assert_array_equal(np.arange(20_600)[index], np.arange(20_600)[same])
        assert (tile.csr() != copy.csr()).nnz == 0 and tile.csr().nnz < matrix.nnz / 4
    listed = entries_of(held, np.ones((4000, 2), SINGLE), batch, skips_zeros=True)
    assert max(len(entries.values) for _, entries in listed) < matrix.nnz / 10


@pytest.mark.lengthy
@pytest.mark.parametrize("beta_loss", ["frobenius", "kullback-leibler"])
def test_heavy_rows_first_are_never_all_in_memory(beta_loss, tmp_path):
    path = saved(matrix := heavy_first(6000, 100_000, 2000), tmp_path / "data.h5")
    model = NMF(3, beta_loss=beta_loss, n_workers=1, worker_memory="16MB", max_iter=1)
    model.fit(matrix[5900:7000])  # Compiling is not to be counted.
    tracemalloc.start()
    try:
        model.fit(path)
        assert tracemalloc.get_traced_memory()[1] < 45e6 < 8 * matrix.nnz / 2
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
def test_streaming_needs_no_call_that_windows_lacks(layout, planted, monkeypatch):
    for name in "preadv", "pread", "posix_fallocate":
        monkeypatch.delattr(os, name, raising=False)
    monkeypatch.delattr("mmap.MADV_DONTNEED", raising=False)
    matrix = layout(planted())
    rows, batch = load([InMemory(matrix)], matrix.dtype, 20_000, 100), np.arange(3, 400, 2)
    assert isinstance(rows, Streamed)
    read = np.vstack([tile for _, tile in rows.dense_tiles(batch)])
    np.testing.assert_array_equal(read, planted()[batch])
    np.testing.assert_allclose(rows.scan()[0][:], np.square(planted()).sum(axis=1))

"""Dask arrays and frames as data."""

import gc
import os
from itertools import pairwise

import numpy as np
import pytest
import scipy.sparse
from faults import eventually

from spring_dist import NMF, Block, minimize
from spring_dist._backends import wire
from spring_dist._fitting.placement import place
from spring_dist._io.opening import as_source

da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

SETTINGS = {"n_shards": 2, "batch_size": 100, "max_iter": 4, "random_state": 0}


@pytest.fixture
def client(dask_client):
    dask_client.wait_for_workers(2, timeout=60)
    return dask_client


def frame(data):
    pandas, dd = pytest.importorskip("pandas"), pytest.importorskip("dask.dataframe")
    return dd.from_pandas(pandas.DataFrame(data).rename(columns=str), npartitions=3)


def unknown_sizes(data):
    padded = da.from_array(np.insert(data, [0, 7, 7, 300], -1.0, axis=0), (90, 11))
    return padded[padded[:, 0] >= 0]


FORMS = {
    "even": lambda data: da.from_array(data, (70, -1)),
    "one chunk": lambda data: da.from_array(data, -1),
    "empty chunks": lambda data: da.from_array(data, ((0, 5, 0, 395, 0), -1)),
    "split by column": lambda data: da.from_array(data, (150, 7)),
    "unknown sizes": unknown_sizes,
    "frame": frame,
}


def assert_fits_like(chunked, data, **settings):
    model, expected = NMF(4, **SETTINGS | settings), NMF(4, **SETTINGS)
    codes = model.fit_transform(chunked)
    assert isinstance(codes, da.Array)
    holder = next((future.client for future in distributed.futures_of(codes)), "sync")
    np.testing.assert_allclose(codes.compute(scheduler=holder), expected.fit_transform(data))
    np.testing.assert_allclose(model.components_, expected.components_)
    return model


@pytest.mark.parametrize("form", FORMS)
def test_lazy_data(client, planted, form):
    assert_fits_like(FORMS[form](planted()), planted(), backend=client)


@pytest.mark.parametrize("form", ["even", "unknown sizes", "frame"])
def test_persisted_data_picks_its_own_cluster(client, planted, form):
    model = assert_fits_like(client.persist(FORMS[form](planted())), planted())
    assert {worker["name"] for worker in model._workers} == set(client.nthreads())


@pytest.mark.parametrize("kind", [scipy.sparse.csr_array, scipy.sparse.coo_matrix])
def test_sparse_chunks_stay_sparse(client, planted, kind):
    data = planted() * (planted(seed=1) > 0.5)
    chunked = da.from_array(data, (150, 16)).map_blocks(kind)
    model = NMF(4, backend=client, **SETTINGS | {"n_shards": 1})
    with place(as_source(chunked), model, model._allowed) as placed:
        assert placed.n_stored == np.count_nonzero(data)
    expected = NMF(4, **SETTINGS | {"n_shards": 1}).fit(scipy.sparse.csr_array(data))
    np.testing.assert_allclose(model.fit(chunked).components_, expected.components_)


@pytest.mark.slow
@pytest.mark.parametrize("backend", [None, "threads", "processes"])
def test_without_a_client_of_the_users(planted, backend):
    assert_fits_like(unknown_sizes(planted()), planted(), backend=backend, n_workers=1)


def test_persisted_data_on_another_backend_or_by_address(client, planted):
    persisted = client.persist(FORMS["even"](planted()))
    for backend in ("threads", client.scheduler.address):
        assert_fits_like(persisted, planted(), backend=backend)


def test_data_on_one_worker_is_shared_out(client, planted):
    first = min(client.nthreads())
    persisted = client.persist(FORMS["even"](planted()), workers=[first])
    model = assert_fits_like(persisted, planted())
    assert [worker["rows"] for worker in model._workers] == [200, 200]


def test_shards_go_where_their_rows_lie(client, planted):
    homes = sorted(client.nthreads(), reverse=True)
    halves = [
        da.from_delayed(client.scatter(half, workers=[home], hash=False), half.shape, half.dtype)
        for half, home in zip(np.split(planted(), 2), homes, strict=True)
    ]
    with place(as_source(da.concatenate(halves)), NMF(), NMF._allowed) as placed:
        assert [owner.location for owner in placed.cluster.owners] == homes


def test_chunks_that_are_gone_for_good_raise_and_do_not_hang(client, planted):
    future = client.scatter(planted(), hash=False)
    source = as_source(da.from_delayed(future, (400, 30), float))
    with place(source, NMF(), NMF._allowed) as placed:
        part = source.part(0, 400)
        gone = {future.key, *source._kept.__dask_keys__()[0]}
        client.cancel([future, source._kept], force=True)
        holds = lambda dask_worker: not gone.isdisjoint(dask_worker.data)  # noqa: E731
        assert eventually(lambda: not any(client.run(holds).values()))
        with pytest.raises(RuntimeError, match="Dask cannot compute it again"):
            placed.cluster.map(lambda shard: part.read(0, 400))


def test_neither_rows_nor_codes_pass_the_coordinator(client, monkeypatch):
    coordinator, sizes = os.getpid(), []

    def made_on_a_worker(block):
        assert not block.size or os.getpid() != coordinator
        return block

    def measured(function, frames_of):
        def run(argument):
            result = function(argument)
            sizes.append(sum(map(len, frames_of(argument, result))))
            return result

        return run

    data = da.random.default_rng(0).random((40_000, 10), chunks=(3000, -1))
    data = data.map_blocks(made_on_a_worker, meta=np.empty((0, 0)))
    with monkeypatch.context() as patch:
        patch.setattr(wire, "pack", measured(wire.pack, lambda _, out: out))
        patch.setattr(wire, "unpack", measured(wire.unpack, lambda f, _: f))
        # Without n_shards, the coordinator may fetch the first small batches.
        model = NMF(4, backend=client, n_shards=2, max_iter=2, random_state=0)
        codes = model.fit_transform(data)
    assert 0 < max(sizes) < codes.nbytes / 50
    assert eventually(lambda: not any(client.run(actors).values()))
    error = client.compute(da.linalg.norm(data - codes @ model.components_)).result()
    assert error == pytest.approx(model.reconstruction_err_)
    del data, codes
    gc.collect()
    assert eventually(lambda: not any(client.run(held).values()))


def actors(dask_worker):
    return len(dask_worker.state.actors)


def held(dask_worker):
    return sum(
        value.nbytes > 50_000 for value in dask_worker.data.values() if hasattr(value, "nbytes")
    )


def test_transform_streams_chunks_that_do_not_fit(client, planted):
    chunked = FORMS["split by column"](planted())
    model = NMF(4, **SETTINGS).fit(planted())
    expected = model.transform(planted())
    codes = model.set_params(backend=client, worker_memory="80kB").transform(chunked)
    np.testing.assert_allclose(client.compute(codes).result(), expected, atol=1e-4)


def test_a_frames_names_and_gaps(client, planted):
    data = np.round(10 * planted())
    data[3, 2] = np.nan
    model = assert_fits_like(frame(data).astype({"2": "Int64"}), data, backend=client)
    assert list(model.feature_names_in_) == [str(column) for column in range(30)]


@pytest.mark.parametrize("backend", ["the user's client", "threads"])
def test_codes_go_back_into_their_frame_row_for_row(client, planted, backend):
    pandas, dd = pytest.importorskip("pandas"), pytest.importorskip("dask.dataframe")
    table = pandas.DataFrame(planted(), index=3 * np.arange(400)[::-1]).rename(columns=str)
    cuts = [0, 1, 50, 50, 170, 199, 390, 400]
    data = dd.from_map(lambda span: table.iloc[slice(*span)], list(pairwise(cuts)))
    model = NMF(4, backend=backend if backend == "threads" else client, **SETTINGS)
    with client.as_current():
        for codes in (model.fit_transform(data), model.transform(data)):
            assert codes.chunks[0] == tuple(np.diff(cuts))
            found = client.compute(data.assign(first=codes[:, 0])).result()
            assert found.index.equals(table.index)
            np.testing.assert_allclose(found["first"], model.transform(table)[:, 0], atol=1e-4)


def test_minimize_takes_dask_arrays(client, planted):
    features = planted(200, 3, 3)
    targets = features @ [[1.0], [-2.0], [3.0]]
    result = minimize(
        lambda b, rows: np.square(rows[0] @ b["w"] - rows[1]).sum() / 2,
        {"w": Block(np.zeros((3, 1)), lambda b, rows: rows[0].T @ (rows[0] @ b["w"] - rows[1]))},
        (da.from_array(features, (30, -1)), da.from_array(targets, 70)),
        backend=client,
        max_iter=30,
    )
    expected = np.square(features @ result["w"] - targets).sum() / 2
    assert result.objective == pytest.approx(expected) and expected < np.square(targets).sum() / 20


def broken(block):
    raise OSError("the store is gone")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: da.ones(5), "must be a matrix"),
        (lambda: da.ones((5, 2), dtype=complex), "Complex"),
        (lambda: da.ones((0, 2)), "0 sample"),
        (lambda: frame(np.ones((5, 2))).assign(label="a"), "column 'label' holds"),
        (lambda: da.ones((6, 2), chunks=3).map_blocks(lambda b: b[1:]), r"shape \(2, 2\), not"),
        (lambda: da.ones((6, 2)).map_blocks(broken, meta=np.empty((0, 0))), "the store is gone"),
        (lambda: da.from_array(1 - 2 * np.eye(9, 2, -7), 3), "row 7, column 0"),
    ],
)
def test_bad_data(client, make, message):
    with pytest.raises((ValueError, OSError), match=message):
        NMF(1, backend=client).fit(make())


@pytest.mark.parametrize("form", ["even", "unknown sizes", "frame"])
def test_with_no_client_the_fit_runs_on_threads(planted, form):
    model = assert_fits_like(FORMS[form](planted()), planted())
    (worker,) = model._workers
    assert "thread" in worker["name"]


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
def test_on_threads_chunks_beyond_the_memory_are_computed_as_they_are_read(kind, monkeypatch):
    data, computed = np.random.default_rng(0).random((40_000, 4)), []

    def noted(block):
        computed.append(len(block))
        return kind(block)

    chunked = da.from_array(data, (10_000, 4)).map_blocks(noted, meta=np.empty((0, 0)))
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "4")
    with place(as_source(chunked), NMF(worker_memory="200kB", n_shards=1), NMF._allowed) as placed:
        assert computed == [10_000] * 5  # The first shows whether they are sparse.
        part = placed.source.part(5_000, 40_000)
        assert not part.is_in_memory and (part.n_stored is None) == (kind is np.asarray)
        assert placed.squares == pytest.approx(np.square(data).sum())


def test_on_threads_a_chunk_of_another_size_is_refused():
    with pytest.raises(ValueError, match=r"shape \(2, 2\), not"):
        NMF(1).fit(da.ones((6, 2), chunks=3).map_blocks(lambda block: block[1:]))

"""What every backend must do, on real workers."""

import gc
import os
import signal
import subprocess
import sys
import textwrap
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
import scipy.sparse
from faults import cluster_of, eventually, is_running, place
from threadpoolctl import threadpool_info

from spring_dist import NMF, Block, minimize
from spring_dist._backends import cpus, engine_of, open_backend
from spring_dist._backends.cluster import Cluster

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning"),
]

LOCAL = ["processes", "dask", pytest.param("ray", marks=pytest.mark.ray)]


@pytest.fixture
def backend(fresh_backend):
    return fresh_backend


def append(shard, *items):
    shard.extend(items)
    return list(shard)


def where(shard):
    return os.getpid(), threading.get_ident()


def blas_threads(shard):
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


class UnpicklableError(Exception):
    def __init__(self, first, second):
        super().__init__(f"{first} and {second}")


def fail_on_shard_one(shard, error):
    if shard[0] == 1:
        raise error()


def test_protocol(backend):
    with cluster_of(backend, 2) as cluster:
        place(cluster, lambda number: [number], 3)
        assert cluster.map(append, "all", own=["a", "b", "c"]) == [
            [0, "a", "all"],
            [1, "b", "all"],
            [2, "c", "all"],
        ]
        assert cluster.map(len) == [3, 3, 3]
        assert cluster.sum(lambda shard: (shard[:1], len(shard), None)) == ([0, 1, 2], 9, None)
        first, second, third = cluster.map(where)
        assert first != third and second in (first, third)
        assert cluster.map(blas_threads) == [{1}] * 3

        large = np.arange(300_000.0).reshape(1000, -1)
        for array in (large, large.T, large[::2, ::3], large[:0], large.astype(">f4"), np.array(3)):
            for copy in cluster.map(lambda shard, array: array, array):
                np.testing.assert_array_equal(copy, array)

        with pytest.raises(ZeroDivisionError) as caught:
            cluster.map(fail_on_shard_one, ZeroDivisionError)
        assert "fail_on_shard_one" in str(caught.getrepr(style="native"))
        with pytest.raises(Exception, match="this and that"):
            cluster.map(fail_on_shard_one, lambda: UnpicklableError("this", "that"))
        if backend != "threads":
            with pytest.raises(Exception, match=r"pickle|serializ"):
                cluster.map(lambda shard: threading.Lock())
        assert cluster.map(len) == [3, 3, 3]
        assert cluster.upsets == 0


@pytest.mark.parametrize(
    ("layout", "settings"),
    [
        (np.asarray, {"method": "saga", "max_nonzeros": 20}),
        (scipy.sparse.csr_array, {"method": "sarah", "step": "lipschitz"}),
    ],
    ids=["fast", "paper"],
)
def test_factors_are_those_of_one_thread(backend, planted, layout, settings):
    data = layout(planted(dtype=np.float32))
    settings = settings | {"n_shards": 3, "batch_size": 100, "max_iter": 6, "random_state": 1}
    expected, model = NMF(4, n_workers=1, **settings), NMF(4, backend=backend, **settings)
    np.testing.assert_array_equal(model.fit_transform(data), expected.fit_transform(data))
    np.testing.assert_array_equal(model.components_, expected.components_)


def test_workers_write_the_codes(backend, planted, tmp_path):
    settings = {"n_shards": 3, "batch_size": 100, "max_iter": 3, "random_state": 0}
    codes = NMF(4, backend=backend, **settings).fit_transform(planted(), out=tmp_path / "W.npy")
    np.testing.assert_array_equal(codes, NMF(4, **settings).fit_transform(planted()))
    assert os.listdir(tmp_path) == ["W.npy"]
    with pytest.raises(FileExistsError):
        NMF(4).fit_transform(planted(), out=tmp_path / "W.npy")


def test_more_workers_than_rows(backend):
    data = np.array([[1.0, 2, 0], [3, 6, 0]])
    model = NMF(1, backend=backend, n_workers=3)
    np.testing.assert_allclose(model.fit_transform(data) @ model.components_, data, atol=1e-6)


def test_two_fits_at_once(backend, planted):
    def fit(seed, backend=backend):
        settings = {"n_shards": 2, "batch_size": 100, "max_iter": 10, "random_state": seed}
        return NMF(4, backend=backend, n_workers=2, **settings).fit(planted(seed=seed)).components_

    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(fit, [1, 2]))
    np.testing.assert_array_equal(together, [fit(1, "threads"), fit(2, "threads")])
    if engine_of(backend) == "dask":
        assert sys.modules["dask"].config.get("scheduler", None) is None


def remains(backend):
    """What a fit on `backend` might leave running."""
    gc.collect()
    found = {thread for thread in threading.enumerate() if thread.name == "spring_dist"}
    if backend == "processes":
        found |= {child.pid for child in psutil.Process().children()}
    elif backend == "ray":
        actors = sys.modules["ray"]._private.state.actors()
        found |= {name for name, actor in actors.items() if actor["State"] != "DEAD"}
    elif backend != "threads":
        held = backend.run(lambda dask_worker: list(dask_worker.state.actors))
        found |= {key for keys in held.values() for key in keys}
    return found


@pytest.mark.parametrize("trouble", [ArithmeticError, KeyboardInterrupt])
def test_nothing_is_left_behind(backend, trouble, request):
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)  # It may be ignored.
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    before, limits, during, coordinator = remains(backend), blas_threads(None), [], os.getpid()

    def gradient(blocks, rows):
        if blocks["x"].any() and rows[0, 0] == 1 and trouble is ArithmeticError:
            raise ArithmeticError
        if blocks["x"].any() and rows[0, 0] == 1:
            os.kill(coordinator, signal.SIGINT)
        return (blocks["x"] - rows).sum(axis=0)

    with pytest.raises(trouble):
        minimize(
            lambda blocks, rows: np.square(blocks["x"] - rows).sum() / 2,
            {"x": Block(np.zeros(1), gradient, lipschitz=4.0)},
            np.array([[0.0], [1.0]]),
            backend=backend,
            n_workers=2,
            callback=lambda progress: during.append(remains(backend) - before),
        )
    assert during[0]
    assert eventually(lambda: remains(backend) <= before)
    assert blas_threads(None) == limits


def script(folder, text):
    (folder / "script.py").write_text(textwrap.dedent(text))
    environment = {k: v for k, v in os.environ.items() if not k.endswith(("_THREADS", "_ADDRESS"))}
    return subprocess.Popen(
        [sys.executable, "script.py"],
        cwd=folder,
        env=environment | {"HOME": str(folder)},
        stdout=subprocess.PIPE,
        text=True,
    )


@pytest.mark.lengthy
@pytest.mark.parametrize("name", LOCAL)
def test_own_local_clusters_from_a_script_with_no_main_guard(name, tmp_path):
    """Two fits start clusters at once, after one in the parent. One outlasts the other."""
    run = script(
        tmp_path,
        f"""
        import threading, numpy as np, psutil
        from concurrent.futures import ThreadPoolExecutor
        from spring_dist import NMF

        data = np.random.default_rng(0).random((200, 10))
        both_run, first_ended, seen = threading.Barrier(2), threading.Event(), set()

        def fit(backend, callback=None):
            model = NMF(3, backend=backend, n_workers=1, batch_size=50, random_state=0)
            return model.set_params(callback=callback).fit(data).components_

        def meet(progress):
            if progress.epoch == 1:
                both_run.wait(150)
                for process in [psutil.Process(), *psutil.Process().children(recursive=True)]:
                    seen.add(process.pid)

        def linger(progress):
            meet(progress)
            assert first_ended.wait(150)

        expected = fit("threads")
        with ThreadPoolExecutor(1) as pool:
            second = pool.submit(fit, {name!r}, linger)
            assert np.array_equal(fit({name!r}, meet), expected)
            first_ended.set()
            assert np.array_equal(second.result(), expected)
        print(*seen - {{psutil.Process().pid}}, flush=True)
        threading.Event().wait(150)
        """,
    )
    with run:
        try:
            started = [int(pid) for pid in run.stdout.readline().split()]
            assert len(started) >= 2
            assert eventually(lambda: not any(map(is_running, started)))
        finally:
            run.kill()


@pytest.mark.parametrize("name", ["processes", "dask"])
def test_workers_end_with_a_killed_coordinator(name, tmp_path):
    run = script(
        tmp_path,
        f"""
        import os, signal, tempfile
        from spring_dist._backends import open_backend
        from spring_dist._backends.cluster import Cluster, Layout

        tempfile.tempdir = os.getcwd()
        cluster = Cluster(open_backend({name!r}), 1, 1, 120, True)
        cluster.place(Layout(lambda slot: os.getpid(), lambda *_: (), lambda _: [0, 1]), 1)
        print(*cluster.map(int), flush=True)
        os.kill(os.getpid(), signal.SIGKILL)
        """,
    )
    with run:
        worker = int(run.stdout.readline())
        assert eventually(lambda: not is_running(worker))


def test_dask_by_address_leaves_the_cluster_running(dask_client, planted):
    dask = pytest.importorskip("dask")
    dask_client.wait_for_workers(2, timeout=60)
    address, workers = dask_client.scheduler.address, set(dask_client.nthreads())
    model = NMF(4, backend=address, max_iter=2).fit(planted())
    assert {worker["name"] for worker in model._workers} == workers
    with dask.config.set({"scheduler-address": address}):
        model = NMF(4, backend="dask", max_iter=2).fit(planted())
    assert {worker["name"] for worker in model._workers} == workers == set(dask_client.nthreads())


@pytest.mark.parametrize("name", ["spark", "tcp://", "http://127.0.0.1:1", 4])
def test_unknown_backend(name):
    with pytest.raises(ValueError, match="backend must be one of threads, processes, dask, ray"):
        NMF(1, backend=name).fit(np.ones((2, 2)))


@pytest.fixture(params=["affinity", "SLURM_CPUS_PER_TASK", "NCPUS"])
def one_cpu(request, monkeypatch):
    if request.param != "affinity":
        monkeypatch.setenv(request.param, "1")
        yield
        return
    if not hasattr(os, "sched_setaffinity"):
        pytest.skip("this system has no CPU affinity")
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(before)])
    yield
    os.sched_setaffinity(0, before)


@pytest.mark.parametrize("name", ["threads", "processes"])
def test_one_allowed_cpu_means_one_busy_thread(one_cpu, name):
    with Cluster(open_backend(name), None, 100, 120, False) as cluster:
        assert cluster.cpus == 1
        assert set(cluster.team.map(where, range(4))) == {where(None)}
        assert blas_threads(None) == {1}


def test_a_workers_memory_is_its_share_of_the_job(monkeypatch):
    for name, value in {"CPUS_PER_TASK": 1, "CPUS_ON_NODE": 4, "MEM_PER_CPU": 100}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert cpus.memory_per_worker() == 100 * 2**20
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "200")
    assert cpus.memory_per_worker() == 50 * 2**20


def test_a_dask_workers_memory_is_its_limit(dask_client):
    limits = dask_client.run(lambda dask_worker: dask_worker.memory_manager.memory_limit)
    assert dask_client.submit(cpus.memory_per_worker).result() in limits.values()

"""Clusters that grow, shrink, pause, idle and lag while a fit runs on them."""

import logging
import os
import subprocess
import sys
import textwrap
import time
from contextlib import contextmanager

import numpy as np
import pytest
from faults import eager_for_workers, eventually, in_one_process, slowed

from spring_dist import NMF, Block, minimize
from spring_dist._backends.balance import Balance

distributed = pytest.importorskip("distributed")
dask = pytest.importorskip("dask")
pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning"),
    pytest.mark.filterwarnings("error:.*loaded again"),
]

SETTINGS = {"batch_size": 0.25, "random_state": 0, "tol": 0}


def rows_of(model):
    return [worker["rows"] for worker in model._workers]


@contextmanager
def joining(client):
    """Yields a callback that adds a worker."""
    from spring_dist._backends.dask import _DaskWorker

    def callback(progress):
        if progress.epoch == 2:
            client.cluster.scale(2)
            client.wait_for_workers(2, timeout=60)

    with eager_for_workers(_DaskWorker):
        yield callback


@pytest.mark.parametrize("n_shards", [None, 2])
def test_a_worker_that_joins_gets_rows_unless_the_shards_are_fixed(planted, n_shards):
    data, settings = planted(), SETTINGS | {"max_iter": 40, "n_shards": n_shards}
    with in_one_process([1]) as client, joining(client) as callback:
        model = NMF(4, backend=client, callback=callback, **settings)
        error = np.linalg.norm(data - model.fit_transform(data) @ model.components_)
    alone = NMF(4, n_workers=1, **settings).fit(data)
    assert rows_of(model) == ([400] if n_shards else [200, 200])
    assert error == pytest.approx(alone.reconstruction_err_, rel=1e-12 if n_shards else 0.005)


def test_per_row_blocks_move_with_their_rows():
    data = np.random.default_rng(0).standard_normal((100, 2))
    blocks = {"own": Block(0 * data, lambda b, rows: b["own"] - rows, per_row=True)}
    with in_one_process([1]) as client, joining(client) as callback:
        result = minimize(
            lambda b, rows: np.square(b["own"] - rows).sum() / 2 + (len(rows) < 100),
            blocks,
            data,
            backend=client,
            callback=callback,
            max_iter=12,
            tol=0,
            method="palm",
            step=0.1,
        )
    np.testing.assert_allclose(result["own"], (1 - 0.9**12) * data)
    assert result.objective > 2  # The loss counts the shards of under 100 rows.


def test_a_worker_that_lags_gives_rows_up(planted):
    with in_one_process([1, 1, 1, 1]) as client:
        slow = min(client.nthreads())
        with slowed(5e-4, lambda owner: 3 if owner.name == slow else 1):
            model = NMF(4, backend=client, max_iter=8, **SETTINGS).fit(planted(2000))
    rows = {worker["name"]: worker["rows"] for worker in model._workers}
    assert rows.pop(slow) < 330 and min(rows.values()) > 450


class Stub:
    cpus = 1


def test_neither_passing_noise_nor_a_gain_below_its_cost_moves_rows():
    workers = [Stub() for _ in range(4)]
    shares, noisy, costly = dict.fromkeys(workers, 0.25), Balance(), Balance()
    for epoch in range(8):
        seconds = dict.fromkeys(workers, 1.0)
        assert not noisy.advice(shares, seconds | {workers[epoch % 4]: 9.0}, 0.0, False)
        advice = costly.advice(shares, seconds | {workers[0]: 3.0}, 11.0, False)
        assert bool(advice) == (epoch == 7)  # From the second on, each epoch wastes 1.8 s.
    assert list(advice.values()) == [333, 1000, 1000, 1000]


def test_a_new_worker_is_used_at_once_unless_loading_is_slow():
    shares = {Stub(): 1.0, Stub(): 0.0}
    seconds, costly = dict(zip(shares, [1.0, 0.0], strict=True)), Balance()
    assert list(Balance().advice(shares, seconds, 0.9, True).values()) == [1000, 1000]
    advice = [bool(costly.advice(shares, seconds, 2.9, True)) for _ in range(4)]
    assert advice == [False, False, False, True]  # Each epoch wastes 0.5 s.


def test_a_fit_counts_as_work_and_wakes_an_adaptive_cluster(planted):
    with (
        dask.config.set({"distributed.scheduler.idle-timeout": "2s"}),
        in_one_process([]) as client,
    ):
        client.cluster.adapt(minimum=0, maximum=2, interval="100ms", wait_count=3)
        waiting = {"callback": lambda progress: time.sleep(3 * (progress.epoch == 1))}
        assert NMF(4, backend=client, max_iter=3, **waiting, **SETTINGS).fit(planted()).n_iter_ == 3
        assert eventually(lambda: not client.cluster.scheduler.workers)


def test_a_paused_worker_is_left_out(planted):
    def pause(dask_worker):
        dask_worker.status = distributed.Status.paused

    with (
        dask.config.set({"distributed.worker.memory.pause": False}),
        in_one_process([1, 1]) as client,
    ):
        paused, running = client.nthreads()
        client.run(pause, workers=[paused])
        assert eventually(lambda: len(client.cluster.scheduler.running) == 1)
        model = NMF(4, backend=client, max_iter=3, **SETTINGS).fit(planted())
    assert [worker["name"] for worker in model._workers] == [running]


@pytest.mark.parametrize("by_address", [False, True])
def test_fits_inside_tasks_that_fill_the_cluster(dask_client, planted, by_address):
    def fit(data, backend):
        return NMF(4, backend=backend, n_shards=2, max_iter=3, **SETTINGS).fit(data).components_

    backend = dask_client.scheduler.address if by_address else "dask"
    futures = [dask_client.submit(fit, planted(), backend, pure=False) for _ in range(2)]
    for future in futures:
        np.testing.assert_array_equal(future.result(timeout=120), fit(planted(), "threads"))


@pytest.mark.filterwarnings("default:.*loaded again")
@pytest.mark.lengthy
def test_a_survivor_streams_what_it_inherits_and_cannot_hold(planted, tmp_path):
    block = planted(10_000, 400, dtype=np.float32)
    data = np.lib.format.open_memmap(tmp_path / "a.npy", "w+", np.float32, (550_000, 400))
    data.reshape(55, -1)[:] = block.reshape(-1)
    del data
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            memory_limit="1GB",
            host="127.0.0.1",
            scheduler_port=0,
            dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):

        def shrink(progress):
            if progress.epoch == 1:
                cluster.scale(1)
                assert eventually(lambda: len(client.nthreads()) == 1)

        with pytest.warns(UserWarning, match="loaded again") as caught:
            model = NMF(4, backend=client, callback=shrink, random_state=0)
            model.fit(tmp_path / "a.npy")
    (tmp_path / "a.npy").unlink()
    assert sum("loaded again" in str(warning.message) for warning in caught) == 1
    assert sorted(rows_of(model)) == [0, 550_000]
    assert model.reconstruction_err_ < 1.05 * 55**0.5 * NMF(4).fit(block).reconstruction_err_


@pytest.mark.ray
@pytest.mark.lengthy
def test_a_ray_head_with_no_cpu_asks_for_nodes_and_uses_each_as_it_comes(tmp_path, monkeypatch):
    pytest.importorskip("ray")
    (tmp_path / "ray_bootstrap_config.yaml").write_text("{}")
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("RAY_raylet_start_wait_time_s", "120")
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(sys.path))
    script = """
        import threading, time, numpy as np, pytest, ray, ray.cluster_utils
        from faults import eager_for_workers
        from ray.autoscaler.v2.sdk import get_cluster_status
        from spring_dist import NMF
        from spring_dist._backends.protocol import Call, WorkerLostError
        from spring_dist._backends.ray import _RayWorker

        cluster = ray.cluster_utils.Cluster()
        cluster.add_node(num_cpus=0, include_dashboard=False, object_store_memory=10**8)
        ray.init(cluster.address, logging_level="error")

        def wait_for_another_node(progress):
            has_begun.set()
            has_grown.wait()

        has_begun, has_grown = threading.Event(), threading.Event()
        model = NMF(3, backend="ray", callback=wait_for_another_node, tol=0, max_iter=2)
        data = np.random.default_rng(0).random((300, 10))
        with eager_for_workers(_RayWorker):
            (fit := threading.Thread(target=model.fit, args=[data], daemon=True)).start()
            while not get_cluster_status(cluster.address).resource_demands.ray_task_actor_demand:
                time.sleep(0.2)
            first = cluster.add_node(num_cpus=2, object_store_memory=10**8)
            has_begun.wait()
            second = cluster.add_node(num_cpus=1, object_store_memory=10**8)
            has_grown.set()
            fit.join()
        places = [actor["Address"]["NodeID"] for actor in ray._private.state.actors().values()]
        assert sorted(places) == sorted([first.node_id, second.node_id])
        cluster.remove_node(second)
        with pytest.raises(WorkerLostError):  # And no actor strays to another node.
            _RayWorker(second.node_id, 1).submit(Call(len))
        print(*(worker["rows"] for worker in model._workers))
    """
    command = [sys.executable, "-c", textwrap.dedent(script)]
    assert subprocess.check_output(command, text=True, timeout=200).split()[-2:] == ["200", "100"]

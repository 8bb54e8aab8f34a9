"""Calls that last: healthy workers get the time, and an unwanted call ends."""

import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from faults import cluster_of, eventually, in_one_process, is_running, place

from spring_dist._backends import heartbeat
from spring_dist._backends.protocol import WorkerLostError
from spring_dist._io.loading import load
from spring_dist._io.opening import as_source

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("error:.*loaded again")


def workload():
    """Local functions, so that a worker need not import this file."""

    def toil(shard, seconds):
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            heartbeat.beat()
            time.sleep(0.01)
        return 1

    def toil_in_view(shard, folder):
        deadline = time.monotonic() + 100
        with open(folder / f"{shard} {os.getpid()}", "ab", 0) as file:
            while time.monotonic() < deadline:
                file.write(b".")
                toil(shard, 0.01)

    return toil, toil_in_view


toil, toil_in_view = workload()


def has_come_to_rest(folder):
    def sizes():
        return {path: path.stat().st_size for path in folder.iterdir()}

    before = sizes()
    time.sleep(0.5)
    return sizes() == before


@pytest.mark.lengthy
def test_a_busy_worker_gets_more_than_the_timeout(backend):
    with cluster_of(backend, 2) as cluster:
        place(cluster, int, 2)
        cluster.sum(toil, 0)
        cluster._timeout = 1.0
        assert cluster.sum(toil, 2.3) == 2
        assert cluster.upsets == 0


@slow
def test_so_does_an_idle_parent_that_waits_for_a_busy_child():
    pytest.importorskip("distributed")
    with in_one_process([1] * 6) as client, cluster_of(client, 6) as cluster:
        place(cluster, int, 6)
        assert cluster._roots[0].shards == {0, 1}
        cluster._timeout = 0.8
        assert cluster.sum(toil, own=[(3.5 * (n == 1),) for n in range(6)]) == 6
        assert cluster.upsets == 0


@slow
def test_a_worker_that_is_alive_but_stuck_is_lost():
    with cluster_of("processes", 1) as cluster:
        place(cluster, int, 1)
        cluster._timeout, cluster._backend.replace = 0.5, lambda lost: None
        with pytest.raises(WorkerLostError, match="worker_timeout"):
            cluster.map(lambda shard: time.sleep(100))


@slow
@pytest.mark.parametrize("trouble", [KeyboardInterrupt, SystemExit])
def test_an_interrupted_call_ends_on_every_worker(fresh_backend, trouble, tmp_path, request):
    def stop(*_):
        raise trouble

    def interrupt():
        eventually(lambda: len(os.listdir(tmp_path)) == 2)
        sent.append(time.monotonic())
        os.kill(os.getpid(), signal.SIGUSR1)

    sent, before = [], signal.signal(signal.SIGUSR1, stop)
    request.addfinalizer(lambda: signal.signal(signal.SIGUSR1, before))
    with pytest.raises(trouble), cluster_of(fresh_backend, 2) as cluster:
        place(cluster, int, 2)
        threading.Thread(target=interrupt).start()
        cluster.map(toil_in_view, tmp_path)
    assert eventually(lambda: has_come_to_rest(tmp_path), 10)
    assert time.monotonic() - sent[0] < 10


@slow
@pytest.mark.parametrize("name", ["processes", "a user's Dask"])
def test_a_call_ends_with_its_killed_coordinator(name, tmp_path, request):
    if name != "processes":
        name = request.getfixturevalue("dask_client").scheduler.address
    program = f"""if True:
        import pathlib, faults, test_long_calls
        faults.place(cluster := faults.cluster_of({name!r}, 1), int, 1)
        cluster.map(test_long_calls.toil_in_view, pathlib.Path({str(tmp_path)!r}))
    """
    here = Path(__file__).parent
    env = os.environ | {"PYTHONPATH": os.pathsep.join([str(here), str(here.parent), *sys.path])}
    with subprocess.Popen([sys.executable, "-c", program], env=env) as coordinator:
        has_begun = eventually(lambda: os.listdir(tmp_path))
        coordinator.kill()
    assert has_begun and eventually(lambda: has_come_to_rest(tmp_path), 10)
    if name == "processes":
        assert eventually(lambda: not is_running(int(os.listdir(tmp_path)[0].split()[1])), 10)


@pytest.fixture
def pulse():
    token = heartbeat.current.set(heartbeat.Heartbeat())
    yield heartbeat.current.get()
    heartbeat.current.reset(token)


@pytest.mark.parametrize("budget", [np.inf, 1e5], ids=["in memory", "streamed"])
@pytest.mark.parametrize("is_sparse", [False, True], ids=["dense", "sparse"])
def test_loading_and_every_pass_can_be_ended(is_sparse, budget, pulse, tmp_path):
    data, path = np.ones((20_000, 10)), tmp_path / ("a.npz" if is_sparse else "a.npy")
    if is_sparse:
        scipy.sparse.save_npz(path, scipy.sparse.csr_array(data))
    else:
        np.save(path, data)
    source = as_source(path)
    rows = load([source.part(0, len(data))], data.dtype, budget)
    passes = [rows.tiles(), rows.tiles(np.arange(0, len(data), 2))]
    for tiles in passes:
        next(tiles)
    pulse.is_cancelled = True
    for tiles in passes:
        with pytest.raises(heartbeat.Cancelled):
            next(tiles)
    if not source.is_in_memory:
        with pytest.raises(heartbeat.Cancelled):
            load([source.part(0, len(data))], data.dtype, budget)

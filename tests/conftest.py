import importlib
import itertools
import logging
import os
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

# Ray reads these at import. They keep it on loopback.
os.environ.update(RAY_USAGE_STATS_ENABLED="0", RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0")
os.environ["RAY_worker_niceness"] = "0"  # noqa: SIM112  (at its usual 15, a busy machine starves it)

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=30,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")

DATA = Path(os.getenv("SPRING_DIST_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture(scope="session")
def data_file():
    """The path of a real data set. The test is skipped without it."""

    def find(name):
        if not (DATA / name).exists():
            pytest.skip(f"needs {name} in the folder that SPRING_DIST_DATA names")
        return DATA / name

    return find


@pytest.fixture(scope="session")
def planted():
    """Makes non-negative data of a known rank, with noise."""

    def make(n_rows=400, n_columns=30, rank=4, noise=0.05, seed=0, dtype=np.float64):
        rng = np.random.default_rng(seed)
        codes, components = rng.random((n_rows, rank)) ** 2, rng.random((rank, n_columns)) ** 2
        return (codes @ components + noise * rng.random((n_rows, n_columns))).astype(dtype)

    return make


@pytest.fixture(scope="session")
def dask_client():
    """A real cluster of two worker processes. It is not the default client."""
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            scheduler_port=0,
            dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="session")
def ray_cluster():
    """A real local Ray with two CPUs, which looks nothing up outside the machine."""
    ray = pytest.importorskip("ray")
    with tempfile.TemporaryDirectory() as home:
        Path(home, "ray_bootstrap_config.yaml").write_text("{}")
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("HOME", home)
            patch.setenv("PYTHONPATH", os.pathsep.join(sys.path))
            ray.init("local", num_cpus=2, include_dashboard=False, logging_level=logging.ERROR)
        yield ray
        ray.shutdown()


@pytest.fixture(params=["threads", "processes", "dask", pytest.param("ray", marks=pytest.mark.ray)])
def fresh_backend(request):
    """Each value of the `backend` keyword, on real workers."""
    if request.param == "dask":
        client = request.getfixturevalue("dask_client")
        client.wait_for_workers(2, timeout=60)
        return client
    if request.param == "ray":
        request.getfixturevalue("ray_cluster")
    return request.param


@pytest.fixture(scope="session")
def idle_workers():
    idle = defaultdict(list)
    yield idle
    for worker in itertools.chain(*idle.values()):
        type(worker).close(worker)


@pytest.fixture
def backend(fresh_backend, idle_workers, monkeypatch):
    """The same, but fits hand their processes and actors on, since each takes a second to start."""
    if fresh_backend in ("processes", "ray"):
        module = importlib.import_module(f"spring_dist._backends.{fresh_backend}")
        name = {"processes": "_Process", "ray": "_RayWorker"}[fresh_backend]
        kind = getattr(module, name)

        def lend(*arguments):
            idle = idle_workers[arguments]
            worker = idle.pop() if idle else kind(*arguments)
            worker.close = lambda: idle.append(worker)
            return worker

        monkeypatch.setattr(module, name, lend)
    return fresh_backend


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Marks the quick subset, and keeps the users of each cluster on one of pytest's workers."""
    for item in items:
        engine = getattr(item, "callspec", None) and item.callspec.params.get("fresh_backend")
        needs = {engine, *item.fixturenames, *(mark.name for mark in item.iter_markers())}
        if needs & {"ray", "ray_cluster", "slurm"}:  # Two Slurms would want the same ports.
            item.add_marker(pytest.mark.xdist_group("ray"))
        elif needs & {"dask", "dask_client"}:
            item.add_marker(pytest.mark.xdist_group("dask"))
        elif not needs & {"processes", "slurm", "slow", "lengthy", "data_file"}:
            item.add_marker(pytest.mark.quick)


def pytest_make_parametrize_id(val):
    """Compressed bytes hold the time, and pytest's workers must all find the same names."""
    return "bytes" if isinstance(val, bytes) else None

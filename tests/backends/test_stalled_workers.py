"""Dask workers that freeze for longer than the timeout, and then go on."""

import os
import signal
import threading
import time

import numpy as np
import pytest
from faults import eager_for_workers, eventually

from spring_dist import NMF
from spring_dist._backends.cluster import Cluster

distributed = pytest.importorskip("distributed")
pytestmark = [
    pytest.mark.lengthy,
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning"),
]

SETTINGS = {"batch_size": 0.25, "random_state": 0, "tol": 0, "max_iter": 40}


@pytest.mark.parametrize("n_stalled", [1, 2], ids=["one", "all"])
def test_a_worker_that_recovers_gets_rows_again(dask_client, planted, monkeypatch, n_stalled):
    from spring_dist._backends.dask import _DaskWorker

    dask_client.wait_for_workers(2, timeout=60)
    stalled, bury, clusters = (
        list(dask_client.run(os.getpid).values())[:n_stalled],
        Cluster._bury,
        [],
    )

    def tell(number):
        for pid in stalled:
            os.kill(pid, number)

    def thaw_once_given_up(cluster, lost):
        cluster._timeout = 120
        threading.Timer(0.3, tell, [signal.SIGCONT]).start()
        return bury(cluster, lost)

    def callback(progress):
        (cluster,) = clusters
        if progress.epoch == 2:
            cluster._timeout = 1.0
            tell(signal.SIGSTOP)
        elif progress.epoch > 2 and len(cluster.workers) < 2:
            time.sleep(0.2)

    monkeypatch.setattr(Cluster, "_bury", thaw_once_given_up)
    monkeypatch.setattr(Cluster, "__enter__", lambda cluster: clusters.append(cluster) or cluster)
    data, model = planted(), NMF(4, backend=dask_client, callback=callback, **SETTINGS)
    try:
        with eager_for_workers(_DaskWorker), pytest.warns(UserWarning, match="worker_timeout"):
            error = np.linalg.norm(data - model.fit_transform(data) @ model.components_)
    finally:
        tell(signal.SIGCONT)
    assert [worker["rows"] for worker in model._workers] == [200, 200]
    assert error == pytest.approx(NMF(4, **SETTINGS).fit(data).reconstruction_err_, rel=0.005)
    tasks = dask_client.cluster.scheduler.tasks
    assert eventually(lambda: not any(str(key).startswith("probe") for key in list(tasks)), 10)

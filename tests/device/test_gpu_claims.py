"""Which workers drive which GPUs, on a real cluster whose GPUs are only names."""

import pytest

from spring_dist._backends import gpus, open_backend
from spring_dist._backends.cluster import Cluster


@pytest.mark.parametrize(("names", "driven"), [(["a"], [0]), (["a", "b", "c"], [0, 1])])
def test_each_gpu_has_at_most_one_worker(dask_client, monkeypatch, names, driven):
    monkeypatch.setattr(gpus, "visible_gpus", lambda *_: names)
    with Cluster(open_backend(dask_client, with_gpus=True), None, 100, 60, False) as cluster:
        assert sorted(worker.gpu for worker in cluster.workers) == driven

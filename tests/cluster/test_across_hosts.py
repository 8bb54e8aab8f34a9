"""Fits on Dask and Ray clusters whose nodes are hosts of their own, behind delayed links."""

import numpy as np
import pytest
from hosts import dask_on, in_own_namespace, network, on_request, ray_on

from spring_dist import NMF

ENGINES = ["dask", pytest.param("ray", marks=pytest.mark.ray)]
SETTINGS = {"n_shards": 6, "batch_size": 100, "random_state": 0}


def cluster_on(net, engine):
    return dask_on(net, threads=2) if engine == "dask" else ray_on(net, cpus=2)


@on_request
@pytest.mark.parametrize("engine", ENGINES)
@in_own_namespace
def test_a_fit_spans_three_hosts_and_outlives_a_cut_link(engine, planted, tmp_path):
    np.save(data := tmp_path / "data.npy", planted(1200))
    expected = NMF(4, **SETTINGS)
    codes = expected.fit_transform(data)
    with network(3, delay=5) as net, cluster_on(net, engine) as cluster:
        model = NMF(4, backend=cluster if engine == "dask" else "ray", **SETTINGS)
        np.testing.assert_array_equal(model.fit_transform(data, out=tmp_path / "codes.npy"), codes)
        assert [worker["rows"] for worker in model._workers] == [400] * 3

        def cut(progress):
            if progress.epoch == 2:
                net.hosts[-1].cut()

        with pytest.warns(UserWarning, match="loaded again"):
            model.set_params(callback=cut, worker_timeout=15).fit(data)
    assert model.reconstruction_err_ < 1.005 * expected.reconstruction_err_

"""Workers that die or freeze. scripts/benchmarks/fault_campaign.py tries many more moments."""

import logging
import os
import signal

import numpy as np
import pytest
from faults import (
    Fault,
    cluster_of,
    eventually,
    give_each_cpu_a_ray_actor,
    is_running,
    place,
    sabotage,
)

from spring_dist import NMF, Block, minimize
from spring_dist._backends.protocol import WorkerLostError
from spring_dist._problems.terms import Shard

pytestmark = pytest.mark.slow

SETTINGS = {"n_workers": 2, "batch_size": 300, "random_state": 0, "tol": 1e-4}


@pytest.fixture(params=["processes", "dask", pytest.param("ray", marks=pytest.mark.ray)])
def mortal(request, monkeypatch):
    """A backend whose workers may be killed. Dask's is a local cluster of the fit's own."""
    if request.param == "ray":
        request.getfixturevalue("ray_cluster")
        give_each_cpu_a_ray_actor(monkeypatch)
    return request.param


@pytest.fixture(scope="module")
def data(planted):
    return planted(3000, 40, 5)


def error(data, out=None, **settings):
    """Computed from the factors, so that a shard with wrong codes cannot hide."""
    model = NMF(5, **SETTINGS | settings)
    return np.linalg.norm(data - model.fit_transform(data, out=out) @ model.components_)


def losses_in(caught):
    return sum("its rows are loaded again" in str(warning.message) for warning in caught)


@pytest.mark.lengthy
def test_killed_while_loading_in_a_round_and_while_writing(mortal, data, tmp_path):
    faults = Fault("loading", shard=1), Fault("round", skip=13), Fault("writing", shard=1)
    with sabotage(*faults), pytest.warns(UserWarning) as caught:
        found = error(data, tmp_path / "codes.npy", backend=mortal)
    assert losses_in(caught) == 3
    assert found == pytest.approx(error(data), rel=0.005)


@pytest.mark.parametrize(
    "settings", [{"method": "sarah", "init": "nndsvda"}, {"step": "lipschitz", "max_iter": 60}]
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_killed_in_the_warm_up_and_a_refresh(data, settings):
    faults = Fault("warm-up", skip=2), Fault("refresh", skip=1, shard=1)
    with sabotage(*faults), pytest.warns(UserWarning) as caught:
        found = error(data, backend="processes", **settings)
    assert losses_in(caught) == 2
    assert found <= 1.005 * error(data, **settings)


def count_up(shard, by):
    shard.data.append(by)
    return list(shard.data)


def counters(cluster):
    place(cluster, lambda number: Shard(number, 0, []), cluster.cpus)
    cluster.install("first", count_up, "set up")
    cluster.install("second", count_up, "set up more")


@pytest.mark.lengthy
def test_a_frozen_worker_is_replaced_and_no_call_runs_twice(mortal):
    with cluster_of(mortal, 2) as cluster:
        counters(cluster)
        cluster.map(count_up, 1)
        with sabotage(Fault("count_up", number=signal.SIGSTOP)) as victims:
            # Only the frozen worker is held to a short timeout, so a slow start cannot fail this.
            frozen, result = cluster.owners[0], cluster.owners[0].result
            frozen.result = lambda timeout: eventually(victims) and result(0.5)
            with pytest.warns(UserWarning, match="did not answer within worker_timeout"):
                found = cluster.map(count_up, 2)
            assert found == [["set up", "set up more", 2], ["set up", "set up more", 1, 2]]
            assert eventually(lambda: not is_running(*victims()))


def die_once(shard, marker, item):
    if not marker.exists():
        marker.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return count_up(shard, item)


@pytest.mark.lengthy
def test_a_second_loss_during_recovery_repeats_no_step(tmp_path):
    with cluster_of("processes", 1) as cluster:
        counters(cluster)
        cluster.remember("third", die_once, tmp_path / "in recovery", "set up last")
        with pytest.warns(UserWarning, match="died with exit code -9"):
            found = cluster.map(die_once, tmp_path / "in a call", "call")
        assert found == [["set up", "set up more", "set up last", "call"]]
        assert cluster.upsets == 2


def test_the_users_timeout_is_kept():
    with cluster_of("processes", 1) as cluster:
        place(cluster, lambda number: os.getpid(), 1)
        (worker,) = cluster.map(int)
        cluster._timeout, cluster._backend.replace = 0.5, lambda lost: None
        os.kill(worker, signal.SIGSTOP)
        with pytest.raises(WorkerLostError, match="worker_timeout, and no other worker is left"):
            cluster.map(int)


def test_a_survivor_takes_over_on_a_users_dask_cluster(data):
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
        chunks = pytest.importorskip("dask.array").from_array(data, (500, -1))
        model = NMF(5, backend=client, **SETTINGS)
        with sabotage(Fault("round", skip=5)), pytest.warns(UserWarning) as caught:
            codes = client.compute(model.fit_transform(chunks)).result()
    assert losses_in(caught) == 1
    assert np.linalg.norm(data - codes @ model.components_) == pytest.approx(error(data), rel=0.005)


def test_repeated_losses_end_in_an_error_and_keep_the_checkpoint(data, tmp_path):
    settings = SETTINGS | {"checkpoint": tmp_path}
    with pytest.warns(UserWarning, match="max_iter"):
        NMF(5, max_iter=2, **settings).fit(data)
    with (
        sabotage(*[Fault("round")] * 4),
        pytest.warns(UserWarning, match="loaded again"),
        pytest.raises(WorkerLostError, match="shard 0 has now lost 4 workers"),
    ):
        NMF(5, backend="processes", **settings).fit(data)
    resumed = NMF(5, **settings).fit(data)
    np.testing.assert_array_equal(resumed.components_, NMF(5, **SETTINGS).fit(data).components_)


def shrunk_means(data, **settings):
    """Each row's own value, pulled towards a shared one. No shard can derive it in one step."""

    def loss(blocks, rows):
        own = blocks["own"]
        return (np.square(own - rows).sum() + np.square(own - blocks["shared"]).sum()) / 2

    blocks = {
        "shared": Block(np.zeros(2), lambda b, rows: (b["shared"] - b["own"]).sum(axis=0)),
        "own": Block(
            np.zeros_like(data), lambda b, rows: 2 * b["own"] - rows - b["shared"], per_row=True
        ),
    }
    return minimize(loss, blocks, data, backend="processes", n_workers=2, tol=1e-12, **settings)


@pytest.mark.parametrize("has_checkpoint", [False, True])
def test_minimize_regains_its_per_row_blocks(has_checkpoint, tmp_path):
    data = 3 + np.random.default_rng(0).standard_normal((100, 2))
    with (
        sabotage(Fault("_move_rows", skip=8), Fault("_local_blocks", shard=1)),
        pytest.warns(UserWarning, match="loaded again"),
    ):
        result = shrunk_means(data, checkpoint=tmp_path if has_checkpoint else None)
    np.testing.assert_allclose(result["own"], (data + data.mean(axis=0)) / 2, atol=1e-4)


def test_a_loss_while_saving_leaves_a_checkpoint_that_resumes(data, tmp_path):
    with sabotage(Fault("saving")), pytest.warns(UserWarning) as caught:
        error(data, backend="processes", max_iter=3, checkpoint=tmp_path)
    assert losses_in(caught) == 1
    assert error(data, checkpoint=tmp_path) == pytest.approx(error(data), rel=0.005)

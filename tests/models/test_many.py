"""Many fits to one placement: whole on copies of small data, or in turn on shards."""

import os
import shutil
import signal
from unittest import mock

import numpy as np
import pytest

from spring_dist import NMF, RobustPCA, SparsePCA, select_rank
from spring_dist._backends.cluster import Cluster
from spring_dist._fitting import many
from spring_dist._fitting.many import trial

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

FIT = {"init": "random", "random_state": 0}


def counting(owner, name):
    return mock.patch.object(owner, name, autospec=True, side_effect=getattr(owner, name))


@pytest.fixture(scope="module")
def rough():
    """It has many minima."""
    return np.random.default_rng(0).random((200, 40)) ** 8


@pytest.mark.parametrize("n_shards", [None, 2], ids=["copies", "shards"])
def test_on_every_backend_the_starts_are_the_single_fits(backend, rough, n_shards):
    singles = [
        NMF(6, init="random", random_state=seed, n_shards=n_shards or 1).fit(rough)
        for seed in range(5)
    ]
    best, heard = min(singles, key=lambda model: model.objective_), []
    model = NMF(6, n_init=5, backend=backend, n_shards=n_shards, callback=heard.append, **FIT)
    W = model.fit_transform(rough)
    np.testing.assert_allclose(model.components_, best.components_, atol=1e-9)
    assert model.objective_ == pytest.approx(np.square(rough - W @ model.components_).sum() / 2)
    expected = [progress.objective for single in singles for progress in single.history_]
    assert [progress.objective for progress in heard] == pytest.approx(expected)


@pytest.mark.parametrize("n_shards", [None, 2], ids=["copies", "shards"])
@pytest.mark.parametrize(
    ("kind", "keywords"),
    [
        (SparsePCA, {"alpha": 0.1}),
        (RobustPCA, {}),
        (NMF, {"init": "nndsvda", "step": "theory", "max_iter": 2, "batch_size": 50}),
    ],
)
def test_other_models_keep_their_views_of_the_data(rough, kind, keywords, n_shards):
    A = rough * np.geomspace(1, 1000 if kind is RobustPCA else 1, 40)
    singles = [
        kind(3, random_state=seed, n_shards=n_shards or 1, **keywords).fit(A).objective_
        for seed in range(2)
    ]
    model = kind(3, random_state=0, n_init=2, n_shards=n_shards, **keywords).fit(A)
    assert model.objective_ == pytest.approx(min(singles), rel=1e-6)


@pytest.mark.parametrize("n_shards", [None, 2], ids=["copies", "shards"])
def test_finished_starts_survive_a_stopped_job(rough, tmp_path, monkeypatch, n_shards):
    monkeypatch.setattr(many, "_wave", lambda *_: 2)
    model = NMF(6, n_init=6, n_shards=n_shards, **FIT)
    expected, write = model.fit(rough).components_, many.Ledger._write

    def write_with_signal(ledger, fits):
        signal.raise_signal(signal.SIGTERM)
        write(ledger, fits)

    model.set_params(checkpoint=tmp_path)
    with (
        mock.patch.object(many.Ledger, "_write", write_with_signal),
        pytest.raises(SystemExit) as stop,
    ):
        model.fit(rough)
    assert stop.value.code == 75
    for changes, n_fits in ({}, 5 if n_shards else 4), ({}, 0), ({"tol": 1e-3}, 6):
        with mock.patch.object(trial, "factorize", wraps=trial.factorize) as fits:
            model.set_params(**changes).fit(rough)
        assert fits.call_count == n_fits
        assert changes or np.array_equal(model.components_, expected)
    assert [path.name for path in tmp_path.iterdir()] == ["finished"]
    with pytest.raises(ValueError, match="another fit: the data's checksum"):
        model.fit(rough[::-1])


def test_starts_that_have_checkpoints_of_their_own_go_on_from_them(rough, tmp_path):
    NMF(6, n_init=2, n_shards=1, max_iter=3, checkpoint=tmp_path, **FIT).fit(rough)
    shutil.rmtree(tmp_path / "finished")  # Format 1 has none.
    heard = []
    NMF(6, n_init=2, max_iter=5, checkpoint=tmp_path, callback=heard.append, **FIT).fit(rough)
    assert [progress.epoch for progress in heard] == [4, 5, 4, 5]


@pytest.mark.slow
@pytest.mark.parametrize("n_shards", [None, 2], ids=["copies", "shards"])
def test_a_lost_worker_costs_no_finished_start(rough, monkeypatch, n_shards):
    monkeypatch.setattr(many, "_wave", lambda *_: 2)
    model, killed = NMF(6, n_init=6, n_shards=n_shards, tol=1e-6, **FIT), []
    expected = model.fit(rough).objective_

    def kill(progress):
        if not killed and progress.epoch == 3:
            killed.append(clusters.call_args.args[0].map(lambda shard: os.getpid())[0])
            os.kill(killed[0], signal.SIGKILL)

    model.set_params(backend="processes", n_workers=2, callback=kill)
    with counting(Cluster, "place") as clusters, pytest.warns(UserWarning, match="loaded again"):
        assert model.fit(rough).objective_ == pytest.approx(expected, rel=1e-4)


def test_once_the_time_is_up_no_more_starts_begin(rough, monkeypatch):
    monkeypatch.setattr(many, "_wave", lambda *_: 1)
    with mock.patch.object(trial, "factorize", wraps=trial.factorize) as fits:
        assert NMF(6, n_init=50, max_time=1e-9, **FIT).fit(rough).status_ == "max_time"
    assert fits.call_count == 1


@pytest.mark.parametrize("n_shards", [None, 2], ids=["copies", "shards"])
def test_ranks_that_run_together_score_as_they_do_alone(planted, n_shards):
    settings = {"random_state": 0, "n_shards": n_shards}
    alone = [select_rank(planted(), [rank], **settings).errors[0] for rank in (2, 4, 7)]
    assert select_rank(planted(), [2, 4, 7], **settings).errors == pytest.approx(alone, rel=1e-6)

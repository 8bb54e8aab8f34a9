"""A job with a checkpoint answers a signal in every phase, and not only between rounds."""

import os
import signal
import sys
import threading
import time
from dataclasses import replace

import numpy as np
import pytest

from spring_dist import NMF, ConsensusNMF
from spring_dist._backends.cluster import Cluster
from spring_dist._backends.heartbeat import beat
from spring_dist._solver.signals import answering

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


@pytest.fixture(autouse=True)
def _unanswered_signals_fail():
    before = signal.signal(signal.SIGTERM, lambda *_: pytest.fail("the job did not catch it"))
    yield
    signal.signal(signal.SIGTERM, before)


def signal_and_toil(*_):
    os.kill(os.getpid(), signal.SIGTERM)
    deadline = time.monotonic() + 20
    while time.monotonic() < deadline:
        beat()
        time.sleep(0.01)
    pytest.fail("the call went on")


@pytest.mark.parametrize("phase", ["loading", "the start", "the final codes", "writing"])
def test_a_long_call_outside_the_rounds_is_ended(phase, planted, tmp_path, monkeypatch):
    saved, attempt = tmp_path / "saved", Cluster._attempt

    def meddle(cluster, call):
        is_due = {
            "loading": call.kind == "create",
            "the start": call.function.__name__ == "gram_product",
            "the final codes": (saved / "checkpoint.json").exists(),
            "writing": any(path.suffix == ".partial" for path in tmp_path.iterdir()),
        }[phase]
        return attempt(cluster, replace(call, function=signal_and_toil) if is_due else call)

    model = NMF(4, n_workers=2, random_state=0, checkpoint=saved)
    with monkeypatch.context() as patch, pytest.raises(SystemExit) as stop:
        patch.setattr(Cluster, "_attempt", meddle)
        model.fit_transform(planted(), out=tmp_path / "codes.npy")
    assert stop.value.code == 75
    assert set(os.listdir(tmp_path)) <= {"saved"}
    assert not [thread for thread in threading.enumerate() if thread.name == "spring_dist"]
    unbroken = NMF(4, n_workers=2, random_state=0).fit_transform(planted())
    np.testing.assert_array_equal(model.fit_transform(planted()), unbroken)


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_consensus_of_slow_fits_stops_at_once(number, planted, tmp_path):
    settings = {"beta_loss": "kullback-leibler", "n_init": 4, "n_workers": 2, "tol": 0}
    ConsensusNMF(3, max_iter=2, **settings).fit(planted())  # Compiled.
    endless = ConsensusNMF(3, max_iter=10**9, max_time=30, checkpoint=tmp_path, **settings)
    threading.Timer(0.5, os.kill, [os.getpid(), number]).start()
    began = time.monotonic()
    with pytest.raises(KeyboardInterrupt if number == signal.SIGINT else SystemExit) as stop:
        endless.fit(planted())
    assert time.monotonic() - began < 0.5 + 3
    assert number == signal.SIGINT or stop.value.code == 75


def test_a_signal_that_lands_in_a_finalizer_is_not_lost():
    class Fragile:
        def __del__(self):
            signal.raise_signal(signal.SIGTERM)

    hook = sys.unraisablehook
    with pytest.raises(SystemExit, match="75"), answering():
        Fragile()
        for _ in range(1000):
            time.sleep(0.01)
    assert sys.unraisablehook is hook


def test_a_second_signal_lets_the_job_clear_up_and_no_library_changes_the_code():
    cleared = []
    with pytest.raises(SystemExit, match="143"), answering(has_checkpoint=False):
        try:
            signal.raise_signal(signal.SIGTERM)
        except SystemExit:
            signal.raise_signal(signal.SIGUSR1)
            cleared.append(True)
            raise ImportError("interrupted") from None
    assert cleared

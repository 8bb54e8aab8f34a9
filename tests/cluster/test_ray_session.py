"""Which Ray a fit connects to, and starting one where Ray alone would fail."""

import os
import socket
import subprocess
import sys

import pytest

from spring_dist import NMF

ray_session = pytest.importorskip("spring_dist._backends.ray_session", exc_type=ImportError)
pytestmark = pytest.mark.ray


@pytest.fixture
def dead_address():
    """A port that is ours, and on which nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{held.getsockname()[1]}"


def python(script, home, **variables):
    env = {name: text for name, text in os.environ.items() if not name.startswith("RAY_AUTH")}
    env |= {"HOME": str(home), **variables}
    command = [sys.executable, "-c", script]
    return subprocess.run(command, env=env, capture_output=True, text=True, timeout=150)


@pytest.mark.lengthy
def test_a_local_ray_starts_despite_a_stale_address_and_a_long_tmpdir(tmp_path, dead_address):
    scratch = tmp_path / ("long" * 15)
    (scratch / "ray").mkdir(parents=True)
    (scratch / "ray" / "ray_current_cluster").write_text(dead_address)
    script = """
import numpy, spring_dist
model = spring_dist.NMF(2, backend="ray", n_workers=1).fit(numpy.ones((20, 4)))
print(model._workers[0]["name"])
"""
    done = python(script, tmp_path, TMPDIR=str(scratch))
    assert done.stdout.startswith("Ray actor"), done.stderr
    assert list(scratch.glob("ray/session_2*/logs/raylet.out")), "Ray's files left the scratch disk"


def test_a_ray_address_at_which_nothing_listens_is_an_error(dead_address, monkeypatch):
    monkeypatch.setattr(ray_session, "_HEAD_SECONDS", 0.0)
    monkeypatch.setenv("RAY_ADDRESS", dead_address)
    with pytest.raises(ConnectionError, match=f"RAY_ADDRESS is {dead_address}"):
        ray_session._running_cluster()


def test_an_address_is_never_ignored(ray_cluster, dead_address, planted):
    with pytest.raises(RuntimeError, match=r"already connected.*ray\.shutdown"):
        NMF(2, backend=f"ray://{dead_address}").fit(planted(20))
    assert ray_cluster.is_initialized()


def test_closing_a_worker_does_not_start_a_ray_that_was_shut_down(monkeypatch):
    from spring_dist._backends.ray import _RayWorker, ray

    worker, killed = object.__new__(_RayWorker), []
    worker._actor = "actor"
    monkeypatch.setattr(ray, "kill", killed.append)
    for is_running in (False, True):
        monkeypatch.setattr(ray, "is_initialized", lambda answer=is_running: answer)
        worker.close()
        assert len(killed) == is_running

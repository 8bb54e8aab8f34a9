"""Stopping a fit and going on with it."""

import itertools
import json
import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from unittest import mock

import numpy as np
import psutil
import pytest
import scipy.sparse

import spring_dist
from spring_dist import NMF, Block, minimize, prox
from spring_dist._solver import signals
from spring_dist._solver.monitor import Monitor

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

SETTINGS = {"n_shards": 2, "batch_size": 80, "max_iter": 8, "tol": 0, "random_state": 0}


@contextmanager
def signalled(after_rounds, number=signal.SIGUSR1):
    """A real signal to this process, in the middle of that round."""
    count, after_round = itertools.count(1), Monitor.after_round

    def with_signal(monitor, phases, *rest):
        if phases[0].name != "sketch" and next(count) == after_rounds:  # That is part of the start.
            signal.raise_signal(number)
        after_round(monitor, phases, *rest)

    with mock.patch.object(Monitor, "after_round", with_signal):
        yield


def factorize(name, view=np.asarray, **own):
    def fit(data, **settings):
        model = getattr(spring_dist, name)(4, **SETTINGS | own | settings)
        return [model.fit_transform(view(data)), model.components_], model.history_

    return fit


def own_problem(**own):
    def residual(blocks, rows):
        return blocks["W"] @ blocks["H"] - rows

    def fit(data, **settings):
        rng = np.random.default_rng(0)
        blocks = {
            "H": Block(rng.random((4, 30)), lambda b, rows: b["W"].T @ residual(b, rows)),
            "W": Block(
                rng.random((len(data), 4)),
                lambda b, rows: residual(b, rows) @ b["H"].T,
                prox.L1(0.01),
                per_row=True,
            ),
        }
        result = minimize(
            lambda b, rows: np.square(residual(b, rows)).sum() / 2,
            blocks,
            data,
            **SETTINGS | own | settings,
        )
        return [result["W"], result["H"]], result.history

    return fit


def with_gaps(data):
    return np.where(np.random.default_rng(0).random(data.shape) < 0.2, np.nan, data)


FITS = {
    **{m: factorize("NMF", method=m) for m in ("saga", "sarah", "svrg", "sgd", "ipalm")},
    "tall": factorize("NMF", lambda a: np.tile(a, (12, 1)), batch_size="auto", tol=1e-4),
    "counts": factorize("NMF", beta_loss=1, method="saga"),
    "guarded": factorize("NMF", batch_size=6, max_nonzeros=10),
    "sparse": factorize("NMF", lambda a: scipy.sparse.csr_array(a * (a > 0.4), dtype="f4")),
    "missing": factorize("NMF", with_gaps),
    "two starts": factorize("NMF", init="random", n_init=2, max_iter=3),
    **{f"paper {m}": factorize("NMF", step="lipschitz", method=m) for m in ("saga", "sarah")},
    "paper backtracking": factorize("NMF", step="backtracking", method="ipalm"),
    **{f"minimize {m}": own_problem(method=m) for m in ("saga", "sarah", "ipalm")},
    "SparsePCA": factorize("SparsePCA"),
    "RobustPCA": factorize("RobustPCA"),
}


def assert_same(found, expected):
    for ours, theirs in zip(found[0], expected[0], strict=True):
        np.testing.assert_array_equal(ours, theirs)
    assert [(p.epoch, p.objective) for p in found[1]] == [
        (p.epoch, p.objective) for p in expected[1]
    ]


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_a_fit_stopped_after_every_other_round_is_the_unbroken_one(name, planted, tmp_path):
    fit, data, codes = FITS[name], planted(), []
    with mock.patch("os.fsync"):  # Hundreds of saves.
        for _ in range(1000):
            try:
                with signalled(2):
                    found = fit(data, checkpoint=tmp_path)
                break
            except SystemExit as stop:
                codes.append(stop.code)
    assert len(codes) >= 3 and set(codes) == {75}
    assert_same(found, fit(data))


def test_a_finished_fit_is_not_run_again_and_may_go_further(planted, tmp_path):
    fit, data, epochs = FITS["saga"], planted(), []
    first = fit(data, checkpoint=tmp_path, max_iter=4)
    assert_same(fit(data, checkpoint=tmp_path, max_iter=4, callback=epochs.append), first)
    assert not epochs
    assert_same(fit(data, checkpoint=tmp_path, callback=epochs.append), fit(data))
    assert epochs[0].epoch == 5


def test_resuming_on_any_backend_gives_the_same_factors(backend, planted, tmp_path):
    fit, data = FITS["saga"], planted()
    for where in ("threads", backend):
        with signalled(7), pytest.raises(SystemExit):
            fit(data, checkpoint=tmp_path, backend=where)
    assert_same(fit(data, checkpoint=tmp_path), fit(data))


@pytest.mark.parametrize("name", ["saga", "sarah", "paper saga", "minimize saga", "RobustPCA"])
@pytest.mark.parametrize("n_shards", [1, 5])
def test_resuming_on_other_shards_loses_no_progress(name, n_shards, planted, tmp_path):
    fit, data = FITS[name], planted()
    before = fit(data, checkpoint=tmp_path, max_iter=12)[1]
    after = fit(data, checkpoint=tmp_path, max_iter=16, n_shards=n_shards)[1]
    assert after[: len(before)] == before
    assert after[len(before)].objective <= 1.01 * before[-1].objective
    assert after[-1].objective < before[-1].objective


def test_another_fit_is_refused_and_the_difference_named(planted, tmp_path):
    data, settings = planted(), SETTINGS | {"checkpoint": tmp_path}
    NMF(4, **settings).fit(data)
    saved = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    edited = data.copy()
    edited[123, 7] = np.nextafter(edited[123, 7], 9)
    for model, other, difference in [
        (NMF(5, **settings), data, "n_components was 4 and is now 5"),
        (NMF(4, alpha_H=0.1, **settings), data, "alpha_H was 'same' and is now 0.1"),
        (NMF(4, **settings | {"random_state": 1}), data, "random_state was 0 and is now 1"),
        (spring_dist.SparsePCA(4, **settings), data, "model was 'NMF'"),
        (NMF(4, **settings), data[1:], r"shape was \[400, 30\] and is now \[399, 30\]"),
        (NMF(4, **settings), data.astype("f4"), "dtype was 'float64'"),
        (NMF(4, **settings), edited, "checksum"),
        (NMF(4, **settings), data[::-1], "checksum"),
    ]:
        with pytest.raises(ValueError, match=difference):
            model.fit(other)
    assert {path: path.read_bytes() for path in saved} == saved


def newer(folder):
    manifest = json.loads((folder / "checkpoint.json").read_text())
    (folder / "checkpoint.json").write_text(json.dumps(manifest | {"version": 99}))


def pickled(folder):
    names = np.array(json.dumps(["x"]))
    np.savez(next(folder.glob("*/shard-0.npz")), np.array([print]), names=names)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (newer, "format version 99: upgrade"),
        (pickled, r"shard-0\.npz is damaged"),
        (lambda folder: (folder / "checkpoint.json").write_text("[]"), "not a spring_dist check"),
        (lambda folder: os.truncate(next(folder.glob("*/shard-1.npz")), 99), "1.npz is damaged"),
        (lambda folder: next(folder.glob("*/shard-1.npz")).unlink(), "is incomplete"),
    ],
)
def test_a_damaged_checkpoint_is_refused(damage, message, planted, tmp_path):
    FITS["saga"](planted(), checkpoint=tmp_path)
    damage(tmp_path)
    with pytest.raises(ValueError, match=message):
        FITS["saga"](planted(), checkpoint=tmp_path)


def test_two_fits_cannot_share_a_folder(planted, tmp_path):
    def second(progress):
        FITS["sarah"](planted(), checkpoint=tmp_path)

    with pytest.raises(RuntimeError, match="another fit is using the checkpoint folder"):
        FITS["saga"](planted(), checkpoint=tmp_path, callback=second)


def test_ctrl_c_saves_and_the_handlers_are_given_back(planted, tmp_path):
    handlers = [signal.getsignal(number) for number in signals._SIGNALS]
    with signalled(9, signal.SIGINT), pytest.raises(KeyboardInterrupt):
        FITS["saga"](planted(), checkpoint=tmp_path)
    assert json.loads((tmp_path / "checkpoint.json").read_text())["state"]["clock"]["round"] == 9
    assert [signal.getsignal(number) for number in signals._SIGNALS] == handlers


def test_a_second_ctrl_c_stops_at_once(planted, tmp_path):
    def twice(progress):
        signal.raise_signal(signal.SIGINT)
        signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        FITS["saga"](planted(), checkpoint=tmp_path, callback=twice)
    assert not (tmp_path / "checkpoint.json").exists()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["processes", "dask"])
def test_sigterm_to_every_process_of_a_job(name, planted, tmp_path):
    np.save(tmp_path / "data.npy", planted())
    program = f"""
import numpy, spring_dist
def wait(progress):
    print(flush=True)
    input()
settings = {SETTINGS} | dict(backend={name!r}, n_workers=1, checkpoint="saved", callback=wait)
spring_dist.NMF(4, method="saga", **settings).fit(numpy.load("data.npy"))
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program], cwd=tmp_path, **pipes) as job:
        job.stdout.readline()
        workers = psutil.Process(job.pid).children()
        for process in [*workers, job]:
            process.terminate()
        job.communicate(b"\n")
    assert job.returncode == 75
    assert workers and not any(worker.is_running() for worker in workers)
    assert_same(FITS["saga"](planted(), checkpoint=tmp_path / "saved"), FITS["saga"](planted()))


@contextmanager
def no_room():
    """The system refuses to write past the first kilobytes of any file."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_a_full_disk_costs_neither_the_fit_nor_the_last_checkpoint(planted, tmp_path):
    fit, data = FITS["saga"], planted()
    expected = fit(data)
    fit(data, checkpoint=tmp_path, max_iter=3)
    files = sorted(tmp_path.rglob("*"))
    with no_room(), pytest.warns(UserWarning, match="no new checkpoint could be saved"):
        found = fit(data, checkpoint=tmp_path)
        with signalled(1), pytest.raises(SystemExit) as stop:
            fit(data, checkpoint=tmp_path)
    assert stop.value.code == 1
    assert sorted(tmp_path.rglob("*")) == files
    assert_same(found, expected)
    assert_same(fit(data, checkpoint=tmp_path), expected)


def test_a_kill_at_any_step_of_a_save_leaves_a_good_checkpoint(planted, tmp_path):
    fit, data, folder, copies = FITS["saga"], planted(), tmp_path / "live", []
    fit(data, checkpoint=folder, max_iter=3)

    def as_a_kill_would_leave_it(descriptor):
        copies.append(shutil.copytree(folder, tmp_path / str(len(copies))))
        for draft in copies[-1].rglob("*.partial"):
            os.truncate(draft, draft.stat().st_size // 2)

    with mock.patch("os.fsync", as_a_kill_would_leave_it):
        fit(data, checkpoint=folder, max_iter=5, n_workers=1)
    assert len(copies) >= 5
    for copy in copies:
        epochs = []
        assert_same(fit(data, checkpoint=copy, callback=epochs.append), fit(data))
        assert epochs[0].epoch in (4, 6)
        assert len(list(copy.glob("save-*"))) == 1 and not list(copy.rglob("*.partial"))


def test_saves_come_by_themselves(planted, tmp_path, monkeypatch):
    now = [0.0]

    def crash(progress):
        now[0] += 3600
        if progress.epoch == 3:
            raise MemoryError

    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    fit, data, epochs = FITS["saga"], planted(), []
    with pytest.raises(MemoryError):
        fit(data, checkpoint=tmp_path, callback=crash)
    assert_same(fit(data, checkpoint=tmp_path, callback=epochs.append), fit(data))
    assert epochs[0].epoch == 3

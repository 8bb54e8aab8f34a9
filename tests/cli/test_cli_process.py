"""The command as a process: its imports, signals, pipes and terminal."""

import json
import os
import re
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress

import numpy as np
import pytest

pty = pytest.importorskip("pty")

pytestmark = pytest.mark.slow

COMMAND = [sys.executable, "-m", "spring_dist"]
FIT = [*COMMAND, "nmf", "a.npy", "--rank", "4", "--out", "out"]
ENDLESS = [*FIT, "--tol", "0", "--max-iter", "1000000", "--max-time", "100"]


@pytest.fixture(autouse=True)
def _data(tmp_path, monkeypatch, planted):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", planted())


@contextmanager
def started(arguments, **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    # A background job inherits an ignored SIGINT, and a handler of ours is not inherited.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(arguments, **options) as process:
        signal.signal(signal.SIGINT, before)
        try:
            yield process
        finally:
            process.kill()


def imported_by(arguments):
    command = [sys.executable, "-X", "importtime", *arguments[1:]]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    return done.stdout, set(re.findall(r"\| +(\w+)", done.stderr))


@pytest.mark.parametrize("arguments", [[], ["nmf", "--help"]])
def test_help_imports_no_numerical_library(arguments):
    out, modules = imported_by([*COMMAND, *arguments])
    assert "Usage" in out
    assert "typer" in modules
    assert not modules & {"numpy", "scipy", "numba", "sklearn", "PIL"}


def test_a_fit_and_its_report_need_no_extra():
    extras = "matplotlib pandas h5py zarr pyarrow anndata fsspec dask distributed ray"
    hide = f"import sys; sys.modules.update(dict.fromkeys({extras.split()}))"
    script = [sys.executable, "-c", f"{hide}; from spring_dist._cli import main; main()"]
    with started([*script, *FIT[3:], "--image-shape", "5x6"]) as process:
        process.stdout.close()  # Nor does it need a reader for its news, as under `| head`.
        assert process.wait() == 0, process.stderr.read()
    with open("out/report.html", encoding="utf-8") as report:
        assert report.read().count("<img") == 4


@pytest.mark.parametrize(
    ("number", "flags", "code"),
    [
        (signal.SIGINT, [], 130),
        (signal.SIGTERM, [], 143),
        (signal.SIGUSR1, ["--checkpoint", "saved"], 75),
    ],
)
def test_a_signal_ends_it_cleanly(number, flags, code):
    with started([*ENDLESS, *flags]) as process:
        next(line for line in process.stdout if line.startswith("epoch    2"))
        process.send_signal(number)
        _, err = process.communicate()
    assert process.returncode == code
    assert err.splitlines()[-1].startswith("Stopped")
    assert "Traceback" not in err
    assert sorted(os.listdir()) == ["a.npy", *flags[1:]]
    if flags:
        done = subprocess.run([*FIT, *flags], capture_output=True, text=True, check=True)
        assert "epoch    1 " not in done.stdout
        with open("out/result.json") as file:
            assert json.load(file)["history"][0]["epoch"] == 1


def test_a_terminal_gets_one_line_that_is_redrawn():
    ours, theirs = pty.openpty()
    screen = b""
    arguments, environment = [*ENDLESS, "--max-iter", "50"], os.environ | {"TERM": "xterm"}
    with started(arguments, stdout=theirs, stderr=theirs, env=environment) as process:
        os.close(theirs)
        with suppress(OSError):  # Linux's way of saying that the other end has closed.
            while chunk := os.read(ours, 4096):
                screen += chunk
        assert process.wait() == 0
    os.close(ours)
    lines = [line for line in screen.split(b"\n") if b"epoch " in line]
    assert b"epoch   50" in lines[-1]
    assert b"\x1b[2K" in lines[-1]
    assert len(lines) < 5


def test_compilation_is_announced_once_and_only_when_it_happens(tmp_path):
    script = """if True:
        import numpy as np
        from spring_dist._cli.display import watch
        from spring_dist._io.source import InMemory
        from spring_dist._io.loading import load

        for backend in ("processes", "threads", "threads", "processes"):
            print(backend, flush=True)
            with watch(False, backend):
                if backend == "threads":
                    load([InMemory(np.ones((3, 3)))], np.dtype(float), np.inf).scan()
    """
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    with started([sys.executable, "-c", script], stderr=subprocess.STDOUT, env=environment) as run:
        words = [line.split()[0] for line in run.stdout]
    assert words == ["processes", "Compiling", "threads", "Compiling", "threads", "processes"]

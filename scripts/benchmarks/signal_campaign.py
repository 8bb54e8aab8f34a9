"""The command, signalled in each of its phases, on each backend.

    python -m scripts.benchmarks.signal_campaign [--backends NAME ...] [--passes 1]

The exit status is 1 if a job takes over 3 s to end, ends with the wrong code, or leaves a process
or a draft behind. Four passes give each phase each signal on each backend.
"""

import argparse
import itertools
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from scripts import suite

sys.path.insert(0, str(Path(__file__).absolute().parents[2] / "tests"))
from faults import eventually, is_running, moment_of

ANSWER_SECONDS, HANG_SECONDS = 3.0, 120
SIGNALS = signal.SIGTERM, signal.SIGINT, signal.SIGUSR1, signal.SIGKILL
SAVING = "--checkpoint saved --out out --n-workers 2"
JOBS = {
    "table": f"nmf ../table.csv --rank 10 --tol 0.01 {SAVING}",
    "nmf": f"nmf ../data.npy --rank 20 --batch-size 0.25 --max-iter 4 {SAVING}",
    "consensus": f"consensus ../few.npy --ranks 10:25 --beta-loss kullback-leibler {SAVING}",
    "transform": "transform ../model ../data.npy --out out --n-workers 2",
}
# The job, and the moment of it that `announce_moments` tells.
PHASES = {
    "Reading a table": ("table", "read"),
    "Starting the workers": ("nmf", "__init__"),
    "Loading": ("nmf", "loading"),
    "The start": ("nmf", "gram_product"),
    "A round": ("nmf", "round"),
    "Saving": ("nmf", "saving"),
    "The final codes": ("nmf", "after saving"),
    "Writing the codes": ("nmf", "writing"),
    "The tables and the report": ("table", "write_tables"),
    "A consensus under Kullback-Leibler loss": ("consensus", "_fit"),
    "Loading, in `transform`": ("transform", "loading"),
    "The codes of `transform`": ("transform", "writing"),
}


def announce_moments(descriptor):
    """Run the command, and write each moment to a pipe as it begins, without waiting."""
    from spring_dist._backends.cluster import Cluster
    from spring_dist._cli import main, reading, writing

    moments = [""]

    def announcing(owner, name, moment):
        function = getattr(owner, name)

        def wrapped(*arguments, **keywords):
            now = moment(*arguments) if moment else name
            os.write(descriptor, f"after {moments[-1]}\n{now}\n".encode())
            moments.append(now)
            return function(*arguments, **keywords)

        setattr(owner, name, wrapped)

    for owner, name in (reading, "read"), (Cluster, "__init__"), (writing, "write_tables"):
        announcing(owner, name, None)
    announcing(Cluster, "_attempt", lambda cluster, call: moment_of(call))
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    main()


class Outcome(NamedTuple):
    seconds: float
    """Until the job and all that it started have ended."""
    complaint: str


def family(mark):
    """The processes that have inherited the mark, whoever their parent is now."""
    found = psutil.process_iter(["environ"])
    return [p.pid for p in found if (p.info["environ"] or {}).get("CAMPAIGN") == mark]


def trial(root, phase, backend, number, delay):
    job, moment = PHASES[phase]
    folder, (ours, theirs) = Path(tempfile.mkdtemp(dir=root)), os.pipe()
    program = f"import {__spec__.name} as campaign; campaign.announce_moments({theirs})"
    process = subprocess.Popen(
        [sys.executable, "-c", program, *JOBS[job].split(), "--backend", backend],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "CAMPAIGN": str(folder)},
        pass_fds=[theirs],
        stdout=subprocess.DEVNULL,
        stderr=(log := tempfile.TemporaryFile("w+")),  # noqa: SIM115
    )
    os.close(theirs)
    with open(ours) as moments, log:
        assert f"{moment}\n" in moments, f"the job had no moment {moment!r}"
        # A wave of fits is long, and its first seconds would show the least.
        time.sleep(delay * (100 if job == "consensus" else 1))
        process.send_signal(number)
        sent = time.monotonic()
        eventually(lambda: process.poll() is not None, HANG_SECONDS)
        eventually(lambda: not any(map(is_running, family(str(folder)))), 20)
        seconds, left = time.monotonic() - sent, [*filter(is_running, family(str(folder)))]
        for pid in left:
            os.kill(pid, signal.SIGKILL)
        log.seek(0)
        errors = log.read()
    code = {signal.SIGINT: 130, signal.SIGKILL: -number}.get(number)
    code = code or (128 + number if job == "transform" else 75)
    files = set() if number == signal.SIGKILL else set(os.listdir(folder)) - {"saved"}
    complaints = {
        f"exit code {process.wait()}": process.returncode != code,
        f"{len(left)} processes left": left,
        f"files left: {files}": files,
        f"a traceback:\n{errors}": "Traceback" in errors,
    }
    return Outcome(seconds, "; ".join(text for text, is_so in complaints.items() if is_so))


def prepare(root):
    """The data, a model, and every kernel compiled."""
    pictures = suite.load("fashion").astype(np.float32)
    np.save(root / "data.npy", pictures)
    np.save(root / "few.npy", pictures[:3000, ::8])
    names = ",".join(f"pixel_{n}" for n in range(pictures.shape[1]))
    np.savetxt(root / "table.csv", pictures[:20_000], "%g", ",", header=names, comments="")
    for job, line in JOBS.items():
        (folder := root / job).mkdir()
        brief = ["--n-init=2", "--max-iter=30", "--ranks=10:25:15"] if job == "consensus" else []
        command = [sys.executable, "-m", "spring_dist", *line.split(), *brief]
        env = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        subprocess.run(command, cwd=folder, env=env, check=True, capture_output=True)
        if job == "nmf":
            (folder / "out").rename(root / "model")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backends", nargs="+", default=["threads", "processes", "dask", "ray"])
    parser.add_argument("--passes", type=int, default=1)
    parser.add_argument("--seed", type=int, default=0)
    given, outcomes = parser.parse_args(), defaultdict(list)
    rng = np.random.default_rng(given.seed)
    with tempfile.TemporaryDirectory() as root:
        prepare(Path(root))
        cases = range(given.passes), enumerate(given.backends), enumerate(PHASES)
        for turn, (column, backend), (row, phase) in itertools.product(*cases):
            number = SIGNALS[(given.seed + turn + row + column) % len(SIGNALS)]
            outcome = trial(root, phase, backend, number, 0.02 * rng.random())
            outcomes[phase, backend].append(outcome)
            print(backend, phase, number.name, *outcome, file=sys.stderr, flush=True)
    suite.print_table(
        ["Most seconds to end", *given.backends],
        (
            [phase, *(f"{max(outcomes[phase, b])[0]:.1f}" for b in given.backends)]
            for phase in PHASES
        ),
    )
    found = itertools.chain(*outcomes.values())
    sys.exit(any(seconds > ANSWER_SECONDS or complaint for seconds, complaint in found))


if __name__ == "__main__":
    main()

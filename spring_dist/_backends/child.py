"""A fresh Python process on this machine, and a socket to it.

It never imports the caller's script, so it needs no main guard and works from a notebook.
"""

import os
import signal
import socket
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Child:
    """Runs `main(connection)`, which must end when the other side of the connection closes."""

    def __init__(self, main: Callable[[socket.socket], None]) -> None:
        self.connection, theirs = socket.socketpair()
        path = os.pathsep.join(os.path.abspath(folder) for folder in sys.path)
        program = (
            f"from {__name__} import settle; connection = settle({theirs.fileno()}); "
            f"from {main.__module__} import {main.__name__} as main; main(connection)"
        )
        with theirs:
            self.process = subprocess.Popen(
                [sys.executable, "-Pc", program],
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                env=os.environ | _ONE_THREAD | {"PYTHONPATH": path, "PYTHONUNBUFFERED": "1"},
                process_group=0,  # Ctrl-C is for the coordinator, even before `settle` runs.
            )

    def close(self) -> None:
        self.process.kill()
        self.process.wait()
        self.connection.close()


def settle(descriptor: int) -> socket.socket:
    # Batch systems signal every process of a job. The coordinator needs us to save a checkpoint.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
        signal.signal(number, signal.SIG_IGN)
    # Or the first worker to be woken would take the CPU before the others have their calls.
    with suppress(AttributeError, OSError):
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    connection = socket.socket(fileno=descriptor)
    connection.set_inheritable(False)  # Or a program that we start could hide our death.
    return connection

"""A fresh Python process on this machine, and two sockets to it.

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


def can_start_processes() -> bool:
    """Local worker processes inherit sockets, which Windows does not offer."""
    return os.name == "posix"


class Child:
    """Runs `main(connection, aside)`, which must end when our side of the sockets closes.

    The second socket is for questions while it is busy.
    """

    def __init__(self, main: Callable[[socket.socket, socket.socket], None]) -> None:
        self.connection, theirs = socket.socketpair()
        self.aside, their_aside = socket.socketpair()
        descriptors = [theirs.fileno(), their_aside.fileno()]
        path = os.pathsep.join(os.path.abspath(folder) for folder in sys.path)
        program = (
            f"from {__name__} import settle; sockets = settle({descriptors}); "
            f"from {main.__module__} import {main.__name__} as main; main(*sockets)"
        )
        with theirs, their_aside:
            self.process = subprocess.Popen(
                [sys.executable, "-Pc", program],
                pass_fds=descriptors,
                stdin=subprocess.DEVNULL,
                env=os.environ | _ONE_THREAD | {"PYTHONPATH": path, "PYTHONUNBUFFERED": "1"},
                process_group=0,  # Ctrl-C is for the coordinator, even before `settle` runs.
            )

    def close(self) -> None:
        self.process.kill()
        self.process.wait()
        self.connection.close()
        self.aside.close()


def settle(descriptors: list[int]) -> list[socket.socket]:
    # Batch systems signal every process of a job. The coordinator needs us to save a checkpoint.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
        signal.signal(number, signal.SIG_IGN)
    # Or the first worker to be woken would take the CPU before the others have their calls.
    with suppress(AttributeError, OSError):
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    for descriptor in descriptors:
        os.set_inheritable(descriptor, False)  # Or a program that we start could hide our death.
    return [socket.socket(fileno=descriptor) for descriptor in descriptors]

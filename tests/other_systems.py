"""Usage: other_systems.py windows|macos

Takes from this Python what that system lacks, adds its rules for files, and runs some commands.
"""

import importlib
import mmap
import os
import pkgutil
import selectors
import signal
import socket
import sys
from pathlib import Path

import psutil

import spring_dist

LINUX_ONLY = {
    os: "memfd_create posix_fadvise posix_fallocate sched_getaffinity sched_setscheduler",
    psutil: "RLIMIT_AS RLIMIT_DATA",
}
POSIX_ONLY = {
    os: "pread preadv pwrite pwritev fork getuid killpg sysconf O_DSYNC",
    mmap: "MADV_DONTNEED MAP_SHARED PROT_READ",
    selectors: "PollSelector",
    signal: "SIGUSR1 SIGKILL SIGALRM SIGHUP pthread_kill",
    socket: "AF_UNIX send_fds recv_fds",
}
COMMANDS = [
    "nmf table.csv --rank 3 --out table",
    "nmf table.csv --rank 2 --out table --overwrite",
    "nmf tall.npy --rank 3 --worker-memory 1MB --checkpoint saved --out streamed",
    "transform streamed tall.npy --worker-memory 1MB --out again",
    "consensus data.npy --ranks 3 --n-init 510 --tol 0.1 --max-iter 3 --n-workers 2 --out consensus"
    " --checkpoint starts",
]


class WindowsOs:
    """`os` for our modules alone, since `pathlib` would make paths that Linux cannot open."""

    name = "nt"

    def __getattr__(self, name):
        return getattr(os, name)

    def open(self, path, *rest, **options):
        if os.path.isdir(path):
            raise PermissionError(13, "Windows cannot open a folder", path)
        return os.open(path, *rest, **options)


def refusing_open_files(function):
    """Windows neither moves nor deletes a file that is open or mapped, nor its folder."""

    def refusing(*paths, **options):
        held = [file.path for file in psutil.Process().open_files()]
        held += Path("/proc/self/maps").read_text("utf-8").split()
        for path in map(os.path.abspath, paths):
            if any(file == path or file.startswith(f"{path}/") for file in held):
                raise PermissionError(13, "Windows cannot move or delete what is in use", path)
        return function(*paths, **options)

    return refusing


def remove(lacking):
    for module, names in lacking.items():
        for name in names.split():
            vars(module).pop(name, None)


def main(system):
    for name in ("numba", "sklearn.base", "scipy.sparse", "typer"):  # They know the real system.
        importlib.import_module(name)
    remove(LINUX_ONLY)
    if system == "windows":
        remove(POSIX_ONLY)
        sys.modules.update(fcntl=None, resource=None)
        for name in ("rename", "replace", "unlink"):
            setattr(os, name, refusing_open_files(getattr(os, name)))
    for found in pkgutil.walk_packages(spring_dist.__path__, "spring_dist."):
        if not any(
            word in found.name for word in ("dask", "ray", "_device.", "tensors", "__main__")
        ):
            module = importlib.import_module(found.name)
            if system == "windows" and hasattr(module, "os"):
                module.os = WindowsOs()
    for line in COMMANDS:
        sys.argv[1:] = line.split()
        sys.modules["spring_dist._cli"].app(standalone_mode=False)


if __name__ == "__main__":
    main(sys.argv[1])

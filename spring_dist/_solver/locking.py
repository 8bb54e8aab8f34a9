"""One fit at a time in a checkpoint's folder, since two would mix their parts."""

import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from .._paths import AnyPath, Url


@contextmanager
def locked(folder: AnyPath) -> Iterator[Callable[[], None]]:
    """Yields a function that raises an `OSError` if the folder is no longer ours."""
    if isinstance(folder, Url):
        yield _take_over(folder / "lock")
    else:
        with _flocked(folder / "lock"):
            yield lambda: None


def _take_over(lock: Url) -> Callable[[], None]:
    """A store cannot tell a running fit from a killed one, so there the later fit wins."""
    ours = secrets.token_hex(16).encode()
    lock.write_bytes(ours)

    def check() -> None:
        if lock.read_bytes() != ours:
            raise OSError(f"another fit has taken over the checkpoint folder {lock.parent}")

    return check


@contextmanager
def _flocked(lock: Path) -> Iterator[None]:
    """The lock ends with the process."""
    with lock.open("a") as file:
        try:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise RuntimeError(
                f"another fit is using the checkpoint folder {lock.parent}"
            ) from None
        except (ImportError, OSError):
            pass  # Windows and some cluster file systems have no such locks.
        yield

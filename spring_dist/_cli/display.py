"""What a command prints: news and progress on stdout, warnings and errors on stderr."""

import os
import re
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, TextIO

from .._paths import hide_secrets
from .flags import with_flags

if TYPE_CHECKING:
    from .._solver.state import Progress

_EPOCHS_ALWAYS_LOGGED = 10
_SECONDS_BETWEEN_LINES = 1.0
# The library's messages name keywords. Quoted words and parts of paths are the user's own.
_KEYWORD = re.compile(
    r"(?<![^\s(])(n_components|(?:max|n|batch|worker|random|code|ridge|l1|kernel)_"
    r"(?:iter|time|nonzeros|workers|shards|init|size|memory|timeout|state|alpha|ratio)|"
    r"alpha_[WH]|tol)(?=[\s=,)]|\.?$)"
)


def say(text: str, file: TextIO | None = None) -> None:
    """One line. A name from a file can neither break it nor send the terminal a command."""
    line = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in hide_secrets(text))
    file = file or sys.stdout
    encoding = file.encoding or "utf-8"
    try:
        print(line.encode(encoding, "replace").decode(encoding), file=file, flush=True)
    except BrokenPipeError:  # As under `| head`. The results are still wanted.
        os.dup2(os.open(os.devnull, os.O_WRONLY), file.fileno())


def in_flags(message: object) -> str:
    """A message of the library's, on one line and in the command line's words."""
    text = " ".join(str(message).split()).replace("or SparsePCA", "or spring-dist spca")
    text = _KEYWORD.sub(
        lambda word: "--" + word[0].replace("n_components", "rank").replace("_", "-"), text
    )
    return with_flags(text)


def complain(error: Exception, with_traceback: bool) -> int:
    """Print `error`, and return the exit code."""
    # Typer's usage errors. Their class is Click's or Typer's own, depending on the version.
    if hasattr(error, "format_message"):
        say(f"error: {' '.join(error.format_message().split())} (see --help)", sys.stderr)
        return 2
    if with_traceback:
        sys.stderr.write(hide_secrets("".join(traceback.format_exception(error))))
    if isinstance(error, OSError) and error.strerror and error.filename:
        message = f"{error.filename}: {error.strerror}"
    elif isinstance(error, MemoryError):
        message = f"out of memory. {error}"
    elif isinstance(error, ValueError | OSError | ImportError | RuntimeError) and str(error):
        message = str(error)
    else:
        message = f"{type(error).__name__}: {error} (--verbose shows where)"
    say(f"error: {in_flags(message)}", sys.stderr)
    return 1


@contextmanager
def watch(
    verbose: bool, backend: str | None, is_brief: bool = False
) -> Iterator[Callable[..., None]]:
    """A solver's callback, which redraws one line on a terminal and adds lines to a log."""
    from .._solver.progress_bar import progress_bar

    with progress_bar(not verbose, is_kept=False) as bar, _announcing_compilation(backend):
        yield (
            (lambda progress, _="": bar.show_epoch(progress)) if bar else _logger(verbose, is_brief)
        )


def _logger(verbose: bool, is_brief: bool) -> Callable[..., None]:
    due, count = 0.0, 0

    def show(progress: "Progress", fit: str = "") -> None:
        nonlocal due, count
        count += 1
        is_early = count <= _EPOCHS_ALWAYS_LOGGED or progress.epoch == 1
        if verbose or (is_early and not is_brief) or time.monotonic() >= due:
            figures = f"epoch {progress.epoch:4d}  objective {progress.objective:.7g}"
            say(f"{fit}  {figures}  {progress.seconds:.2f} s".lstrip())
            due = time.monotonic() + _SECONDS_BETWEEN_LINES

    return show


@contextmanager
def _announcing_compilation(backend: str | None) -> Iterator[None]:
    from .compilation import on_first_compilation

    notice = "Compiling kernels for this machine. Later runs load them from a cache."
    with on_first_compilation(lambda: say(notice, sys.stderr), backend not in (None, "threads")):
        yield

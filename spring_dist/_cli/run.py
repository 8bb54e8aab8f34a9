"""One run of a command: its folder, signals and warnings, and the record and report it leaves."""

import json
import math
import os
import secrets
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from .._paths import Url, as_path, check_writable, hide_secrets
from .._solver.signals import answering
from . import display
from .flags import OutputFlags, WorkerFlags
from .folder import RECORD, Folder, resolved
from .store_folder import StoreFolder

if TYPE_CHECKING:
    from .._solver.state import Progress

FORMAT_VERSION = 1
REPORT = "report.html"


class Run:
    """A context in which to write `files` into `folder`. They reach `--out` if it ends well.

    `record` becomes result.json, and the report is made of it and of `sections`.
    """

    def __init__(
        self,
        command: str,
        output: OutputFlags,
        flags: WorkerFlags,
        files: Iterable[str],
        inputs: Iterable[object] = (),
    ) -> None:
        self._output, self._flags = output, flags
        self._inputs = [path for path in inputs if path is not None]
        self.out, names = as_path(output.out), [REPORT, *files]
        self._results = (
            StoreFolder(self.out, names) if isinstance(self.out, Url) else Folder(self.out, names)
        )
        checkpoint = getattr(flags, "checkpoint", None)
        self._saves = None if checkpoint is None else as_path(checkpoint)
        self._checkpoint = self._saves and resolved(self._saves)
        self.folder = self._results.draft
        self.save_model: Callable[[Path], None] | None = None
        self.sections: list[str] = []
        self.record: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "command": command,
            "arguments": sys.argv[1:],
            "directory": os.getcwd(),
            "checkpoint": self._checkpoint,
            "notes": [],
            "warnings": [],
        }

    def __enter__(self) -> Self:
        self._began = time.perf_counter()
        with ExitStack() as stack:
            self._signal = stack.enter_context(answering(self._checkpoint is not None))
            stack.callback(self._results.discard)
            if isinstance(self._saves, Url):
                check_writable(self._saves)  # Before a long read.
            self._results.open(self._output.overwrite or self._continues(), self._inputs)
            stack.enter_context(warnings.catch_warnings())
            warnings.showwarning = self._warn
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        with self._cleanup:
            if self._signal.raised or isinstance(error, KeyboardInterrupt | SystemExit):
                advice = " Run the same command again to resume." if self._checkpoint else ""
                display.say(f"Stopped, with no results written.{advice}", sys.stderr)
                if self._signal.raised:
                    raise self._signal.raised from None
            elif error is None:
                with self.writing():
                    self._finish()
            elif isinstance(error, EOFError | BrokenPipeError):
                # Typer would take these for a closed terminal, and say nothing of the cause.
                raise RuntimeError(f"{type(error).__name__}: {error}") from error

    def say(self, text: str) -> None:
        """Print a line, and keep it for the report."""
        display.say(text)
        self.record["notes"].append(text)

    @contextmanager
    def watch(self, fits: Iterable[str] = ()) -> Iterator[Callable[["Progress"], None]]:
        """A solver's callback, which shows the progress and records it.

        Where it serves several fits in turn, `fits` names them.
        """
        history, names, name = self.record.setdefault("history", []), iter(fits), ""
        with display.watch(self._flags.verbose, self._flags.backend) as show:

            def callback(progress: "Progress") -> None:
                nonlocal name
                if not history or progress.epoch <= history[-1]["epoch"]:
                    name = next(names, "")
                history.append(vars(progress) | ({"fit": name} if name else {}))
                show(progress, name)

            yield callback

    @contextmanager
    def count(self, n_fits: int) -> Iterator[Callable[["Progress"], None]]:
        """A callback for fits that are too many to follow, which shows how many have begun."""
        number, last = 0, math.inf
        with display.watch(self._flags.verbose, self._flags.backend, is_brief=True) as show:

            def callback(progress: "Progress") -> None:
                nonlocal number, last
                number, last = number + (progress.epoch <= last), progress.epoch
                show(progress, f"start {number} of {n_fits}")

            yield callback

    @contextmanager
    def writing(self) -> Iterator[None]:
        """For a clear error, since NumPy tells of a full disk only by a count of bytes."""
        try:
            yield
        except FileExistsError:
            raise
        except OSError as error:
            is_short_write = " requested and " in str(error)
            cause = error.strerror or (f"is the disk full? ({error})" if is_short_write else error)
            message = f"cannot write the results to {self.out}: {cause}"
            if kept := self._keep_model():
                message += f". The model is kept in {kept}, for spring-dist transform"
            raise OSError(message) from error

    def _keep_model(self) -> Path | None:
        """In the temporary folder, unless the whole draft has been kept under another name."""
        if self.save_model is not None and self.folder.exists():
            self._results.discard()  # It may be what fills that disk.
            with suppress(OSError):
                path = Path(tempfile.gettempdir(), f"spring-dist-{secrets.token_hex(4)}.npz")
                self.save_model(path)
                return path
        return None

    def note_workers(self, workers: list[dict[str, Any]], has_had_copies: bool) -> None:
        """The draws depend on the shards, so pin their number, unless each fit had all the rows."""
        self.record |= {"workers": workers, "n_shards": sum(w["shards"] for w in workers)}
        if self._flags.n_shards is None and not has_had_copies:
            self.record["arguments"] += ["--n-shards", str(self.record["n_shards"])]

    def note_settings(self, settings: dict[str, Any]) -> None:
        """Every keyword in force."""
        self.record["settings"] = settings

    def _continues(self) -> bool:
        """Whether the old results are those of an unfinished fit that this run resumes."""
        old = self._results.old_record()
        return (
            self._saves is not None
            and old.get("checkpoint") == self._checkpoint
            and old.get("status") in ("max_iter", "max_time")
            and any(self._saves.rglob("checkpoint.json"))
        )

    def _warn(self, message: Warning | str, *_: object, **__: object) -> None:
        text = display.in_flags(message)
        if text not in self.record["warnings"]:
            self.record["warnings"].append(text)
            display.say(f"warning: {text}", sys.stderr)

    def _finish(self) -> None:
        from importlib.metadata import version

        from .._report import page

        files = sorted({REPORT, RECORD, *(path.name for path in self.folder.iterdir())})
        self.record |= {"version": version("spring-dist"), "files": files}
        self.record["seconds"] = time.perf_counter() - self._began
        # JSON has no NaN or infinity, so they become null.
        plain = json.loads(json.dumps(self.record, default=str), parse_constant=lambda _: None)
        plain = hide_secrets(plain)
        (self.folder / RECORD).write_text(json.dumps(plain, indent=1) + "\n")
        text = page(f"spring-dist {plain['command']}", plain, self.sections)
        (self.folder / REPORT).write_text(text, "utf-8", "backslashreplace")
        self._results.publish()
        display.say(f"Wrote {', '.join(files)} to {self.out}")

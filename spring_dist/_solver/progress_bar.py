"""One line that follows a fit, in a terminal or a notebook.

The solver tells the bar in its context, if there is one, so that no function has to pass it on.
"""

import html
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from .state import Progress

_SECONDS_BETWEEN_UPDATES = 0.2  # Of a notebook, which gets a message for each.


class Bar:
    """The fits that are done fill it. Within one it only pulses, since no one knows its length."""

    def __init__(self, draw: Callable[["Bar"], None]) -> None:
        self._draw, self.began = draw, time.perf_counter()
        self.n_done, self.n_fits = 0, 1
        self._fit, self._phase, self._epoch = "", "reading", ""

    def __str__(self) -> str:
        return "  ".join(filter(None, (self._fit, self._phase, self._epoch)))

    def show_fit(self, ranks: Sequence[int], number: int, phase: str) -> None:
        """That one of the fits at these ranks begins."""
        rank, self.n_done, self.n_fits = ranks[number], number, len(ranks)
        self._fit = f"rank {rank}  start {ranks[: number + 1].count(rank)} of {ranks.count(rank)}"
        self._epoch = ""
        self.show_phase(phase)

    def show_phase(self, name: str) -> None:
        if name != self._phase or not self._epoch:
            self._phase = name
            self._draw(self)

    def show_epoch(self, progress: Progress) -> None:
        self._epoch = f"epoch {progress.epoch:4d}  objective {progress.objective:.7g}"
        self._draw(self)


current_bar = ContextVar[Bar | None]("current_bar", default=None)


@contextmanager
def progress_bar(is_wanted: object, is_kept: bool = True) -> Iterator[Bar | None]:
    """The bar in force. None is begun where the output is a log."""
    is_notebook = hasattr(getattr(sys.modules.get("IPython"), "get_ipython", list)(), "kernel")
    is_terminal = sys.stdout is not None and sys.stdout.isatty() and os.getenv("TERM") != "dumb"
    if current_bar.get() or not (is_wanted and (is_notebook or is_terminal)):
        yield current_bar.get()
        return
    with _in_notebook() if is_notebook else _in_terminal(is_kept) as bar:
        token = current_bar.set(bar)
        try:
            yield bar
        finally:
            current_bar.reset(token)


@contextmanager
def _in_terminal(is_kept: bool) -> Iterator[Bar]:
    from rich import progress as rich
    from rich.table import Column

    text = rich.TextColumn("{task.description}", table_column=Column(no_wrap=True))
    columns = rich.BarColumn(10), rich.TimeElapsedColumn(), text
    keywords: dict[str, Any] = {"transient": not is_kept, "redirect_stderr": sys.stderr.isatty()}
    with rich.Progress(*columns, **keywords) as display:

        def draw(bar: Bar) -> None:
            total = bar.n_fits if bar.n_fits > 1 else None
            display.update(task, description=str(bar), completed=bar.n_done, total=total)

        task = display.add_task(str(bar := Bar(draw)), total=None)
        yield bar
        display.update(task, completed=1, total=1)


@contextmanager
def _in_notebook() -> Iterator[Bar]:
    """rich would need ipywidgets here, and its output would not be saved with the notebook."""
    display, due = sys.modules["IPython"].display.display, 0.0

    def shown(bar: Bar, is_over: bool = False) -> dict[str, str]:
        text = f"{time.perf_counter() - bar.began:.1f} s  {bar}"
        value = f' value="{bar.n_done}"' * (bar.n_fits > 1 or is_over)
        line = f'<span style="white-space: pre-wrap">  {html.escape(text)}</span>'
        markup = f'<div><progress max="{bar.n_fits}"{value}></progress>{line}</div>'
        return {"text/html": markup, "text/plain": text}

    def draw(bar: Bar) -> None:
        nonlocal due
        if time.monotonic() >= due:
            handle.update(shown(bar), raw=True)
            due = time.monotonic() + _SECONDS_BETWEEN_UPDATES

    handle = display(shown(bar := Bar(draw)), raw=True, display_id=True)
    try:
        yield bar
        bar.n_done = bar.n_fits
    finally:
        handle.update(shown(bar, is_over=True), raw=True)

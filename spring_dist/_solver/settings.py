"""The keywords that every solver takes."""

import math
import os
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._backends import engine_of
from ..prox import Prox
from .estimators import ESTIMATORS
from .state import Progress

STEPS = ("auto", "metric", "lipschitz", "theory", "backtracking")


@dataclass(kw_only=True, eq=False, repr=False)
class Settings:
    """`_docstrings.py` describes each keyword."""

    method: str = "auto"
    step: str | float = "auto"
    batch_size: int | float | str = "auto"
    inertia: float | str = "auto"
    restart: int | float | None = None
    warm_up: bool = True
    max_iter: int = 200
    tol: float = 3e-4
    stop: str = "objective"
    max_time: float | None = None
    backend: Any = None
    n_workers: int | None = None
    n_shards: int | None = None
    worker_memory: int | str | None = None
    worker_timeout: float = 600.0
    checkpoint: str | os.PathLike[str] | None = None
    random_state: Any = None
    callback: Callable[[Progress], object] | None = None
    verbose: int = 0


def check_settings(settings: Settings, fewest_epochs: int = 1) -> None:
    check_choice("method", settings.method, ["auto", *ESTIMATORS])
    check_choice("stop", settings.stop, ["objective", "gradient_map"])
    check_choice("warm_up", settings.warm_up, [True, False])
    if isinstance(settings.step, str):
        check_choice("step", settings.step, STEPS)
    else:
        check_number("step", settings.step, positive=True)
    check_batch_size(settings.batch_size)
    if settings.inertia != "auto":
        check_number("inertia", settings.inertia, below=1)
    if settings.restart is not None:
        _check_count_or_fraction("restart", settings.restart, "a period in rounds or a probability")
    check_count("max_iter", settings.max_iter, fewest_epochs)
    check_number("tol", settings.tol)
    check_number("worker_timeout", settings.worker_timeout, positive=True)
    if settings.max_time is not None:
        check_number("max_time", settings.max_time, positive=True)
    for name in ("n_workers", "n_shards"):
        if getattr(settings, name) is not None:
            check_count(name, getattr(settings, name))
    if settings.backend is not None:
        engine_of(settings.backend)
    if settings.worker_memory is not None:
        parse_bytes(settings.worker_memory)
    if not (settings.callback is None or callable(settings.callback)):
        raise ValueError(f"callback must be a function, not {settings.callback!r}")
    if not (settings.checkpoint is None or isinstance(settings.checkpoint, str | os.PathLike)):
        raise ValueError(f"checkpoint must be a folder's path, not {settings.checkpoint!r}")


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if not isinstance(value, str | bool | np.bool_ | None) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def check_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")


def check_number(name: str, value: Any, positive: bool = False, below: float = math.inf) -> None:
    if not (isinstance(value, Real) and 0 <= float(value) < below and (value or not positive)):
        lower = "above 0" if positive else "of at least 0"
        upper = "" if below == math.inf else f" and below {below}"
        raise ValueError(f"{name} must be a finite number {lower}{upper}, not {value!r}")


def check_prox(name: str, prox: Any, must_be_rowwise: bool = False) -> None:
    if prox is None:
        return
    if not isinstance(prox, Prox):
        raise ValueError(f"{name} must be an instance of a spring_dist.prox.Prox, not {prox!r}")
    if must_be_rowwise and not prox.rowwise:
        raise ValueError(
            f"{name} is applied to each worker's rows alone, so it must be a sum over rows, and "
            f"{type(prox).__name__} does not say so. If yours is one, set `rowwise = True` on it"
        )


def check_batch_size(value: Any) -> None:
    if not (isinstance(value, str) and value == "auto"):
        _check_count_or_fraction("batch_size", value, "'auto', a number of rows or a fraction")


def _check_count_or_fraction(name: str, value: Any, meaning: str) -> None:
    limit = math.inf if isinstance(value, Integral) else 1
    if isinstance(value, bool) or not (isinstance(value, Real) and 0 < float(value) <= limit):
        raise ValueError(f"{name} must be {meaning} in (0, 1], not {value!r}")


def fraction_of(batch_size: Any, n_rows: int) -> float | None:
    """The share of the rows that a checked `batch_size` means, or `None` for "auto"."""
    if isinstance(batch_size, str):
        return None
    return min(1.0, int(batch_size) / n_rows if isinstance(batch_size, Integral) else batch_size)


def parse_bytes(size: int | str) -> int:
    if isinstance(size, Real) and 1 <= size < math.inf:
        return int(size)
    match = re.fullmatch(r"\s*(\d+\.?\d*)\s*([kmgt]?)(i?)b?\s*", str(size).lower())
    if not match or not float(match[1]):
        raise ValueError(f"worker_memory must be a number of bytes or like '4GB', not {size!r}")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " "))


def seed_of(random_state: Any) -> int:
    if isinstance(random_state, Integral) and int(random_state) >= 0:
        return int(random_state)
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31))
    raise ValueError(
        f"random_state must be None, a whole number of at least 0, or a NumPy generator, "
        f"not {random_state!r}"
    )

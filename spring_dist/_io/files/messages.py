"""What a reader tells the user, and how it refuses a file.

A message names an option as Python spells it: `header=1`, or `header=` with no value. The command
line finds those with `OPTION`, and prints its own flags in their place.
"""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..._backends.cpus import allowed_memory
from ..._paths.hiding import hiding_secrets
from ..source import check_layout

_SURE_TO_FIT = 1 << 20  # Bytes, for which it is not worth looking up the limits.
_MOST_LISTED = 8
_LONGEST_QUOTED = 40

QUOTED = r"""(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_VALUE = rf"(?:{QUOTED}|-?[1-9][0-9]*|0|True|False)"
OPTION = re.compile(
    r"(?<![^\s(])(?P<name>key|layer|transpose|encoding|delimiter|decimal|header|label_columns|long"
    rf"|events|sum_repeats|absent|join|features)="
    rf"(?P<value>{_VALUE}|\[(?:{_VALUE}(?:, )?)*\])?(?=[.,;)]?(?:\s|$))"
)


class Caution(str):
    """A note on a guess that could be wrong. Where nothing prints the notes, it is a warning."""


class Turned(str):
    """The note that a format has its samples in columns, and that they were made rows."""


class Refusal(ValueError):
    """A complaint in our own words, which lacks only the file's name."""


def _named(message: str) -> ValueError:
    """A plain error for the user, marked so that no outer `reading` names the file again."""
    error = ValueError(message)
    vars(error)["names_file"] = True
    return error


@contextmanager
def reading(file: object, is_file: bool = True) -> Iterator[None]:
    """Turns whatever a library raises on a bad file into one line that names the file."""
    with hiding_secrets(), _naming(file, is_file):
        yield


@contextmanager
def _naming(file: object, is_file: bool) -> Iterator[None]:
    try:
        yield
    except ImportError:
        raise
    except Refusal as error:
        raise _named(f"{file}: {error}") from None
    except MemoryError as error:
        if error.__cause__:
            raise
        raise MemoryError(f"{file}: {str(error) or 'it does not fit in memory'}") from error
    except Exception as error:
        if hasattr(error, "names_file"):
            raise
        is_system = isinstance(error, OSError) and error.errno is not None
        if is_system or not is_file or isinstance(error, FileNotFoundError | PermissionError):
            raise
        cause = " ".join(str(error).split()) or type(error).__name__
        raise _named(f"{file} is cut off, damaged or in another format ({cause})") from error


def check_fits(n_bytes: float, what: str) -> None:
    """Refuse before allocating: the system would promise the memory, and then kill us."""
    if n_bytes > _SURE_TO_FIT and n_bytes > (allowed := allowed_memory()):
        raise MemoryError(
            f"{what} would take {n_bytes / 1e9:,.1f} GB, and this process may use "
            f"{allowed / 1e9:,.1f} GB. If that size is right, allow it more memory, drop the rows "
            "and columns that are empty, or split the rows into files for several workers"
        )


def check_matrix(shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    try:
        check_layout(shape, dtype)
    except ValueError as error:
        raise Refusal(str(error)) from None


def quoted(text: str) -> str:
    return repr(text if len(text) <= _LONGEST_QUOTED else text[:_LONGEST_QUOTED] + "…")


def listed(items: Iterable[str]) -> str:
    items = list(items)
    rest = f" and {len(items) - _MOST_LISTED} more" if len(items) > _MOST_LISTED else ""
    return ", ".join(items[:_MOST_LISTED]) + rest


def size_of(shape: Iterable[int]) -> str:
    return " × ".join(f"{length:,}" for length in shape) or "a scalar"

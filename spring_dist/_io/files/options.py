"""What the user may say about a file."""

from collections.abc import Sequence
from dataclasses import dataclass

from .messages import Refusal, listed, quoted

TABLE_OPTIONS = ("delimiter", "decimal", "header", "label_columns")


@dataclass(frozen=True)
class Options:
    key: str | None = None
    layer: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: int | None = None
    label_columns: Sequence[str] | None = None

    def allow(self, kind: str, *names: str) -> None:
        """Refuse any other choice, which would silently have no effect."""
        for name in ("key", "layer", *TABLE_OPTIONS):
            if name not in names and getattr(self, name) is not None:
                raise Refusal(f"--{name.replace('_', '-')} does not apply to {kind}")


def find_columns(wanted: Sequence[str], names: Sequence[str] | None, n_columns: int) -> list[int]:
    """The places of columns that are given by name or by number from 1. 0 stands for none."""
    places = []
    for column in map(str, [wanted] if isinstance(wanted, str) else wanted):
        if names and column in names:
            places.append(names.index(column))
        elif column.isdecimal() and int(column) <= n_columns:
            places += [int(column) - 1] * (int(column) > 0)
        else:
            known = f" or one of {listed(map(quoted, names))}" if names else ""
            raise Refusal(
                f"--label-columns {quoted(column)} must be a number up to {n_columns:,}{known}"
            )
    return places

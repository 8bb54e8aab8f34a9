"""What the user may say about a file."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from .columns import Roles
from .messages import Refusal, listed, quoted

TABLE_OPTIONS = ("delimiter", "decimal", "header", "label_columns", "long")

Columns = Sequence[str | int]
"""Each by its name, or by its number from 1."""


@dataclass(frozen=True)
class Options:
    key: str | None = None
    layer: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: int | None = None
    label_columns: Columns | str | int | None = None
    long: Columns | None = None
    _guessed: dict[int, Roles] = field(default_factory=dict)

    def allow(self, kind: str, *names: str) -> None:
        """Refuse any other choice, which would silently have no effect."""
        for name in ("key", "layer", *TABLE_OPTIONS):
            if name not in names and getattr(self, name) is not None:
                raise Refusal(f"--{name.replace('_', '-')} does not apply to {kind}")

    def roles(self, names: Sequence[str] | None, width: int, guess: Callable[[], Roles]) -> Roles:
        """As given, or as guessed from the first of a table's parts, so that all of them agree."""
        if self.label_columns is not None:
            places = _find("--label-columns", self.label_columns, names, width)
            return Roles(places[:1], set(places))
        if width not in self._guessed:
            self._guessed[width] = guess()
        return self._guessed[width]

    def long_places(self, names: Sequence[str] | None, width: int) -> list[int]:
        if self.label_columns is not None:
            raise Refusal("give --long or --label-columns, not both")
        places = _find("--long", self.long or (), names, width)
        if len(places) != 3 or len(set(places)) != 3:
            raise Refusal(
                "--long must name three columns: those of the row, the column and the value"
            )
        return places


def _find(
    flag: str, wanted: Columns | str | int, names: Sequence[str] | None, width: int
) -> list[int]:
    """The places of those columns. 0 stands for none."""
    places = []
    for column in map(str, [wanted] if isinstance(wanted, str | int) else wanted):
        if names and column in names:
            places.append(names.index(column))
        elif column.isdecimal() and int(column) <= width:
            places += [int(column) - 1] * (int(column) > 0)
        else:
            known = f" or one of {listed(map(quoted, names))}" if names else ""
            raise Refusal(f"{flag} {quoted(column)} must be a number up to {width:,}{known}")
    return places

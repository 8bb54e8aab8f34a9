"""What the user may say about a file."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from .columns import Roles
from .joining import JOINS
from .long import composed
from .messages import Refusal, listed, quoted

FRAME_OPTIONS = ("label_columns", "long", "events", "sum_repeats")
TABLE_OPTIONS = ("delimiter", "decimal", "header", *FRAME_OPTIONS)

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
    events: Columns | None = None
    sum_repeats: bool = False
    transpose: bool | None = None
    features: str | int | None = None
    join: str | None = None
    _guessed: dict[tuple[int, int], Roles] = field(default_factory=dict)

    def __post_init__(self) -> None:
        given = [n for n in ("long", "events", "label_columns") if getattr(self, n) is not None]
        if len(given) > 1:
            raise ValueError(f"give {given[0]}= or {given[1]}=, not both")
        if self.sum_repeats and not self.is_long:
            raise ValueError("sum_repeats=True needs long= to name the table's columns")
        if self.join not in (None, *JOINS):
            raise ValueError(f"join= must be 'inner' or 'outer', not {self.join!r}")
        if self.features is not None and self.transpose:
            raise ValueError("give features= or transpose=True, not both")

    @property
    def is_long(self) -> bool:
        """Whether each line of the table is one entry of the matrix, or one event."""
        return self.long is not None or self.events is not None

    @property
    def adds_up(self) -> bool:
        return self.sum_repeats or self.events is not None

    def allow(self, kind: str, *names: str) -> None:
        """Refuse any other choice, which would silently have no effect."""
        for name in ("key", "layer", "features", *TABLE_OPTIONS):
            value = getattr(self, name)
            if name not in names and value is not None and value is not False:
                raise Refusal(f"{name}= does not apply to {kind}")

    def roles(self, names: Sequence[str] | None, width: int, guess: Callable[[], Roles]) -> Roles:
        """As given, or as guessed from the first part with this header, so that they agree."""
        if self.label_columns is not None:
            places = _find("label_columns", self.label_columns, names, width)
            return Roles(places[:1], set(places))
        header = zlib.crc32(ascii(list(names)).encode()) if names else 0
        if (width, header) not in self._guessed:
            self._guessed[width, header] = roles = guess()
            self._guessed.setdefault((width, 0), roles)  # For later parts that have no header.
        return self._guessed[width, header]

    def long_places(self, names: Sequence[str] | None, width: int) -> list[int]:
        """The columns with the row, the column and, but for events, the value."""
        if self.events is not None:
            places = _find("events", self.events, names, width)
            if not len(places) == len(set(places)) == 2:
                raise Refusal("events= must name two columns: those of the row and the column")
            return places
        places = _find("long", self.long or (), names, width)
        if not len(places) == len(set(places)) == 3:
            raise Refusal(
                "long= must name three columns: those of the row, the column and the value. To "
                "count the lines of each pair, name two with events="
            )
        return places


def _find(
    option: str, wanted: Columns | str | int, names: Sequence[str] | None, width: int
) -> list[int]:
    """The places of those columns. 0 stands for none."""
    places = []
    spelled = [composed(name) for name in names or ()]
    folded = [name.casefold() for name in spelled]
    for item in [wanted] if isinstance(wanted, str | int) else wanted:
        column = composed(str(item))
        if column in spelled:
            places.append(spelled.index(column))
        elif folded.count(column.casefold()) == 1:
            places.append(folded.index(column.casefold()))
        elif column.isdecimal() and int(column) <= width:
            places += [int(column) - 1] * (int(column) > 0)
        else:
            known = f" or one of {listed(map(quoted, names))}" if names else ""
            raise Refusal(f"{option}={item!r} must be a number up to {width:,}{known}")
    return places

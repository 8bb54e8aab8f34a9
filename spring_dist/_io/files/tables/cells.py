"""What the text of one cell stands for."""

import enum
import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

MISSING = {
    *("", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>", "nan", "-nan", "null", "none", "nil"),
    *("missing", "\\n", "?", ".", "..", "-", "--", "–", "—"),
}
OTHER_MARK = {".": ",", ",": "."}
_WORDS = {"true": 1.0, "false": 0.0}
_ASCII = {ord("−"): ord("-")} | {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}
_GAPS = " \u00a0\u2009\u202f'’"  # Between thousands.
_PLAIN = re.compile(r"-?[0-9]++(?:\.[0-9]*+)?(?:e[-+]?[0-9]++)?")
_PLAIN_CELLS = re.compile(rf"{_PLAIN.pattern}(?:\0{_PLAIN.pattern})*+")
_LONGEST_NUMBER = 100
_DRESSING = re.compile(r"^[(<>≤≥~]?[-+]?[$€£¥]|^[(<>≤≥~]|[%$€£¥]?\)?$")


def _grammar(mark: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[{OTHER_MARK[mark]}{_GAPS}])\d{{3}}(?:(?P=gap)\d{{3}})*"
    plain = rf"(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[ed][-+]?\d+)?"
    return re.compile(rf"[-+]?(?:{plain}|{grouped}(?:[{mark}]\d+)?|inf|infinity)")


_GRAMMARS = {mark: _grammar(mark) for mark in OTHER_MARK}


class Kind(enum.IntEnum):
    BLANK = enum.auto()
    MISSING = enum.auto()
    NUMBER = enum.auto()
    """Or meant as one, like 5% or <0.1, so that its column is refused and not dropped as text."""
    TEXT = enum.auto()


def number(cell: str, decimal: str) -> float | None:
    """Its value, NaN if it is missing, or None if it is no number with that decimal mark."""
    if decimal == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    cell = cell.strip().translate(_ASCII).lower()
    if cell in MISSING:
        return float("nan")
    if not (match := _GRAMMARS[decimal].fullmatch(cell)):
        return _WORDS.get(cell)
    return float(cell.replace(match["gap"] or " ", "").replace(",", ".").replace("d", "e"))


def marks_that_fit(cell: str) -> list[str]:
    return [mark for mark in OTHER_MARK if number(cell, mark) is not None]


def count_kinds(cells: Sequence[str]) -> Counter[Kind]:
    if _PLAIN_CELLS.fullmatch("\0".join(cells)):  # One call, for the commonest of columns.
        return Counter({Kind.NUMBER: len(cells)})
    return Counter(map(kind_of, cells))


@lru_cache(1 << 12)
def kind_of(cell: str) -> Kind:
    if _PLAIN.fullmatch(cell):
        return Kind.NUMBER
    if (cell := cell.strip().lower()) in MISSING:
        return Kind.MISSING if cell else Kind.BLANK
    if len(cell) > _LONGEST_NUMBER:
        return Kind.TEXT
    bare = _DRESSING.sub("", cell).strip()
    is_number = bare not in MISSING and any(number(bare, mark) is not None for mark in OTHER_MARK)
    return Kind.NUMBER if is_number else Kind.TEXT

"""Parsing a piece with PyArrow, which is fast, but takes only plain numbers and names no line."""

from collections.abc import Iterable
from functools import cache, lru_cache
from typing import Any

import numpy as np

from ...._types import Array
from .layout import Layout
from .values import Values

_NO_MARK = "\1"  # Until the decimal mark is settled, a number that has one must fail.


def parse_bulk(
    data: bytes, layout: Layout, delimiter: str, spelling: Values, with_labels: bool
) -> tuple[Array, list[tuple[list[bytes], Array]]] | None:
    """The values, and each column of labels as its distinct cells and their codes.

    None if PyArrow is not installed or cannot tell what the piece holds.
    """
    decimal, missing = spelling.settled_decimal, spelling.missing | {"", "NA"}
    if not (arrow := _arrow()) or not delimiter.isascii() or decimal == delimiter or b"\0" in data:
        return None
    if delimiter == " ":
        data, missing = _squeezed(data), missing - {""}  # Between spaces, no cell is empty.
    elif len(delimiter) > 1:
        data, delimiter = data.replace(delimiter.encode(), b"\t"), "\t"
    labels = tuple(layout.labels) if with_labels else ()
    spare = tuple(range(layout.width, layout.n_cells))
    names, conversion = _conversion(
        layout.width, tuple(layout.numeric), labels, spare, decimal, missing
    )
    try:
        table = arrow.csv.read_csv(
            arrow.BufferReader(data),
            arrow.csv.ReadOptions(use_threads=False, block_size=len(data) + 1, column_names=names),
            arrow.csv.ParseOptions(delimiter=delimiter),
            conversion,
        )
        (batch,) = table.combine_chunks().to_batches()
    except ValueError:
        return None
    n_numeric = len(layout.numeric)
    values = np.empty((len(batch), 0))
    if n_numeric:
        values = batch.select(range(n_numeric)).to_tensor(null_to_nan=True).to_numpy()
    coded = [batch.column(n_numeric + n) for n in range(len(labels))]
    return values, [(c.dictionary.to_pylist(), np.from_dlpack(c.indices)) for c in coded]


@cache
def _arrow() -> Any:
    try:
        import pyarrow.csv
    except ImportError:
        return None
    return pyarrow


@lru_cache(2)
def _conversion(
    width: int,
    numeric: tuple[int, ...],
    labels: tuple[int, ...],
    spare: tuple[int, ...],
    decimal: str | None,
    missing: frozenset[str],
) -> tuple[list[str], Any]:
    """`spare` are the cells after a row's last delimiters, which must be empty."""
    arrow = _arrow()

    def typed(places: Iterable[int], kind: Any) -> dict[str, Any]:
        return dict.fromkeys(map(str, places), kind)

    types = typed(numeric, arrow.float64())
    types |= typed(labels, arrow.dictionary(arrow.int32(), arrow.binary()))
    types |= typed(spare, arrow.null())
    return list(map(str, range(width + len(spare)))), arrow.csv.ConvertOptions(
        column_types=types,
        include_columns=list(types),
        null_values=list(missing),  # Each spelling costs time in each column.
        decimal_point=decimal or _NO_MARK,
    )


def _squeezed(data: bytes) -> bytes:
    """With one space between its cells, and none around them."""
    codes = np.frombuffer(data.replace(b"\t", b" ").replace(b"\r\n", b"\n"), np.uint8)
    is_kept = codes != ord(" ")
    is_kept[1:] |= codes[:-1] > ord(" ")
    return codes[is_kept].tobytes().replace(b" \n", b"\n")

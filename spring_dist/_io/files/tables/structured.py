"""Tables whose format says where the data is: GCT, and GEO's series matrices."""

import re
from itertools import islice

from ..messages import Refusal
from ..options import Options
from ..text import Text
from .layout import Layout
from .records import Record, Records

_GCT = re.compile(r'"?#1\.([23])"?[\s,;"]*')
_GEO = re.compile(r'"?!series_', re.IGNORECASE)
_BEGIN, _END = "!series_matrix_table_begin", "!series_matrix_table_end"


def find_structure(text: Text, options: Options) -> tuple[Records, Layout] | None:
    """Whoever names the header or the labels gets the file as a plain table."""
    if options.header is not None or options.label_columns is not None or options.is_long:
        return None
    with text.lines() as lines:
        first, *following = [*islice(lines, 3), ""]
    if version := _GCT.fullmatch(first):
        usual = "\t" if "\t" in "".join(following) else None
        records = Records(text, options.delimiter or usual, 2)
        return (records, layout) if (layout := _gct(records, version[1])) else None
    return _geo(text, options) if _GEO.match(first) else None


def _gct(records: Records, minor: str) -> Layout | None:
    """Line 2 counts rows and columns of data and then, in 1.3, columns and rows of metadata."""
    with records.open() as rows:
        sizes, header = next(rows, None), next(rows, None)
        counts = " ".join(sizes.cells).split() if sizes else []
        if not (2 <= len(counts) <= 4 and all(re.fullmatch("[0-9]{1,12}", n) for n in counts)):
            return None  # Then its first line was a comment.
        n_rows, n_columns, n_labels, n_skipped = [*map(int, counts), 0, 0][:4]
        if minor == "2":
            n_labels, n_skipped = 1, 0
        first = next(islice(rows, n_skipped, None), None)
    if header is None or first is None:
        raise Refusal("it is a GCT file that is cut off before its data")
    if header.extent != 1 + n_labels + n_columns or not n_columns:
        raise Refusal(
            f"it is a GCT file that declares {n_columns:,} samples after {1 + n_labels:,} other "
            f"columns, and {header} has {header.extent:,} names"
        )
    layout = _below(header, first, 1 + n_labels, f"GCT 1.{minor}")
    layout.n_rows = n_rows
    return layout


def _geo(text: Text, options: Options) -> tuple[Records, Layout]:
    with text.lines() as lines:
        begin = next((n for n, line in enumerate(lines, 1) if _BEGIN in line[:30]), None)
    if begin is None:
        raise Refusal(f"it is a GEO series matrix that is cut off before {_BEGIN}")
    records = Records(text, options.delimiter, begin + 1)
    with records.open() as rows:
        header, first = next(rows, None), next(rows, None)
    if header is None or first is None or header.extent < 2 or first.cells[0] == _END:
        raise Refusal(
            "it is a GEO series matrix with no values. Those of a sequencing series are in its "
            "supplementary files"
        )
    layout = _below(header, first, 1, "a GEO series matrix")
    layout.last_line = _END
    return records, layout


def _below(header: Record, first: Record, n_labels: int, kind: str) -> Layout:
    names = [name.strip() for name in header.cells[: header.extent]]
    layout = Layout(first.line, len(names), max(len(first.cells), len(names)), names)
    layout.numeric, layout.labels = list(range(n_labels, len(names))), [0]
    layout.format = kind
    return layout

"""Matrix Market. SciPy parses it, after checks for what its parser would pass over in silence."""

import io
import re
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from ..._paths import AnyPath
from ..source import InMemory, Source
from .lazy import check_loadable
from .messages import Caution, Refusal, quoted, size_of
from .options import Options
from .text import Text

_BANNER = re.compile(
    r"%%?matrixmarket\s+matrix\s+(coordinate|array)\s+(\S+)\s+"
    r"(general|symmetric|skew-symmetric|hermitian)\s*"
)
_WHOLE = r"[0-9]++"
_REAL = r"[-+]?+(?:(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[ed][-+]?+[0-9]++)?+|nan|inf(?:inity)?+)"
_PLAIN = str.maketrans("d", "e", "+")  # Fortran's exponents, and signs that SciPy rejects.


def open_market(file: AnyPath, options: Options) -> Source:
    options.allow("a Matrix Market file")
    text = Text(file, options.encoding)
    with text.lines() as lines:
        filled = ((n, line.strip().lower()) for n, line in enumerate(lines, 1) if line.strip())
        layout, field, symmetry = _banner(next(filled, (0, ""))[1])
        number, line = next((pair for pair in filled if pair[1][0] != "%"), (0, ""))
        sizes = _sizes(number, line, layout, symmetry)
        body = "".join(lines)
    source = read_entries(body, number, (layout, field, symmetry), sizes)
    source.notes = [
        f"Read as Matrix Market ({layout} {field} {symmetry}).",
        *text.notes,
        *source.notes,
    ]
    return source


def read_entries(
    body: str, number: int, kind: tuple[str, str, str], sizes: tuple[int, ...]
) -> Source:
    """`body` is what follows the size, which is on line `number`."""
    layout, field, symmetry = kind
    field = "pattern" if field == "pattern" else "real"  # SciPy would read 1.5 as the integer 1.
    fields = [_WHOLE] * 2 * (layout == "coordinate") + [_REAL] * (field == "real")
    body = _entries(body.lower(), number, fields, _n_entries(sizes, symmetry))
    head = f"%%MatrixMarket matrix {layout} {field} {symmetry}\n{' '.join(map(str, sizes))}\n"
    matrix: Any = _parse(head + body, number) if all(sizes[:2]) else np.empty(sizes[:2])
    source = InMemory(matrix)
    if scipy.sparse.issparse(matrix) and source.n_stored != matrix.nnz:
        if symmetry != "general":
            raise Refusal(f"it is declared {symmetry}, yet lists an entry twice or on both sides")
        source.notes = [Caution("Some entries are listed more than once, and were added up.")]
    return source


def _banner(line: str) -> tuple[str, str, str]:
    if not (match := _BANNER.fullmatch(line)):
        raise Refusal(
            f"it begins with {quoted(line)}, not with a line such as "
            "'%%MatrixMarket matrix coordinate real general'"
        )
    if match[2] == "complex":
        raise Refusal("Complex data not supported")
    return match[1], match[2], match[3]


def _sizes(number: int, line: str, layout: str, symmetry: str) -> tuple[int, ...]:
    if not number:
        raise Refusal("it is cut off before the line that gives its size")
    names = ["rows", "columns", "entries"][: 3 if layout == "coordinate" else 2]
    if not re.fullmatch(r"\s+".join(["[0-9]{1,30}"] * len(names)), line):
        raise Refusal(f"line {number} is {quoted(line)}, not the numbers of {', '.join(names)}")
    sizes = tuple(map(int, line.split()))
    if symmetry != "general" and sizes[0] != sizes[1]:
        raise Refusal(f"it is declared {symmetry}, yet is {size_of(sizes[:2])}")
    check_loadable(sizes[:2], np.dtype(np.float64), *sizes[2:])
    return sizes


def _n_entries(sizes: tuple[int, ...], symmetry: str) -> int:
    if len(sizes) == 3:
        return sizes[2]
    if symmetry == "general":
        return sizes[0] * sizes[1]
    return sizes[0] * (sizes[0] + (-1 if symmetry == "skew-symmetric" else 1)) // 2


def _entries(body: str, n_lines_before: int, fields: list[str], n_declared: int) -> str:
    """`body`, once it is known to be so many lines of those fields, in the form SciPy reads."""
    body = re.sub(r"%.*", "", body).rstrip() + "\n"
    entry = r"[ \t]++".join(fields)
    good = re.match(rf"(?:[ \t]*+(?:{entry}[ \t]*+)?+\n)*+", body)
    if good and (end := good.end()) < len(body):
        number, line = n_lines_before + 1 + body.count("\n", 0, end), body[end:].partition("\n")[0]
        cause = "cut off, or not" if body.count("\n", end) == 1 else "not"
        raise Refusal(f"line {number}, {quoted(line)}, is {cause} {len(fields)} plain number(s)")
    n_found = body.count("\n") - len(re.findall(r"\n(?=[ \t]*\n)", "\n" + body))
    if n_found != n_declared:
        cause = "it is cut off: " * (n_found < n_declared)
        raise Refusal(f"{cause}its header declares {n_declared:,} entries, and {n_found:,} follow")
    return body.translate(_PLAIN)


def _parse(content: str, n_lines_before: int) -> Any:
    try:
        return scipy.io.mmread(io.BytesIO(content.encode()))
    except (ValueError, OverflowError) as error:
        if not (place := re.match(r"Line (\d+): (.*)", str(error))):
            raise
        raise Refusal(f"line {int(place[1]) - 2 + n_lines_before}: {place[2]}") from None

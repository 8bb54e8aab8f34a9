"""Cutting a table's body into pieces of whole lines, each of which can be parsed by itself."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..location import file_size, packer_of
from ..text import Text

_FIRST_BYTES = 1 << 16
_FEWEST_BYTES, _BYTES_PER_COLUMN, _MOST_BYTES = 1 << 20, 1 << 7, 1 << 23
_MOST_LINES_IN_A_CELL = 100
# What a blank row, a comment or a row of totals may begin with. The last are of Unicode's spaces.
_DOUBTFUL = np.zeros(256, bool)
_DOUBTFUL[[*range(32), *b"#_\x85\xa0\xc2\xe1\xe2\xe3\xef"]] = True


class Piece(NamedTuple):
    data: bytes
    """In the text's `piece_encoding`."""
    offset: int
    """In the file, where that is cut as it is."""
    line: int
    n_lines: int
    is_plain: bool
    """Whether each of its lines is a row, or else a fault."""
    is_last: bool


def decoded_pieces(text: Text, first_line: int, delimiter: str, width: int) -> Iterator[Piece]:
    """Of a file in any encoding, with any line endings and any compression."""
    with text.open() as stream:
        next(islice(stream, first_line - 1, first_line - 1), None)

        def read(size: int) -> bytes:
            lines = stream.read(size) + stream.readline()
            return lines.encode(text.piece_encoding, "surrogateescape")

        yield from _pieces(read, 0, first_line, delimiter, width)


def can_be_ranged(text: Text, first_line: int) -> bool:
    """Whether a range of the file's bytes is a piece as it stands."""
    if packer_of(text.file) or not text.encoding.startswith(text.piece_encoding):
        return False
    with (
        suppress(ValueError),
        text.file.open("rb") as stream,
    ):  # Not every web server serves ranges.
        stream.seek(file_size(text.file) - 1)
        stream.read(1)
        stream.seek(0)
        head = b"".join(stream.readline() for _ in range(first_line + 1))
        return head.count(b"\r") == head.count(b"\r\n")
    return False


def ranged_pieces(text: Text, first_line: int, delimiter: str, width: int) -> Iterator[Piece]:
    with text.file.open("rb") as stream:
        offset = sum(len(stream.readline()) for _ in range(first_line - 1))
        yield from _pieces(
            lambda size: stream.read(size) + stream.readline(), offset, first_line, delimiter, width
        )


def _pieces(
    read: Callable[[int], bytes], offset: int, line: int, delimiter: str, width: int
) -> Iterator[Piece]:
    """`read` gives so many bytes and the rest of their last line.

    The first piece is small. The last is not, so that it holds all that stands below the data.
    """
    size = min(max(_FEWEST_BYTES, _BYTES_PER_COLUMN * width), _MOST_BYTES)
    data, is_last = _whole_cells(read, _FIRST_BYTES), False
    while not is_last:
        following = _whole_cells(read, size)
        if is_last := len(following) < size:
            data += following
        piece = Piece(data, offset, line, *_survey(data, delimiter), is_last)
        yield piece
        data, offset, line = following, offset + len(data), line + piece.n_lines


def _whole_cells(read: Callable[[int], bytes], size: int) -> bytes:
    """A quoted cell may run over several lines."""
    data = read(size)
    codes = np.frombuffer(data if b'"' in data else b"", np.uint8)
    n_quotes = int(np.count_nonzero(codes == ord('"')))
    lines: list[bytes] = []
    while n_quotes % 2 and len(lines) < _MOST_LINES_IN_A_CELL:
        lines.append(read(0))
        n_quotes += lines[-1].count(b'"')
    return data + b"".join(lines)


def _survey(data: bytes, delimiter: str) -> tuple[int, bool]:
    """The number of its lines, and whether each is a row, with no cell parsed."""
    codes = np.frombuffer(data if data.endswith(b"\n") else data + b"\n", np.uint8)
    ends = np.flatnonzero(codes == ord("\n"))
    is_plain = True
    if b'"' in data:
        is_plain = not (np.flatnonzero(codes == ord('"')).searchsorted(ends) % 2).any()
    if b"\r" in data:
        is_plain &= np.count_nonzero(codes == ord("\r")) == (codes[ends - 1] == ord("\r")).sum()
    is_passed = np.zeros(256, bool)
    is_passed[list(b' \t"' + delimiter.encode())] = True
    places = np.concatenate([[0], ends[:-1] + 1])
    while is_plain and len(places):
        firsts = codes[places]
        is_plain = not (_DOUBTFUL[firsts] & ~is_passed[firsts]).any()
        places = places[is_passed[firsts]] + 1
    return len(ends), bool(is_plain)

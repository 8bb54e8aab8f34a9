"""Text in whatever encoding it was saved, and files of names."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from ..._paths import AnyPath
from .location import unpacked
from .messages import Caution, Refusal, reading

# For a file with no byte-order mark. Any bytes are Latin-1, so the library looks no further.
_UNMARKED = "utf-8", "cp1252", "latin-1"
_BLOCK_BYTES = 1 << 16
_UNDECODED = re.compile("[\udc80-\udcff]")


class Text:
    """The lines of a file, which can be gone through more than once."""

    def __init__(self, file: AnyPath, encoding: str | None, n_blocks: int = 256) -> None:
        """With no `encoding`, the first block that is not ASCII tells, among `n_blocks`."""
        self.file, self._is_given, self._ends_in_digit = file, bool(encoding), False
        self.encoding = _known(encoding or _encoding_of(file, n_blocks))

    @property
    def piece_encoding(self) -> str:
        """One in which line feeds, quotes and digits are the bytes that they are in ASCII."""
        return "cp1252" if self.encoding == "cp1252" else "utf-8"

    @property
    def notes(self) -> list[str]:
        notes = [] if self.encoding.startswith("utf-8") else [f"The text is in {self.encoding}."]
        if self.encoding == "cp1252" and not self._is_given:
            guess = f"{self.file.name} is not UTF-8, and was read as Windows-1252."
            notes = [Caution(f"{guess} If names look wrong, give encoding= for it.")]
        if self._ends_in_digit:
            notes.append(
                "Its last line has no ending. If the file was cut off there, that would not show."
            )
        return notes

    @contextmanager
    def open(self) -> Iterator[IO[str]]:
        """With stray bytes as surrogates, so that their line can be named."""
        with (
            unpacked(self.file) as stream,
            io.TextIOWrapper(stream, self.encoding, "surrogateescape") as text,
        ):
            yield text

    @contextmanager
    def lines(self) -> Iterator[Iterator[str]]:
        """Each ends in a line feed, but for a last one that had no ending."""
        with self.open() as text:
            yield self._checked(text, 1)

    def lines_in(self, data: bytes, first: int) -> Iterator[str]:
        """Those of a piece of it, which begins with line `first`."""
        text = io.TextIOWrapper(io.BytesIO(data), self.piece_encoding, "surrogateescape")
        return self._checked(text, first)

    def note_ending(self, line: str) -> None:
        self._ends_in_digit |= line[-1:].isdigit()

    def _checked(self, text: IO[str], first: int) -> Iterator[str]:
        for number, line in enumerate(text, first):
            if "\0" in line:
                raise Refusal(
                    f"line {number} holds zero bytes: it is cut off or damaged, or needs encoding="
                )
            if not line.isascii() and _UNDECODED.search(line):
                raise Refusal(f"line {number} is not text in {self.encoding}: give its encoding=")
            self.note_ending(line)
            # Files that were joined keep their byte-order marks, and DOS marks a file's end.
            yield line.lstrip("\ufeff").rstrip("\x1a")


def _encoding_of(file: AnyPath, n_blocks: int) -> str:
    from bs4 import UnicodeDammit

    with unpacked(file) as stream:
        blocks = (stream.read(_BLOCK_BYTES) for _ in range(n_blocks))
        sample = next((block for block in blocks if not block.isascii()), b"")
        while sample[-1:] > b"\x7f" and len(sample) < 2 * _BLOCK_BYTES and (more := stream.read(4)):
            sample += more  # It must not end inside a character.
    # The library wants some text even after a lone mark. These bytes are text in every encoding.
    found = UnicodeDammit(sample + b"\0\1\1\0", user_encodings=_UNMARKED).original_encoding
    # Where Windows-1252 does not fit either, reading names the line.
    return str(found).replace("latin-1", "cp1252")


def _known(encoding: str) -> str:
    try:
        b"    ".decode(encoding, "ignore")
    except LookupError:
        raise Refusal(f"encoding={encoding!r} is not known; try cp1252 or shift_jis") from None
    return codecs.lookup(encoding).name


def read_lines(file: AnyPath, encoding: str | None) -> tuple[list[str], list[str]]:
    """The lines that are not blank, and any doubt about their encoding."""
    with reading(file):
        text = Text(file, encoding)
        with text.lines() as lines:
            filled = [kept for line in lines if (kept := line.strip())]
    return filled, [note for note in text.notes if isinstance(note, Caution)]

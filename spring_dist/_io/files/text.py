"""Text in whatever encoding it was saved, and files of names."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO

from .location import Location
from .messages import Caution, Refusal, reading

_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",  # Before UTF-16's, with which it begins.
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_FALLBACK = "cp1252"
_UNDECODED = re.compile("[\udc80-\udcff]")


class Text:
    """The lines of a file, which can be gone through more than once."""

    def __init__(self, file: Location, encoding: str | None) -> None:
        self.file = file
        with file.unpacked() as stream:
            head = stream.read(4096)
        marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
        self.encoding = marked or (_known(encoding) if encoding else _unmarked(head))
        self._is_guess = not (marked or encoding) and self.encoding == "utf-8"
        self._legacy_line, self._ends_in_digit = 0, False

    @property
    def notes(self) -> list[str]:
        notes = [] if self.encoding.startswith("utf-8") else [f"The text is in {self.encoding}."]
        if self._legacy_line:
            notes.append(
                Caution(
                    f"{self.file.name} is not UTF-8 (line {self._legacy_line}) and was read as "
                    "Windows-1252. If names look wrong, give encoding=."
                )
            )
        if self._ends_in_digit:
            notes.append("Its last line has no ending, so a cut in that number would not show.")
        return notes

    @contextmanager
    def open(self) -> Iterator[IO[str]]:
        """With nothing checked, and with stray bytes as surrogates."""
        with (
            self.file.unpacked() as stream,
            io.TextIOWrapper(stream, self.encoding, "surrogateescape") as text,
        ):
            yield text

    @contextmanager
    def lines(self) -> Iterator[Iterator[str]]:
        """Each ends in a line feed, but for a last one that had no ending."""
        with self.open() as text:
            yield self._checked(text, 1)

    def lines_in(self, data: bytes, first: int) -> Iterator[str]:
        """Those of a piece of it in UTF-8, which begins with line `first`."""
        return self._checked(io.TextIOWrapper(io.BytesIO(data), "utf-8", "surrogateescape"), first)

    def note_ending(self, line: str) -> None:
        self._ends_in_digit |= line[-1:].isdigit()

    def _checked(self, text: IO[str], first: int) -> Iterator[str]:
        for number, line in enumerate(text, first):
            if "\0" in line:
                raise Refusal(
                    f"line {number} holds zero bytes, so it is damaged, or not text, or needs "
                    "encoding="
                )
            if not line.isascii():
                line = self._decoded(line, number) if _UNDECODED.search(line) else line
                line = line.lstrip("\ufeff")  # Files that were joined keep their marks.
            self.note_ending(line)
            yield line.rstrip("\x1a")  # DOS's end of file.

    def _decoded(self, line: str, number: int) -> str:
        """Digits are the same in every code page, so a wrong guess can spoil only names."""
        if self._is_guess:
            self._legacy_line = self._legacy_line or number
            with suppress(UnicodeDecodeError):
                return _UNDECODED.sub(lambda m: bytes([ord(m[0]) & 0xFF]).decode(_FALLBACK), line)
        raise Refusal(f"line {number} is not text in {self.encoding}: give its encoding=")


def _known(encoding: str) -> str:
    try:
        b"    ".decode(encoding, "ignore")
    except LookupError:
        raise Refusal(f"encoding={encoding!r} is not known; try cp1252 or shift_jis") from None
    return codecs.lookup(encoding).name


def _unmarked(head: bytes) -> str:
    """In UTF-16, every other byte of digits and delimiters is zero."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 + 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def read_lines(file: Location, encoding: str | None) -> tuple[list[str], list[str]]:
    """The lines that are not blank, and any doubt about their encoding."""
    with reading(file):
        text = Text(file, encoding)
        with text.lines() as lines:
            filled = [kept for line in lines if (kept := line.strip())]
    return filled, [note for note in text.notes if isinstance(note, Caution)]

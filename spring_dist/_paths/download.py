"""Reading a remote file without fetching much more of it than is read."""

import io
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import IO, Any

_LARGEST_REQUEST = 1 << 25
_SMALL_READ = 1 << 17
_SHARE_AHEAD = 8


class Download(io.RawIOBase):
    """fsspec reads a fixed length ahead, which is too long for a header or too short for a text.

    Here it is an eighth of what small reads have lately taken in order. All that reaches `file`,
    which must have no cache, does so within `guard`.
    """

    def __init__(self, file: IO[bytes], guard: Callable[[], AbstractContextManager[None]]) -> None:
        self._file, self._guard = file, guard
        self._position = self._start = self._taken = 0
        self._held = memoryview(b"")

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence == io.SEEK_END:
            with self._guard():
                self._file.seek(0, whence)
                offset += self._file.tell()
        elif whence == io.SEEK_CUR:
            offset += self._position
        if offset < 0:
            raise OSError("it is too short")
        if offset != self._position:
            self._position, self._taken = offset, self._taken // 2
        return offset

    def readinto(self, buffer: Any) -> int:
        target, done = memoryview(buffer).cast("B"), 0
        while done < len(target) and (piece := self._next(len(target) - done)):
            target[done : done + len(piece)] = piece
            done, self._position = done + len(piece), self._position + len(piece)
        self._taken += min(done, _SMALL_READ)
        return done

    def _next(self, most: int) -> memoryview:
        if not 0 <= self._position - self._start < len(self._held):
            size = min(max(most, self._taken // _SHARE_AHEAD), _LARGEST_REQUEST)
            with self._guard():
                if self._file.tell() != self._position:
                    self._file.seek(self._position)
                self._start, self._held = self._position, memoryview(self._file.read(size))
        return self._held[self._position - self._start :][:most]

    def close(self) -> None:
        if not self.closed:
            super().close()
            with self._guard():
                self._file.close()

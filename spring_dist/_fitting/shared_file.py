"""One file that many nodes write at once, on a file system that may have no locks.

An NFS client writes whole pages, so two nodes that share a page overwrite each other's bytes. Here
each block, a multiple of any page size, has one writer. A worker writes the blocks that its range
covers, and returns what is left at either end. The coordinator joins those ends into the *seams*.
"""

import os
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import IO, NamedTuple

from .._backends.heartbeat import beat

BLOCK_BYTES = 1 << 16


class Written(NamedTuple):
    """What a worker has done with its range. Both are by offset in the file."""

    ends: dict[int, bytes]
    checksums: dict[int, int]
    """Of its first and last block, which lie beside the seams."""


def create(path: Path, size: int) -> None:
    """At its full size, since a client may fill a gap with zeros as it extends a file."""
    with path.open("xb") as file:
        file.truncate(size)
        _flush(file)


def write_range(path: Path, offset: int, pieces: Iterable[memoryview]) -> Written:
    """The whole blocks of the bytes that begin at `offset`."""
    first = position = offset + -offset % BLOCK_BYTES
    head, tail, first_block, last_block = b"", b"", b"", b""
    with path.open("r+b") as file:
        file.seek(first)
        for piece in pieces:
            to_head = first - offset - len(head)
            head, piece = head + piece[:to_head], piece[to_head:]
            while piece:
                to_tail = BLOCK_BYTES - len(tail)
                tail, piece = tail + piece[:to_tail], piece[to_tail:]
                if len(tail) == BLOCK_BYTES:
                    beat()
                    file.write(tail)
                    first_block, last_block = first_block or tail, tail
                    position, tail = position + BLOCK_BYTES, b""
        _flush(file)
    outermost = (first, first_block), (position - BLOCK_BYTES, last_block)
    return Written(
        {at: end for at, end in ((offset, head), (position, tail)) if end},
        {at: zlib.crc32(block) for at, block in outermost if block},
    )


def finish(path: Path, header: bytes, ranges: Sequence[Written]) -> None:
    """Write the seams, and read them and their neighbours back. `ranges` are in order."""
    seams = {0: bytearray(header)}
    for written in ranges:
        for offset, end in written.ends.items():
            seams.setdefault(offset - offset % BLOCK_BYTES, bytearray()).extend(end)
    with path.open("r+b") as file:
        for offset, seam in seams.items():
            file.seek(offset)
            file.write(seam)
        _flush(file)
    checksums = {offset: zlib.crc32(seam) for offset, seam in seams.items()}
    for written in ranges:
        checksums |= written.checksums
    _verify(path, checksums)


def _verify(path: Path, checksums: dict[int, int]) -> None:
    with path.open("rb") as file:
        if hasattr(os, "posix_fadvise"):  # To read what the server has, and not our own cache.
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        for offset, checksum in sorted(checksums.items()):
            file.seek(offset)
            if zlib.crc32(file.read(BLOCK_BYTES)) != checksum:
                raise OSError(
                    f"the file system of {path.parent} does not give back what was written from "
                    f"byte {offset:,} on: write to another disk, or to an object store"
                )


def _flush(file: IO[bytes]) -> None:
    file.flush()
    os.fsync(file.fileno())

"""Messages between local processes. Large arrays travel in shared memory.

The memory is an unnamed file whose descriptor goes over a socket. The receiver maps it without a
copy, and the system frees it with the last array that uses it, however the processes end.
"""

import mmap
import os
import pickle
import socket
import struct
import tempfile
from typing import IO, Any

import cloudpickle

_HEADER = struct.Struct("<QQ")  # The pickle's length, and the number of shared buffers.
_SMALLEST_SHARED = 1 << 18  # Below about the socket's buffer, copying is cheaper than mapping.
_ALIGNMENT = 64


def _unnamed_file() -> IO[bytes]:
    if hasattr(os, "memfd_create"):
        return open(os.memfd_create("spring_dist"), "w+b")
    return tempfile.TemporaryFile()


def send(connection: socket.socket, message: Any) -> None:
    shared: list[memoryview] = []

    def stays_inline(buffer: pickle.PickleBuffer) -> bool:
        if buffer.raw().nbytes < _SMALLEST_SHARED:
            return True
        shared.append(buffer.raw())
        return False

    body = cloudpickle.dumps(message, protocol=5, buffer_callback=stays_inline)
    header = _HEADER.pack(len(body), len(shared))
    if shared:
        with _unnamed_file() as memory:
            for buffer in shared:
                memory.write(buffer)
                memory.write(bytes(-buffer.nbytes % _ALIGNMENT))
            memory.flush()
            socket.send_fds(connection, [header], [memory.fileno()])
    else:
        connection.sendall(header)
    connection.sendall(struct.pack(f"<{len(shared)}Q", *(b.nbytes for b in shared)) + body)


def receive(connection: socket.socket) -> tuple[bytearray, list[memoryview]]:
    """The next message, for `decode`. Raises `EOFError` once the other side is gone."""
    start, descriptors, _, _ = socket.recv_fds(connection, _HEADER.size, 1)
    try:
        length, count = _HEADER.unpack(start + _read(connection, _HEADER.size - len(start)))
        sizes = struct.unpack(f"<{count}Q", _read(connection, 8 * count))
        body = _read(connection, length)
        buffers, offset = [], 0
        if count:
            memory = memoryview(mmap.mmap(descriptors[0], 0))
            for size in sizes:
                buffers.append(memory[offset : offset + size])
                offset += size + -size % _ALIGNMENT
        return body, buffers
    finally:
        for descriptor in descriptors:
            os.close(descriptor)


def decode(message: tuple[bytearray, list[memoryview]]) -> Any:
    return pickle.loads(message[0], buffers=message[1])


def _read(connection: socket.socket, size: int) -> bytearray:
    data = bytearray(size)
    rest = memoryview(data)
    while rest:
        received = connection.recv_into(rest)
        if not received:
            raise EOFError("the connection was closed")
        rest = rest[received:]
    return data

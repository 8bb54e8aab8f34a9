"""Messages as frames of bytes, for Dask and Ray to carry.

We pickle them ourselves, since Dask takes a message that it cannot unpickle for a broken link.
Large arrays go without their zeros: a sparse batch touches few of a wide model's columns, and the
components of such a model are mostly zeros too.
"""

import pickle
from typing import Any

import cloudpickle
import numpy as np

from .._types import Array
from .protocol import Call

_SMALLEST_THINNED = 1 << 20
_LARGEST_THINNED = 1 << 28  # Beyond it lie rows, whose thin copy would cost memory.
_ALIGNMENT = 8


def frames_of(call: Call) -> list[Any]:
    call.frames = call.frames or pack(call)
    return call.frames


def pack(message: Any) -> list[Any]:
    buffers: list[pickle.PickleBuffer] = []
    body = cloudpickle.dumps(message, protocol=5, buffer_callback=buffers.append)
    whole = [np.frombuffer(buffer.raw(), np.uint8) for buffer in buffers]
    frames = list(map(_thinned, whole))
    return [pickle.dumps((body, list(map(len, whole)))), *frames]


def unpack(frames: list[Any]) -> Any:
    body, sizes = pickle.loads(frames[0])
    return pickle.loads(body, buffers=map(_restored, frames[1:], sizes))


def _thinned(raw: Array) -> Array:
    if len(raw) % 4 or not _SMALLEST_THINNED <= len(raw) <= _LARGEST_THINNED:
        return raw
    words = raw.view(np.uint32)
    if (count := np.count_nonzero(words)) > len(words) // 2:
        return raw
    from .._kernels.thinning import thin

    n_marks = -(-len(words) // 32)
    frame = np.empty(n_marks + count + 1, np.uint32)
    thin(words, frame[:n_marks], frame[n_marks:])
    return frame.view(np.uint8)


def _restored(frame: Any, size: int) -> Array:
    raw = np.frombuffer(frame, np.uint8)
    # Frames start at any address, and NumPy rounds unaligned arrays by other routines.
    if raw.ctypes.data % _ALIGNMENT:
        raw = raw.copy()
    if len(raw) == size:
        return raw
    from .._kernels.thinning import thicken

    words, packed = np.zeros(size // 4, np.uint32), raw.view(np.uint32)
    n_marks = -(-len(words) // 32)
    thicken(words, packed[:n_marks], packed[n_marks:])
    return words.view(np.uint8)

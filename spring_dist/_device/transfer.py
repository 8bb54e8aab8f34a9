"""Arrays to a device, and back."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._backends.heartbeat import beat
from .._kernels.pool import empty
from .._types import Array, Index

_STAGING_BYTES = 1 << 25


def torch_dtype(dtype: np.dtype[Any]) -> torch.dtype:
    return getattr(torch, dtype.name)


def to_device(array: Array, device: torch.device) -> Tensor:
    """On PyTorch's CPU device it shares the array's memory."""
    if device.type == "cpu" or array.nbytes <= _STAGING_BYTES:
        return _tensor(array).to(device)
    copy = torch.empty(array.shape, dtype=torch_dtype(array.dtype), device=device)
    copy_to_device(copy, array)
    return copy


def copy_to_device(target: Tensor, array: Array) -> None:
    """Through pinned memory, which all the cores fill while the last piece is on its way."""
    height = max(1, _STAGING_BYTES * len(array) // max(array.nbytes, 1))
    for start in range(0, len(array), height):
        beat()
        piece = _tensor(array[start : start + height])
        piece = piece.pin_memory() if target.is_cuda else piece
        target[start : start + height].copy_(piece, non_blocking=True)


def _tensor(array: Array) -> Tensor:
    """PyTorch takes no array that is read-only, or whose strides are negative."""
    return torch.from_numpy(np.require(array, None, ["C", "W"]))


def to_host(tensor: Tensor) -> Array:
    array = empty(tuple(tensor.shape), np.dtype(str(tensor.dtype).removeprefix("torch.")))
    torch.from_numpy(array).copy_(tensor)
    return array


def index_on(index: Index, device: torch.device) -> Any:
    return index if isinstance(index, slice) else to_device(np.asarray(index), device)


def free_bytes(device: torch.device) -> float:
    """What this process can still have, within any limit that PyTorch was given."""
    if device.type == "cpu":
        return np.inf
    free, whole = torch.cuda.mem_get_info(device)
    allowed = whole * torch.cuda.get_per_process_memory_fraction(device)
    reserved = torch.cuda.memory_reserved(device)
    return min(free + reserved, allowed) - torch.cuda.memory_allocated(device)

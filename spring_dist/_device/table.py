"""The stored codes, on a device."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._types import Array
from .transfer import index_on, to_device, to_host, torch_dtype


class DeviceTable:
    """A pass works on `tensor`. To the rest, such as a checkpoint, it is an array whose indexing
    copies, as `Spilled` is."""

    def __init__(self, tensor: Tensor, dtype: np.dtype[Any]) -> None:
        self.tensor, self.dtype = tensor, dtype
        self.shape, self.nbytes = tuple(tensor.shape), tensor.nbytes

    @classmethod
    def empty(cls, shape: tuple[int, ...], dtype: np.dtype[Any], device: torch.device) -> Any:
        return cls(torch.empty(shape, dtype=torch_dtype(dtype), device=device), dtype)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Array:
        return to_host(self.tensor[index_on(index, self.tensor.device)])

    def __setitem__(self, index: Any, rows: Any) -> None:
        device = self.tensor.device
        if isinstance(rows, np.ndarray):
            rows = to_device(rows, device)
        rows = rows.tensor if isinstance(rows, DeviceTable) else rows
        self.tensor[index_on(index, device)] = rows.to(self.tensor.dtype)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:], dtype)

    def copy(self) -> "DeviceTable":
        return DeviceTable(self.tensor.clone(), self.dtype)

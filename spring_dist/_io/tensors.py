"""PyTorch's tensors, dense or sparse, on any device."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
import torch

from .._types import Array
from .source import InMemory, Source, check_layout, pointed_lengths


def tensor_source(tensor: torch.Tensor) -> Source:
    tensor = tensor.detach()
    if tensor.is_floating_point() and tensor.dtype.itemsize < 4:  # NumPy lacks most of these.
        tensor = tensor.float()
    check_layout(tuple(tensor.shape), _dtype_of(tensor))
    if tensor.layout not in (torch.strided, torch.sparse_csr):
        tensor = tensor.to_sparse_coo().coalesce().to_sparse_csr()
    return TensorSource(tensor)


def _dtype_of(tensor: torch.Tensor) -> np.dtype[Any]:
    return torch.empty(0, dtype=tensor.dtype).numpy().dtype


class TensorSource(Source):
    """A shard on the tensor's own device uses it in place. Any other reads copies of its rows."""

    is_in_memory = True

    def __init__(self, tensor: torch.Tensor) -> None:
        self.tensor, self.dtype = tensor, _dtype_of(tensor)
        self.shape = tensor.shape[0], tensor.shape[1]
        if tensor.layout == torch.sparse_csr:
            self._indptr = tensor.crow_indices().cpu().numpy()
            self.n_stored = len(tensor.values())
            self._check_indices()

    def _check_indices(self) -> None:
        """PyTorch does not, and the kernels would read outside their arrays."""
        indptr, columns = self._indptr, self.tensor.col_indices()
        is_sound = indptr[0] == 0 and indptr[-1] == len(columns) and (np.diff(indptr) >= 0).all()
        if is_sound and len(columns):
            may_fall = torch.zeros(len(columns) + 1, dtype=torch.bool, device=columns.device)
            may_fall[self.tensor.crow_indices()] = True
            is_sorted = ((columns[1:] > columns[:-1]) | may_fall[1:-1]).all()
            is_sound = bool(is_sorted and columns.min() >= 0 and columns.max() < self.shape[1])
        if not is_sound:
            raise ValueError(
                "the sparse tensor is damaged: each row's columns must be sorted, distinct and "
                "within its shape"
            )

    def _rows(self, start: int, stop: int) -> torch.Tensor:
        if self.n_stored is None:
            return self.tensor[start:stop]
        span = slice(self._indptr[start], self._indptr[stop])
        indptr = self.tensor.crow_indices()[start : stop + 1] - span.start
        arrays = indptr, self.tensor.col_indices()[span], self.tensor.values()[span]
        return torch.sparse_csr_tensor(
            *arrays, (stop - start, self.shape[1]), check_invariants=False
        )

    def read(self, start: int, stop: int) -> Any:
        rows = self._rows(start, stop).cpu()
        if self.n_stored is None:
            return rows.numpy()
        arrays = (part.numpy() for part in (rows.values(), rows.col_indices(), rows.crow_indices()))
        return scipy.sparse.csr_array(tuple(arrays), tuple(rows.shape))

    def part(self, start: int, stop: int) -> Source:
        if self.tensor.device.type == "cpu":
            return InMemory(self.read(start, stop))
        return self if stop - start == self.shape[0] else TensorSource(self._rows(start, stop))

    def row_lengths(self, start: int, stop: int) -> Iterator[Array]:
        return pointed_lengths(self._indptr, start, stop)

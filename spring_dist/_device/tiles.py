"""Some rows on a device, and the sums over their entries that a pass needs, in plain PyTorch."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from .._kernels.multiplicative import CURVATURES
from .._losses.beta import LARGEST_RATIO
from .._rows.products import SparseTile as HostTile
from .transfer import to_host

GATHERED_COLUMNS = 32
"""A sparse tile gathers this many of a factor's columns at a time, for each of its entries."""


class Divergences(NamedTuple):
    """For each row, the Kullback-Leibler terms of its non-zeros a, whose fits are m."""

    values: Tensor
    """`Σ a·log(a/m) − a`."""
    negative: Tensor
    """`Σ (a/m)·x`, the negative part of the gradient in the code."""
    hessians: Tensor | None
    """`Σ (a/m²)·x xᵀ`."""


def least_fit(dtype: torch.dtype) -> float:
    return torch.finfo(dtype).tiny ** 0.5


class Tile(ABC):
    """The results have the dtype of the factors, and the totals are float64."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def subset(self, places: Any) -> "Tile": ...

    @abstractmethod
    def on_host(self) -> Any:
        """As the CPU's products take it."""

    @property
    @abstractmethod
    def entries(self) -> Tensor:
        """The stored values."""

    @abstractmethod
    def fitted(self, codes: Tensor, x: Tensor) -> Tensor:
        """`codes @ x.T`, at the places of `entries`."""

    @abstractmethod
    def row_sums(self, entries: Tensor) -> Tensor: ...

    @abstractmethod
    def _times(self, entries: Tensor, x: Tensor) -> Tensor: ...

    @abstractmethod
    def _add_transposed(self, entries: Tensor, left: Tensor, total: Tensor) -> None: ...

    def times(self, x: Tensor) -> Tensor:
        """`A @ x`."""
        return self._times(self.entries.to(x.dtype), x)

    def add_transposed(self, left: Tensor, total: Tensor) -> None:
        """`total += A.T @ left`."""
        self._add_transposed(self.entries.to(left.dtype), left, total)

    def _ratios(self, codes: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        fitted = self.fitted(codes, x).clamp_(min=least_fit(x.dtype))
        return self.entries / fitted, fitted

    def negative_part(self, codes: Tensor, x: Tensor) -> Tensor:
        """`Divergences.negative` alone."""
        return self._times(self._ratios(codes, x)[0], x)

    def divergences(self, codes: Tensor, x: Tensor, with_hessians: bool = False) -> Divergences:
        (ratios, fitted), hessians = self._ratios(codes, x), None
        if with_hessians:
            curvatures = ratios.clamp(max=float(LARGEST_RATIO)) / fitted
            rows = [self._times(curvatures, x * column[:, None]) for column in x.T]
            hessians = torch.stack(rows, dim=1)
        values = self.row_sums(torch.xlogy(self.entries, ratios) - self.entries)
        return Divergences(values, self._times(ratios, x), hessians)

    def add_ratios(
        self, codes: Tensor, x: Tensor, left: Tensor, total: Tensor, as_curvatures: bool = False
    ) -> None:
        """`add_transposed` of a/m, or of the curvatures within `CURVATURES`."""
        ratios, fitted = self._ratios(codes, x)
        entries = ratios.clamp_(*CURVATURES).div_(fitted) if as_curvatures else ratios
        self._add_transposed(entries, left, total)


class DenseTile(Tile):
    def __init__(self, matrix: Tensor) -> None:
        self._matrix = matrix

    def __len__(self) -> int:
        return len(self._matrix)

    def subset(self, places: Any) -> "DenseTile":
        return DenseTile(self._matrix[places])

    def on_host(self) -> Any:
        return to_host(self._matrix)

    @property
    def entries(self) -> Tensor:
        return self._matrix

    def fitted(self, codes: Tensor, x: Tensor) -> Tensor:
        return codes @ x.T

    def row_sums(self, entries: Tensor) -> Tensor:
        return entries.sum(dim=1)

    def _times(self, entries: Tensor, x: Tensor) -> Tensor:
        return entries @ x

    def _add_transposed(self, entries: Tensor, left: Tensor, total: Tensor) -> None:
        total += entries.T @ left


class Csr(NamedTuple):
    indptr: Tensor
    indices: Tensor
    data: Tensor
    n_columns: int


class SparseTile(Tile):
    """Chosen rows of a CSR matrix."""

    def __init__(self, csr: Csr, rows: Tensor) -> None:
        self.csr, self.rows = csr, rows

    def __len__(self) -> int:
        return len(self.rows)

    def subset(self, places: Any) -> Self:
        return type(self)(self.csr, self.rows[places])

    def on_host(self) -> Any:
        indices, data = to_host(self._columns), to_host(self.entries)
        indptr = np.r_[0, to_host(self._lengths).cumsum()].astype(indices.dtype)
        return HostTile(indptr, indices, data, np.arange(len(self)), self.csr.n_columns)

    @cached_property
    def _lengths(self) -> Tensor:
        return (self.csr.indptr[self.rows + 1] - self.csr.indptr[self.rows]).long()

    @cached_property
    def _owners(self) -> Tensor:
        """Each entry's row in this tile."""
        return torch.repeat_interleave(self._lengths)

    @cached_property
    def _places(self) -> Tensor:
        """Where each entry lies in the whole matrix."""
        shifts = self.csr.indptr[self.rows + 1] - self._lengths.cumsum(0)
        return torch.arange(len(self._owners), device=shifts.device) + shifts[self._owners]

    @cached_property
    def _columns(self) -> Tensor:
        return self.csr.indices[self._places]

    @cached_property
    def entries(self) -> Tensor:
        return self.csr.data[self._places]

    def fitted(self, codes: Tensor, x: Tensor) -> Tensor:
        fitted = x.new_zeros(len(self._columns))
        for own, theirs in zip(_strips(codes), _strips(x), strict=True):
            fitted += torch.linalg.vecdot(own[self._owners], theirs[self._columns])
        return fitted

    def row_sums(self, entries: Tensor) -> Tensor:
        return torch.segment_reduce(entries, "sum", lengths=self._lengths, unsafe=True)

    def _times(self, entries: Tensor, x: Tensor) -> Tensor:
        sums = [self.row_sums(entries[:, None] * strip[self._columns]) for strip in _strips(x)]
        return torch.cat(sums, dim=1)

    def _add_transposed(self, entries: Tensor, left: Tensor, total: Tensor) -> None:
        for strip, own in zip(_strips(left), _strips(total), strict=True):
            own.index_add_(0, self._columns, (entries[:, None] * strip[self._owners]).double())


def _strips(factor: Tensor) -> tuple[Tensor, ...]:
    return factor.split(GATHERED_COLUMNS, dim=1)

"""What every pass on a device does alike."""

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._datafits import CodeProblem, Pass, Weigh
from .._subproblems.penalties import separable
from .._types import Array, Batch, Index
from ..prox import Prox
from .rows import DeviceRows
from .tiles import Tile
from .transfer import index_on, to_device, to_host


class DevicePass(Pass):
    """Its codes are tensors. A tile sends back only a loss for each row."""

    data: DeviceRows

    def __init__(self, problem: CodeProblem) -> None:
        super().__init__(problem)
        terms = separable(self.prox)
        assert terms is not None
        self.terms, self.components = terms, self.on_device(self.x)
        self.l1, self.l2 = self.on_device(terms.table(self.x.shape[1])[:2])

    def on_device(self, array: Array) -> Tensor:
        return to_device(array.astype(self.x.dtype, copy=False), self.data.device)

    def on_host(self, total: Tensor) -> Array:
        return to_host(total.to(self.components.dtype))

    @cached_property
    def total(self) -> Tensor:
        """A sum over the rows, with the shape of the components."""
        return torch.zeros_like(self.components, dtype=torch.float64)

    def tiles(self, batch: Batch) -> Iterator[tuple[Index, Tile]]:
        return self.data.tiles(batch, self.numbers_per_row)

    @property
    def numbers_per_row(self) -> int:
        """In the largest array that a tile needs, beside those with one for each entry."""
        return self.x.shape[1]

    def stored(self, table: Any, index: Index) -> Tensor:
        return table.tensor[index_on(index, self.data.device)].to(self.components.dtype)

    def weighted(self, weigh: Weigh, rows: Tensor) -> Tensor:
        return rows if weigh.weights is None else rows * self.on_device(weigh.weights)[:, None]

    def penalty(self, prox: Prox, codes: Tensor, weigh: Weigh) -> float:
        if not (self.terms.has_l1 or np.any(self.terms.l2)):
            return 0.0
        values = codes * (self.l1 + self.l2 / 2 * codes)
        return float(self.weighted(weigh, values).sum(dtype=torch.float64))

    @abstractmethod
    def losses(self, index: Index, tile: Tile, codes: Tensor) -> Array:
        """`DataFit.row_losses` for one tile, in a float64 pass."""

"""A pass under squared error. `_datafits/squared.py` has the mathematics."""

import numpy as np
import torch
from torch import Tensor

from .._datafits import CodeProblem, Statistics, Weigh
from .._datafits.squared import SharedGram
from .._kernels.coordinate_descent import Accuracy
from .._subproblems.entrywise import CoordinateDescent
from .._types import Array, Index
from .passes import DevicePass
from .solvers import coordinate_descent, solve_exactly
from .tiles import DenseTile, Tile
from .transfer import to_host


class SquaredPass(DevicePass):
    def __init__(self, problem: CodeProblem) -> None:
        super().__init__(problem)
        self._gram = self.components.T @ self.components
        self._code_gram = torch.zeros_like(self._gram, dtype=torch.float64)
        gram = np.nan_to_num(to_host(self._gram), nan=0, posinf=0).astype(np.float64)
        self._plan = CoordinateDescent(gram, self.prox, self.x.dtype, self.terms)
        self._curvature = (self._gram + torch.diag(self.l2))[None]

    def solve(self, index: Index, tile: Tile, old: Tensor | None, accuracy: Accuracy) -> Tensor:
        plan, self._targets = self._plan, tile.times(self.components)
        targets = self._targets - self.l1
        if old is None:
            codes = (targets @ self.on_device(plan.inverse_for_guesses)).clamp_(min=0)
        else:
            codes = old.clone()
        is_unfinished = coordinate_descent(self._curvature, targets, codes, accuracy)
        if accuracy.is_exact or plan.sweeps_stall:
            rows = torch.nonzero(is_unfinished | (not plan.is_well_conditioned))[:, 0]
            solve_exactly(self._curvature, targets, codes, rows)
        return codes

    def add(
        self, index: Index, tile: Tile, codes: Tensor, weigh: Weigh, less: Tensor | None
    ) -> Array:
        change = self.weighted(weigh, codes if less is None else codes - less)
        tile.add_transposed(change, self.total)
        self._code_gram += (codes if less is None else codes + less).T @ change
        values = torch.linalg.vecdot(codes, codes @ self._gram / 2 - self._targets)
        return to_host(values) + self.squares[index] / 2

    def statistics(self) -> Statistics:
        gram = (self._code_gram + self._code_gram.T) / 2
        return SharedGram(self.on_host(self.total), self.on_host(gram))

    def losses(self, index: Index, tile: Tile, codes: Tensor) -> Array:
        if isinstance(tile, DenseTile):
            residuals = tile.fitted(codes, self.components) - tile.entries
            return to_host(residuals.square_().sum(dim=1)) / 2
        values = torch.linalg.vecdot(codes, codes @ self._gram / 2 - tile.times(self.components))
        return np.maximum(to_host(values) + self.squares[index] / 2, 0)

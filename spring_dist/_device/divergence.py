"""Passes under the Kullback-Leibler divergence.

`_datafits/multiplicative.py` and `_datafits/newton.py` have the mathematics.
"""

from functools import cached_property

import torch
from torch import Tensor

from .._backends.heartbeat import beat
from .._datafits import CodeProblem, Statistics, Weigh, multiplicative, newton
from .._datafits.gradient_parts import FLOOR, for_codes
from .._kernels.coordinate_descent import Accuracy
from .._kernels.newton import BACKTRACKING, LARGEST_FACTOR, OVER_RELAXATION, Effort
from .._losses.beta import KullbackLeibler
from .._types import Array, Index
from .passes import DevicePass
from .solvers import coordinate_descent, solve_exactly
from .tiles import Tile
from .transfer import to_host

_LOSS = KullbackLeibler(1.0)
_STEP_ACCURACY = Accuracy(sweeps=200, slowdown=1e-5)
_MOST_BACKTRACKS = 50
_ROUNDING = 8  # Of a row's loss, in the last places of the sum of its fit.


class MultiplicativePass(DevicePass):
    def __init__(self, problem: CodeProblem) -> None:
        super().__init__(problem._replace(x=for_codes(problem.x)))
        self._sizes = self.components.sum(dim=0)
        self._is_empty = self._sizes < 2 * FLOOR**2 * self._sizes.max()
        self._floors = torch.where(self._is_empty, 0, FLOOR / self._sizes)
        self._code_sums = torch.zeros_like(self._sizes, dtype=torch.float64)

    @property
    def numbers_per_row(self) -> int:
        return self.x.shape[1] ** 2

    def solve(self, index: Index, tile: Tile, old: Tensor | None, accuracy: Accuracy) -> Tensor:
        rank = self.x.shape[1]
        codes = self.on_device(self.data.row_sums[index])[:, None] / (rank * self._sizes)
        is_mostly_cold = True
        if old is not None:
            is_cold = ~(old @ self._sizes > 0)
            codes = torch.where(is_cold[:, None], codes, old)
            is_mostly_cold = 2 * int(is_cold.sum()) > len(codes)
        if accuracy.is_exact:
            effort = multiplicative.exact_effort(is_mostly_cold, self.x.itemsize)
            return self.by_newton(tile, codes, effort)
        return self.improve(tile, codes, is_mostly_cold)

    def improve(self, tile: Tile, codes: Tensor, is_cold: bool) -> Tensor:
        return self._after_updates(tile, codes, multiplicative.rough_effort(is_cold).updates)

    def _after_updates(self, tile: Tile, codes: Tensor, count: int) -> Tensor:
        """As in `_kernels.newton`."""
        codes, last = self._floored(codes), codes.new_ones(1)
        for _ in range(count - 1):
            factors = self._multipliers(tile, codes, OVER_RELAXATION).mul_(last**0.5)
            codes = codes * (last := factors.clamp_(1 / LARGEST_FACTOR, LARGEST_FACTOR))
        if count:
            codes = codes * self._multipliers(tile, codes, 1.0).clamp_(min=1 / LARGEST_FACTOR)
        return codes

    def _floored(self, codes: Tensor) -> Tensor:
        least = torch.outer(codes @ self._sizes, self._floors)
        return torch.maximum(codes, least).masked_fill_(self._is_empty, 0)

    def _multipliers(self, tile: Tile, codes: Tensor, power: float) -> Tensor:
        """`_kernels.multiplicative.multiplier`, at the exponents of this loss."""
        negative, positive = tile.negative_part(codes, self.components), self._sizes + self.l1
        if self.terms.l1 < 0:  # Shrinkage pulls the codes up.
            negative, positive = negative - self.l1, self._sizes
        if not self.terms.l2:
            return (negative / positive).pow_(power)
        positive = positive + self.l2 * codes
        return (negative / positive) ** (power / (1 + self.l2 * codes / positive))

    def by_newton(self, tile: Tile, codes: Tensor, effort: Effort) -> Tensor:
        """Each pass tries a step for every row that has not ended. A row whose loss fell takes its
        next step from there, and any other shortens the last."""
        codes = self._after_updates(tile, codes, effort.updates)
        linear, ridge = self._sizes + self.l1, self.l2 + self._is_empty
        eps = torch.finfo(codes.dtype).eps
        rows, w = torch.arange(len(codes), device=codes.device), codes
        move, least = torch.zeros_like(w), torch.full_like(w[:, 0], torch.inf)
        steps = torch.zeros_like(rows)
        for _ in range(effort.steps + _MOST_BACKTRACKS):
            beat()
            trial = (w + move).clamp_(min=0)
            values, negative, hessians = tile.divergences(trial, self.components, True)
            assert hessians is not None
            values += torch.linalg.vecdot(trial, linear + ridge / 2 * trial)
            size = torch.linalg.vecdot(trial, negative)  # That is wᵀHw.
            is_taken = values <= least + _ROUNDING * eps * size
            hessians.diagonal(dim1=1, dim2=2).mul_(1 + w.shape[1] * eps).add_(ridge)
            slopes = linear + ridge * trial - negative
            new = _newton_move(hessians, slopes, trial, effort.least_kept)
            has_ended = -torch.linalg.vecdot(slopes, new) <= effort.negligible * size
            w = torch.where(is_taken[:, None], trial, w)
            move = torch.where(is_taken[:, None], new, BACKTRACKING * move)
            least, steps = torch.where(is_taken, values, least), steps + is_taken
            has_ended &= is_taken
            codes[rows] = torch.where(has_ended[:, None], (w + move).clamp_(min=0), w)
            goes_on = ~has_ended & (steps <= effort.steps) & least.isfinite()
            if not len(live := torch.nonzero(goes_on)[:, 0]):
                break
            rows, w, move, least, steps = (part[live] for part in (rows, w, move, least, steps))
            tile = tile.subset(live)
        return codes

    def add(
        self, index: Index, tile: Tile, codes: Tensor, weigh: Weigh, less: Tensor | None
    ) -> Array:
        tile.add_ratios(codes, self.components, weighted := self.weighted(weigh, codes), self.total)
        self._code_sums += weighted.sum(dim=0)
        return self.losses(index, tile, codes)

    def losses(self, index: Index, tile: Tile, codes: Tensor) -> Array:
        values = tile.divergences(codes, self.components).values
        return to_host(values.double() + codes @ self._sizes)

    def _gradient_parts(self) -> tuple[Array, Array]:
        return self.on_host(self.total), self.on_host(self._code_sums[None])

    def statistics(self) -> Statistics:
        return multiplicative.bound_at(self.x, *self._gradient_parts(), _LOSS)


def _newton_move(hessians: Tensor, slopes: Tensor, w: Tensor, least_kept: float) -> Tensor:
    """To the minimum of the quadratic, among codes that keep that share of `w`."""
    spare = (1 - least_kept) * w
    targets, goal = (hessians @ spare[..., None])[..., 0] - slopes, spare.clone()
    is_unfinished = coordinate_descent(hessians, targets, goal, _STEP_ACCURACY)
    solve_exactly(hessians, targets, goal, torch.nonzero(is_unfinished)[:, 0])
    return goal - spare


class NewtonPass(MultiplicativePass):
    @cached_property
    def _grams(self) -> Tensor:
        n_columns, rank = self.x.shape
        return self.total.new_zeros(n_columns, rank * (rank + 1) // 2)

    def improve(self, tile: Tile, codes: Tensor, is_cold: bool) -> Tensor:
        return self.by_newton(tile, codes, newton.rough_effort(is_cold))

    def add(
        self, index: Index, tile: Tile, codes: Tensor, weigh: Weigh, less: Tensor | None
    ) -> Array:
        rows, columns = torch.tril_indices(*2 * codes.shape[1:], device=codes.device)
        outers = self.weighted(weigh, codes)[:, rows] * codes[:, columns]
        tile.add_ratios(codes, self.components, outers, self._grams, as_curvatures=True)
        return super().add(index, tile, codes, weigh, less)

    def statistics(self) -> Statistics:
        return newton.model_at(self.x, self.on_host(self._grams), *self._gradient_parts(), _LOSS)

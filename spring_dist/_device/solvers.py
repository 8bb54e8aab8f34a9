"""`min ½ xᵀGx − tᵀx` over x ≥ 0, for all the rows of a matrix at once.

These are the methods of `_kernels/coordinate_descent.py` and `_kernels/active_set.py`. The rows
share the one matrix in `grams`, or have one each. An ℓ1 or ℓ2 penalty is a part of t or of G.
"""

from functools import cache
from importlib.util import find_spec

import numpy as np
import torch
from torch import Tensor

from .._backends.heartbeat import beat
from .._kernels.coordinate_descent import SWEEPS_BEFORE_MOMENTUM, Accuracy, sweep_orders
from .transfer import to_device

_ROUNDING = 1e-14
_GRAM_BYTES = 1 << 28  # Of the matrices that the active set factors at once.


@cache
def has_kernels(device: torch.device) -> bool:
    """PyTorch for CUDA brings Triton on Linux."""
    return device.type == "cuda" and find_spec("triton") is not None


@cache
def _orders(rank: int, device: torch.device) -> Tensor:
    return to_device(sweep_orders(rank).astype(np.int32), device)


def coordinate_descent(grams: Tensor, targets: Tensor, x: Tensor, accuracy: Accuracy) -> Tensor:
    """Improve `x`, which is contiguous, in place. Returns whether each row ran out of sweeps."""
    negligible = max(accuracy.negligible, (2 * torch.finfo(x.dtype).eps) ** 2)
    accuracy = accuracy._replace(negligible=negligible)
    if not has_kernels(x.device):
        return _descend(grams, targets, x, accuracy)
    from . import kernels

    return kernels.coordinate_descent(grams, targets, x, _orders(x.shape[1], x.device), accuracy)


def _descend(grams: Tensor, targets: Tensor, x: Tensor, accuracy: Accuracy) -> Tensor:
    orders, curvature = sweep_orders(x.shape[1]).tolist(), grams.diagonal(dim1=1, dim2=2)
    inverse, point = torch.where(curvature > 0, 1 / curvature, 0), x.clone()
    since_restart, goes_on = x.new_zeros(len(x)), x.new_ones(len(x), dtype=torch.bool)
    for sweep in range(accuracy.sweeps):
        new = point.clone()
        for k in orders[sweep % len(orders)]:
            slope = torch.linalg.vecdot(grams[:, k], new) - targets[:, k]
            free = (new[:, k] - slope * inverse[:, k]).clamp_(min=0)
            new[:, k] = free * ((curvature[:, k] > 0) | (slope <= 0))
        pull = (new - point) * curvature
        move, size = torch.linalg.vecdot(pull, new - point), (new * curvature * new).sum(dim=1)
        if not sweep:
            small = accuracy.slowdown * move
        has_momentum = (torch.linalg.vecdot(pull, new - x) >= 0) & (sweep >= SWEEPS_BEFORE_MOMENTUM)
        since_restart = (since_restart + 1) * has_momentum
        point = new + (new - x) * (since_restart / (since_restart + 3))[:, None]
        x[:] = torch.where(goes_on[:, None], new, x)
        goes_on &= move > torch.maximum(small, accuracy.negligible * size)
        if not goes_on.any():
            break
    return goes_on


def solve_exactly(grams: Tensor, targets: Tensor, x: Tensor, rows: Tensor) -> None:
    """Finish those rows of `x` by the active set, in float64."""
    for some in rows.split(max(1, _GRAM_BYTES // (8 * x.shape[1] ** 2))):
        own = grams[some] if len(grams) > 1 else grams.expand(len(some), -1, -1)
        x[some] = _active_set(own.double(), targets[some].double(), x[some].double()).to(x.dtype)


def _active_set(grams: Tensor, targets: Tensor, x: Tensor) -> Tensor:
    """The free coordinates take a Newton step, as far as the first bound. After a whole step, the
    held coordinate that pulls hardest is freed. A row that has none has ended, and drops out."""
    roots = grams.diagonal(dim1=1, dim2=2).sqrt()
    scales = torch.where(roots > 0, 1 / roots, 0)
    grams, targets = grams * scales[:, :, None] * scales[:, None], targets * scales
    solved, w, rows = x.clone(), x * roots, torch.arange(len(x), device=x.device)
    small = _ROUNDING * (targets.abs() + w).sum(dim=1)
    is_at_minimum = torch.zeros_like(rows, dtype=torch.bool)
    for _ in range(10 * x.shape[1] + 10):
        beat()
        slopes, is_free = (grams @ w[..., None])[..., 0] - targets, w > 0
        pull, hardest = torch.where(is_free, 0, -slopes).max(dim=1)
        is_free.scatter_add_(1, hardest[:, None], (is_at_minimum & (pull > small))[:, None])
        if not len(live := torch.nonzero(~is_at_minimum | (pull > small))[:, 0]):
            break
        state = grams, targets, w, rows, small, slopes, is_free
        grams, targets, w, rows, small, slopes, is_free = (part[live] for part in state)
        step = _newton_step(grams, slopes, is_free)
        reach = torch.where(step < 0, w / -step, torch.inf)
        length = reach.amin(dim=1, keepdim=True).clamp_(max=1)
        w = torch.where(reach <= length, 0, (w + length * step).clamp_(min=0))
        is_at_minimum = (length[:, 0] == 1) | (length[:, 0] == 0)
        small = torch.where(length[:, 0] == 0, torch.inf, small)  # Its pull was rounding.
        solved[rows] = torch.where(roots[rows] > 0, w * scales[rows], x[rows])
    return solved


def _newton_step(grams: Tensor, slopes: Tensor, is_free: Tensor) -> Tensor:
    """A held coordinate gets the row and the column of the identity."""
    system = grams * (is_free[:, :, None] & is_free[:, None])
    system.diagonal(dim1=1, dim2=2).fill_(1 + _ROUNDING * slopes.shape[1])
    factor, failures = torch.linalg.cholesky_ex(system)
    half = torch.linalg.solve_triangular(factor, (-slopes * is_free)[..., None], upper=False)
    step = torch.linalg.solve_triangular(factor.mT, half, upper=True)[..., 0]
    return torch.where(failures[:, None] == 0, step, 0)

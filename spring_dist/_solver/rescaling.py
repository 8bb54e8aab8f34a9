"""Trading scale between each component and its codes, where both have penalties.

The product, and so the loss, stays as it is. Alternating steps would take many epochs to do this.
"""

import numpy as np

from .._backends.shards import Shards
from .._problems.codes import code_sizes
from .._problems.factorization import CODES, Factorization
from .._problems.matrix_shard import MatrixShard
from .._rows.spilled import stretches
from .._subproblems.penalties import separable
from .._types import Array

_SCALES = np.geomspace(1e-3, 1e3, 601)[:, None]
_LEAST_GAIN = 0.005  # Of the objective. It must be worth a restart of momentum.


def scales_for_penalties(
    shards: Shards, problem: Factorization, x: Array, objective: float
) -> Array | None:
    """The factor for each component that lowers the penalties most, if that gains enough."""
    on_codes, on_components = separable(problem.code_prox), separable(problem.component_prox)
    if on_codes is None or on_components is None or problem.past is not None:
        return None
    for l1, l2, lower, upper in (on_codes, on_components):
        if l1 < 0 or not (l1 or l2) or lower not in (0, -np.inf) or upper not in (0, np.inf):
            return None
    codes = shards.sum(code_sizes, x.shape[1])
    components = np.abs(x).sum(0, np.float64), np.square(x).sum(0, np.float64)

    def penalties(scale: Array) -> Array:
        absolute = on_codes.l1 * codes[0] / scale + on_components.l1 * components[0] * scale
        squared = on_codes.l2 * codes[1] / scale**2 + on_components.l2 * components[1] * scale**2
        return absolute + squared / 2

    is_alive = (codes[0] > 0) & (components[0] > 0)
    scales = np.where(is_alive, _SCALES[penalties(_SCALES).argmin(axis=0), 0], 1).astype(x.dtype)
    gain = (penalties(np.ones(1)) - penalties(scales)).sum()
    return scales if gain > _LEAST_GAIN * objective else None


def rescale_codes(shard: MatrixShard, scales: Array) -> None:
    if CODES in shard.local:
        for span in stretches(shard.local[CODES]):
            shard.local[CODES][span] /= scales
    for name in shard.local.keys() & shard.blocks_without_rows():
        shard.local[name] *= scales

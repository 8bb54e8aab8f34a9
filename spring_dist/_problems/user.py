"""A user's own problem: their loss and partial gradients, on batches of their rows."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from .._rows.rows import Samples
from .._types import Array, Key, Point, public
from ..prox import Prox
from .terms import Shard, SmoothTerms, operator_norm

Function = Callable[[Mapping[str, Array], Any], Any]
"""A function of the blocks and a batch of rows. Per-row blocks are cut to the same batch."""


@public
@dataclass(frozen=True, eq=False)
class Block:
    """One named variable of a problem for `minimize`.

    Parameters
    ----------
    start : array
        The first value, which sets the block's shape. float32 stays float32, and all else becomes
        float64. It is first projected onto the block's constraint.
    gradient : function of (blocks, rows)
        The gradient, in this block, of the loss summed over `rows`. It has the shape that the block
        has in `blocks`.
    prox : prox.Prox, optional
        The block's penalty or constraint.
    per_row : bool, default False
        Whether the block has one row for each sample. It then stays on the workers, and your
        functions get only its rows that go with `rows`. Its penalty must be a sum over the rows.
    lipschitz : float or function of (blocks, rows), optional
        The Lipschitz constant of `gradient`, which is its largest curvature. A number is for all
        the data, and a function gives it for `rows`. Without it, the step is found by backtracking,
        or with `step="lipschitz"` by power iterations.
    method, batch_size : optional
        This block's own gradient estimator and mini-batch, in place of those given to `minimize`.
    """

    start: ArrayLike
    gradient: Function
    prox: Prox | None = None
    _: KW_ONLY
    per_row: bool = False
    lipschitz: float | Function | None = None
    method: str | None = None
    batch_size: int | float | None = None


class Table(Samples):
    """Arrays with the same rows, which a user's functions get in the form that they were given."""

    def __init__(self, parts: tuple[Any, ...], is_tuple: bool) -> None:
        self.parts, self.is_tuple = parts, is_tuple
        self.shape = parts[0].shape[:1]

    def take(self, rows: Array | slice | None) -> "Table":
        return self if rows is None else Table(tuple(p[rows] for p in self.parts), self.is_tuple)

    def given(self) -> Any:
        parts = tuple(map(_read_only, self.parts))
        return parts if self.is_tuple else parts[0]


@dataclass(frozen=True)
class UserProblem:
    loss: Function
    blocks: Mapping[str, Block]
    n_rows: int

    derives_local_blocks: ClassVar[bool] = False

    def call(self, function: Function, shard: "UserShard", point: Point, rows: Array | None) -> Any:
        values = {
            name: _read_only(x[rows] if self.blocks[name].per_row and rows is not None else x)
            for name, x in point.items()
        }
        return function(values, shard.data.take(rows).given())


@dataclass
class UserShard(Shard):
    data: Table
    problem: UserProblem

    def restricted(self, rows: Array) -> "UserShard":
        local = {name: x[rows] for name, x in self.local.items()}
        batch = UserShard(self.index, 0, self.data.take(rows), self.problem, local=local)
        batch.terms = {name: UserTerms(batch, name, None) for name in local}
        return batch


class UserTerms(SmoothTerms):
    """Users give sums over batches, so SAGA's terms are groups of rows."""

    shard: UserShard

    def __init__(self, shard: UserShard, name: str, n_groups: int | None) -> None:
        super().__init__(shard, name)
        self._problem = shard.problem
        self._block = self._problem.blocks[name]
        self.n_groups = n_groups

    def sum(self, point: Point, chosen: Array | None) -> Array:
        x = point[self.name]
        gradient = self._problem.call(self._block.gradient, self.shard, point, chosen)
        if np.shape(gradient) != x.shape:
            raise ValueError(
                f"the gradient of block {self.name!r} has shape {np.shape(gradient)}, "
                f"but the block {'on these rows ' * self._block.per_row}has shape {x.shape}"
            )
        return np.array(gradient, x.dtype)

    def loss(self, point: Point, chosen: Array | None) -> float:
        loss = self._problem.call(self._problem.loss, self.shard, point, chosen)
        if np.ndim(loss) != 0 or loss is None:
            raise ValueError(
                f"the loss must return one number, the sum over the rows, not {loss!r}"
            )
        return float(loss)

    def curvature(self, point: Point, chosen: Array | None, key: Key) -> Array:
        given = self._block.lipschitz
        if callable(given):
            lipschitz = float(self._problem.call(given, self.shard, point, chosen))
        elif given is None:
            lipschitz = self._by_differences(point, chosen, key)
        else:
            n_chosen = self.shard.n_rows if chosen is None else len(chosen)
            lipschitz = given * (1 if self._block.per_row else n_chosen / self._problem.n_rows)
        return np.array([[lipschitz]])

    def _by_differences(self, point: Point, chosen: Array | None, key: Key) -> float:
        x, gradient = point[self.name], self.sum(point, chosen)
        # Longer than the usual √ε, since a large gradient drowns a small difference.
        reach = float(np.finfo(x.dtype).eps) ** (1 / 3) * (float(np.linalg.norm(x)) or 1.0)

        def hessian_times(vector: Array) -> Array:
            return (self.sum(point | {self.name: x + reach * vector}, chosen) - gradient) / reach

        return operator_norm(hessian_times, x, key)


def _read_only(array: Any) -> Any:
    """A function that wrote to its arguments would spoil the fit, on some backends only."""
    if not isinstance(array, np.ndarray):
        return array
    view = array.view()
    view.flags.writeable = False
    return view

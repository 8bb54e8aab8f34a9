"""`½‖A − W Xᵀ‖² + R(W) + J(X)` for the fast method. `X = Hᵀ`, as in the paper.

With `B = AᵀW` and `C = WᵀW` the gradient in X is `X C − B`. The terms that the estimators see are
these *statistics*, stacked as `[B; C]`. A row's share of them follows from its code, so the codes
are the SAGA table.
"""

import math
import operator
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._backends.team import Spread, in_turn
from .._kernels.leaps import growth, moved_within, note_losses, steady_move, stride
from .._kernels.sharing import shared
from .._kernels.sweeps import Accuracy
from .._rows.rows import Rows, rows_at
from .._rows.spilled import Spilled, mapped, stretches
from .._types import Array, Index, Point
from ..prox import Prox
from .descents import descent_for, improved, is_scale_blind
from .memory import Memory
from .penalties import is_cone, separable, unpinned
from .pieces import LIGHT_PIECE_ENTRIES, pieces, product
from .quadratics import Descent, conditioning, rough_inverse
from .terms import Shard, Terms

CODES, COMPONENTS = "W", "X"

_CODE_ACCURACY = Accuracy(sweeps=12, slowdown=0.02)
_COLD_ACCURACY = Accuracy(11, 0.003, 1e-7)  # Rougher codes would bias a growing sample.
_STEP_ACCURACY = Accuracy(sweeps=6, slowdown=0.04)  # Its start is never more than a round old.
FOLLOW_THROUGH = 0.6  # Well below 1, so that what a step solves exactly soon stops swinging.
_REMIXING_RIDGE = 1e-4  # Of the diagonal.
_LARGEST_SINGLE_INFLATION = 2e3  # Beyond it, the rounding of float32 products spoils the codes.


Improved = tuple[Array, Array | None]
"""A tile's new codes, and what is added to each row's half squared norm."""


def final_accuracy(dtype: np.dtype[Any]) -> Accuracy:
    return Accuracy(100, 0.0, 1e-8 if dtype == np.float32 else 1e-15, is_exact=True)


def halved(vector: Array) -> Array:
    return mapped(lambda part: part / 2, vector)


class Visit(NamedTuple):
    """What a pass over some rows does beside solving their codes."""

    subtracts: bool = False
    """Return the change from the stored codes' statistics, not the statistics themselves."""
    stores: bool = True
    accuracy: Accuracy = _CODE_ACCURACY
    wants_statistics: bool = True
    deadline: float = math.inf
    """On `time.monotonic`. After it, codes are no longer made exact."""

    @property
    def accuracy_now(self) -> Accuracy:
        return self.accuracy if time.monotonic() < self.deadline else _CODE_ACCURACY


@dataclass(frozen=True)
class Factorization:
    """Both halves of the problem: the worker's is `terms`, and the rest is the coordinator's."""

    code_prox: Prox
    component_prox: Prox
    is_nonnegative: bool
    past: Array | None = field(default=None, kw_only=True, compare=False)
    """The statistics of rows that are gone, which go on pulling at the components."""

    derives_local_blocks: ClassVar[bool] = True
    is_least_squares = True  # Every entry counts, and by its square.
    sampler = "saga"  # What method="auto" means for tall data.
    has_dense_table = False
    is_majorised = True  # The statistics give the loss at other components, or a bound on it.

    @property
    def follow_through(self) -> float:
        """See `BlockUpdate`. A step that may overshoot, or that picks a support, bears none."""
        is_plain = self.is_majorised and separable(unpinned(self.component_prox)[1]) is not None
        return FOLLOW_THROUGH if is_plain else 0.0

    @property
    def bears_warm_up(self) -> bool:
        """That solves each code anew. If they fall short, the components' lengths run away."""
        return is_scale_blind(self.code_prox)

    def entries_per_column(self, rank: int) -> int:
        """What a batch must hold for a step to be sound."""
        return 10

    def terms(self, shard: "MatrixShard") -> "CodeTerms":
        return CodeTerms(shard, COMPONENTS)

    def code_penalty(self, x: Array) -> Prox:
        """R, which may depend on the components."""
        return self.code_prox

    def component_penalty(self, code_squares: Array) -> Prox:
        """J, which may depend on each code column's squared norm."""
        return self.component_prox

    def penalties(self, x: Array, code_squares: Array, code_penalty: float) -> float:
        """R + J, given the value of `code_prox` summed over the shards."""
        return code_penalty + self.component_penalty(code_squares).value(x)

    def code_squares(self, x: Array, statistics: Array) -> Array:
        return np.diagonal(statistics[len(x) :])

    def gradient(self, x: Array, statistics: Array, spread: Spread = in_turn) -> Array:
        gradient = product(x, statistics[len(x) :], spread)
        gradient -= statistics[: len(x)]
        return gradient

    def lipschitz(self, x: Array, statistics: Array) -> float:
        return float(np.linalg.norm(statistics[len(x) :], 2))

    def explained(self, x: Array, statistics: Array, spread: Spread = in_turn) -> float:
        """`½‖A‖²` less the loss at the codes that gave these statistics."""
        half_gram = statistics[len(x) :].astype(np.float64) / 2

        def of(piece: slice) -> float:
            fitted = np.einsum("jk,jk->j", x[piece], statistics[piece]).sum(dtype=np.float64)
            return float(fitted - np.vdot(half_gram, x[piece].T @ x[piece]))

        return sum(spread(of, pieces(x, True, LIGHT_PIECE_ENTRIES)))

    def resting(self, x: Array, moments: Array) -> Array:
        """Statistics whose minimum is `x`, of rows whose `[1, codes]` have this Gram matrix."""
        return np.vstack([x @ moments[1:, 1:], moments[1:, 1:]], dtype=x.dtype)

    def tilted(self, x: Array, statistics: Array, gradient: Array) -> Array:
        """Statistics of the same curvature that have this gradient at `x`."""
        new = statistics.copy()
        new[: len(x), : x.shape[1]] += self.gradient(x, statistics) - gradient
        return new

    def with_past(self, statistics: Array) -> Array:
        return statistics if self.past is None else statistics + self.past

    def extrapolated(self, x: Array, previous: Array, inertia: float) -> Array:
        return stride(x, previous, self._drift(x, previous), inertia)

    def remixing(self, x: Array, previous: Array, spread: Spread) -> Array:
        """The part of the last move that lay in the span of `x`.

        The codes can undo such a move, and only the constraints resist it.
        """
        halves = (
            lambda: rough_inverse(x.T @ x, _REMIXING_RIDGE),
            lambda: x.T @ steady_move(x, previous),
        )
        is_long = x.size > LIGHT_PIECE_ENTRIES
        inverted, along = (spread if is_long else in_turn)(operator.call, halves)
        return product(x, (inverted @ along).astype(x.dtype), spread)

    def remixed(self, ahead: Array, x: Array, remixing: Array, inertia: float) -> Array:
        new = moved_within(x, ahead, remixing, inertia)
        return new if self.is_least_squares else np.maximum(new, ahead / 2)

    def _drift(self, x: Array, previous: Array) -> Array:
        """The factor by which each component has grown, where the objective is blind to that.

        Inertia must leave it out. Nothing would brake it, until a component shot through zero.
        """
        return growth(x, previous) if self._is_scale_free else np.ones(x.shape[1], x.dtype)

    @cached_property
    def _is_scale_free(self) -> bool:
        return all(map(is_cone, (self.code_prox, unpinned(self.component_prox)[1])))

    def step(self, x: Array, estimate: Array, metric: Array, gamma: float, spread: Spread) -> Array:
        """`argmin ⟨g, X′ − X⟩ + ‖X′ − X‖²_C / 2γ + J(X′)`, with g from `estimate` and C from
        `metric`."""
        gram = metric[len(x) :] / gamma
        n_fixed, penalty = unpinned(self.component_penalty(self.code_squares(x, metric)))
        if n_fixed == x.shape[1]:
            return x
        descent = descent_for(gram[n_fixed:, n_fixed:], penalty, x.dtype)
        descent.prepare()
        correction = None
        if n_fixed or estimate is not metric or gamma != 1:
            gram[:n_fixed] = 0
            correction = (gram - estimate[len(x) :])[:, n_fixed:]
        new = np.empty((len(x), x.shape[1] - n_fixed), x.dtype)

        def improve(piece: slice) -> None:
            targets = estimate[piece, n_fixed:]
            if correction is not None:
                targets = targets + x[piece] @ correction
            new[piece] = x[piece, n_fixed:]
            descent.descend(targets, new[piece], _STEP_ACCURACY)

        spread(improve, pieces(x, descent.splits_by_rows))
        return np.hstack([x[:, :n_fixed], new]) if n_fixed else new

    def feasible(self, x: Array) -> Array:
        """`x` within its constraint, for a point that no step gave. A fit may end there."""
        return self.component_prox(x, 0.0).astype(x.dtype, order="C")

    def regauged(self, x: Array, statistics: Array) -> Array:
        """Components for the same objective, on the scale that the next codes should meet."""
        return x

    def slope(self, residual: Array) -> Array:
        """The derivative of the loss in each entry of `W Xᵀ − A`."""
        return residual

    def row_losses(self, residual: Array) -> Array:
        return np.vecdot(residual, residual) / 2


@dataclass
class MatrixShard(Shard):
    data: Rows
    problem: Factorization = field(init=False)
    squares: Array = field(default_factory=lambda: np.empty(0))
    """Each row's squared norm."""
    has_nan: bool = False
    row_weights: Array | None = None
    entry_weights: Rows | None = None
    room: float = math.inf
    """The bytes of memory for arrays with a row for each sample. Past it they go to disk."""
    raw: Rows | None = None
    """The rows with all their columns, where `data` has only some."""
    lanes: dict[int, "MatrixShard"] = field(default_factory=dict)
    """The same rows, for each of several fits that run side by side."""
    whole: "MatrixShard | None" = None
    """A copy of all the rows, for fits that run here alone."""
    spare_table: Array | None = None
    """What `new_table` gives next, if it suits."""

    def twin(self) -> "MatrixShard":
        """A shard of the same rows, for a fit of its own."""
        return replace(
            self,
            terms={},
            local={},
            memory=Memory(),
            updates={},
            lanes={},
            whole=None,
            spare_table=None,
        )

    def empty(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
        """On disk past the budget. That of the codes is for the guard's copy too."""
        room = self.data.original.vector_room if len(shape) == 1 else self.room / 2
        return (np if math.prod(shape) * dtype.itemsize <= room else Spilled).empty(shape, dtype)

    def new_table(self, x: Array) -> Array:
        """Room for the codes of these components."""
        shape = self.n_rows, x.shape[1]
        fits = 2 * math.prod(shape) * x.itemsize <= self.room
        spare, self.spare_table = self.spare_table, None
        if fits and spare is not None and (spare.shape, spare.dtype) == (shape, x.dtype):
            return spare
        return self.empty(shape, x.dtype)

    def weighted(self, index: Index, rows: Array) -> Array:
        """`rows`, one for each of `index`, times their weights."""
        if self.row_weights is None:
            return rows
        return (rows.T * self.row_weights[index].astype(rows.dtype)).T

    def total(self, values: Array) -> float:
        """The weighted sum of a number for each row."""
        return float(sum(self.weighted(span, values[span]).sum() for span in stretches(values)))

    @property
    def losses(self) -> Array:
        if self.memory.losses is None:
            self.memory.losses = self.data.vector()
            self.memory.losses[:] = np.inf
        return self.memory.losses


class CodeTerms(Terms):
    """Each row's statistics, at its code as solved anew from the stored one."""

    shard: MatrixShard

    @property
    def has_codes(self) -> bool:
        return CODES in self.shard.local

    def sum(self, point: Point, chosen: Array | None) -> Array:
        return self.visit(point[COMPONENTS], chosen, Visit())

    def tabulate(self, point: Point) -> Array:
        return self.sum(point, None)

    def exchange(self, point: Point, chosen: Array | None) -> Array:
        return self.visit(point[COMPONENTS], chosen, Visit(subtracts=True))

    def move_anchor(self, point: Point) -> None:
        super().move_anchor({COMPONENTS: point[COMPONENTS]})

    def since_restart(self, point: Point, chosen: Array | None) -> tuple[Array, int]:
        return self.visit(point[COMPONENTS], chosen, Visit(subtracts=True, stores=False)), 1

    def since_anchor(self, point: Point, chosen: Array | None) -> Array:
        anchor = self.anchored({COMPONENTS: point[COMPONENTS]})
        return self.since_restart(point, chosen)[0] - self.since_restart(anchor, chosen)[0]

    def visit(self, x: Array, chosen: Array | None, how: Visit) -> Array:
        """Solve the chosen rows' codes, note their losses, and return their statistics."""
        shard = self.shard
        stored = table = shard.local.get(CODES)
        # A table is begun only by a full pass, so that it never has holes.
        if chosen is None and how.stores and (stored is None or stored.dtype != x.dtype):
            table = shard.new_table(x)
        if stored is None and chosen is not None and how.accuracy == _CODE_ACCURACY:
            how = how._replace(accuracy=_COLD_ACCURACY)
        with np.errstate(all="ignore"):  # Divergence is the guard's business.
            solve = self.settle if how.accuracy.is_exact else self.solve
            statistics = solve(x, chosen, how, stored, table if how.stores else None)
        if table is not None:
            shard.local[CODES] = table
        return statistics.astype(x.dtype, copy=False)

    def settle(
        self, x: Array, chosen: Array | None, how: Visit, stored: Array | None, table: Array | None
    ) -> Array:
        """`solve`, where the codes are to be exact."""
        if x.dtype == np.float32 and conditioning(x.T @ x)[1] > _LARGEST_SINGLE_INFLATION:
            x = x.astype(np.float64)
        return self.solve(x, chosen, how, stored, table)

    def solve(
        self, x: Array, chosen: Array | None, how: Visit, stored: Array | None, table: Array | None
    ) -> Array:
        """`visit`, from the codes in `stored` to `table`."""

        def improve(descent: Descent, index: Index, targets: Array, old: Array | None) -> Improved:
            return improved(descent, targets, old, how.accuracy_now), None

        return self.solve_by(improve, x, chosen, how, stored, table)

    def solve_by(
        self,
        improve: Callable[[Descent, Index, Array, Array | None], Improved],
        x: Array,
        chosen: Array | None,
        how: Visit,
        stored: Array | None,
        table: Array | None,
    ) -> Array:
        shard, rank = self.shard, x.shape[1]

        def prepare() -> tuple[Array, Descent]:
            descent = descent_for(gram := x.T @ x, shard.problem.code_penalty(x), x.dtype)
            descent.prepare(how.accuracy if stored is None else None)
            return gram, descent

        products, code_gram, prepared = shard.data.products(x), np.zeros((rank, rank)), None
        for index, tile in shard.data.fleeting_tiles(chosen):
            # Asked for early and used late, so that one thread prepares while another multiplies.
            prepared = prepared or shared(prepare, shard.problem, x)
            targets = products.right(tile)
            gram, descent = prepared.get()
            old = None if stored is None else rows_at(stored, index).astype(x.dtype, copy=False)
            new, added = improve(descent, index, targets, old)
            if how.wants_statistics:
                change = shard.weighted(index, new - old if how.subtracts else new)
                products.add(tile, change)
                code_gram += (new + old if how.subtracts else new).T @ change
                self.note(index, new, new @ gram, targets, added)
            if table is not None:
                table[index] = new
        statistics = products.total(with_room=True)
        statistics[len(x) :] = (code_gram + code_gram.T) / 2
        return statistics

    def note(
        self, index: Index, codes: Array, curved: Array, targets: Array, added: Array | None = None
    ) -> None:
        """Keep each row's loss as of its last visit. Their sum follows a fit at no cost."""
        shard, losses = self.shard, self.shard.losses
        if isinstance(losses, Spilled) or isinstance(shard.squares, Spilled):
            own = np.empty(len(codes))
            note_losses(codes, curved, targets, slice(None), shard.squares[index], own)
            losses[index] = own
        else:
            note_losses(codes, curved, targets, index, shard.squares, losses)
        if added is not None:
            losses[index] += added
        if shard.row_weights is not None:
            losses[index] *= shard.row_weights[index]

    def ceiling(self) -> float:
        """The loss of explaining nothing, or NaN if it has none."""
        return self.shard.total(self.shard.squares) / 2

    def offset(self) -> float:
        """What `Factorization.explained` is taken from, to give the loss."""
        offsets = self.shard.memory.offsets
        return (
            self.shard.total(self.shard.squares) / 2
            if offsets is None
            else self.shard.total(offsets)
        )

    def losses(self, x: Array) -> Array:
        """Each row's loss at the stored codes, by a pass of its own, free of cancellation."""
        return halved(self.shard.data.residuals(x, self.shard.local[CODES]))

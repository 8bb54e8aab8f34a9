"""A factorization's shard: its rows, their weights, and room for a number or a code for each."""

import math
from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._datafits import CodeProblem, Pass, Weigh
from .._io.batches import BatchRows
from .._rows.observed import Holdout, Observed
from .._rows.rows import Rows
from .._rows.spilled import Spilled, stretches
from .._types import Array, Index
from .factorization import CODES, Factorization, own_block
from .terms import Shard


@dataclass
class MatrixShard(Shard):
    data: Rows
    problem: Factorization = field(init=False)
    squares: Array = field(default_factory=lambda: np.empty(0))
    """Each row's squared norm."""
    has_nan: bool = False
    row_weights: Array | None = None
    entry_weights: Rows | None = None
    absent_weight: float = 0.0
    batches: list[BatchRows] = field(default_factory=list)
    source_rows: Array | None = None
    """Each row's place in the source, where the rows have been sorted by batch."""
    room: float = math.inf
    """The bytes of memory for arrays with a row for each sample. Past it they go to disk."""
    room_for_rows: float = math.inf
    raw: Rows | None = None
    """The rows before preprocessing, where they are still needed."""
    magnitude: float = 0.0
    """The sum of `DataFit.magnitudes` over the rows."""
    before_resampling: tuple[Rows, Array, Array | None] | None = None
    """The data, squares and row weights, while one start of a consensus sees others."""
    before_narrowing: tuple[Rows, Array] | None = None
    """The data and squares, while a start is fitted to some of the columns."""
    whole: "MatrixShard | None" = None
    """A copy of all the rows, for fits that run here alone."""
    spare_table: Array | None = None
    """What `new_table` gives next, if it suits."""

    def twin(self) -> "MatrixShard":
        """A shard of the same rows, for a fit of its own."""
        return replace(self, terms={}, local={}, memory=defaultdict(dict), spare_table=None)

    def code_problem(self, x: Array) -> CodeProblem:
        problem = self.problem
        return CodeProblem(self.data, self.squares, x, problem.code_penalty(x), problem.prior)

    def begin(self, problem: CodeProblem, is_exact: bool) -> Pass:
        return self.problem.datafit.begin(problem, is_exact)

    def in_source(self, rows: Any) -> Any:
        """The numbers by which the user knows those of its rows."""
        return self.start + rows if self.source_rows is None else self.source_rows[rows]

    def blocks_without_rows(self) -> list[str]:
        return [own_block(batch.number) for batch in self.batches]

    def row_losses(self, x: Array) -> Array:
        """At the stored codes."""
        return self.problem.datafit.row_losses(self.code_problem(x), self.local[CODES])

    def code_sizes(self) -> Array:
        codes = self.local[CODES]
        sizes = np.zeros((2, codes.shape[1]))
        for span in stretches(codes):
            weighted = self.weighted(span, absolute := np.abs(codes[span]))
            sizes += weighted.sum(0, np.float64), (weighted * absolute).sum(0, np.float64)
        return sizes

    def empty(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
        """On disk past the budget. That of the codes must hold the safeguard's copy too."""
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
        return self.weigher(index)(rows)

    def weigher(self, index: Index) -> Weigh:
        return Weigh(None if self.row_weights is None else self.row_weights[index])

    def total(self, values: Array) -> float:
        """The weighted sum of a number for each row."""
        return float(sum(self.weighted(span, values[span]).sum() for span in stretches(values)))

    @property
    def losses(self) -> Array:
        """Each row's weighted loss at its last visit, or infinity before its first."""
        if "losses" not in (by_row := self.memory["by row"]):
            by_row["losses"] = self.data.vector()
            by_row["losses"][:] = np.inf
        return by_row["losses"]


def observe(shard: MatrixShard, absent_is_missing: bool, holdout: Holdout | None = None) -> Array:
    """Make the shard's view the entries that count, and return their number in each column."""
    kinds = shard.has_nan, absent_is_missing
    weights = shard.entry_weights, shard.absent_weight
    shard.data = Observed(shard.data.original, *kinds, holdout, *weights)
    shard.squares, _ = shard.data.scan()
    return shard.data.counts[1]

"""Random starts that first rehearse on a small likeness of the data.

A fit from noise spends most of its passes on telling its components apart. That takes only the
leading singular vectors, and of those only a sample of the rows and columns.
"""

from typing import NamedTuple

import numpy as np

from .._problems.refitting import best_fit, refitted, thinning
from .._types import Array
from .placement import Placed
from .spectrum import Effort, Spectrum, left_factor, sample_rows, spectrum

_POOL = 4  # Times as many rows as a start uses are there to draw from.


class Rehearsal(NamedTuple):
    rounds: int
    kept: int
    """The rows and the columns that a start uses, for each component."""
    whole_passes: int | None = None


FOR_THE_BEST = Rehearsal(20, 50)
# Starts would all agree on a rough sketch's errors. With more rounds, more agree on the noise.
FOR_A_VOTE = Rehearsal(10, 400, whole_passes=8)


class Sketch(NamedTuple):
    """Some rows of the data, once evened, are nearly `left @ found.vectors.T`."""

    left: Array
    found: Spectrum
    seed: int
    rehearsal: Rehearsal

    @classmethod
    def of(cls, placed: Placed, rank: int, seed: int, effort: Effort, how: Rehearsal) -> "Sketch":
        if how.whole_passes:
            effort = effort._replace(passes=how.whole_passes, is_whole=True)
        found = spectrum(placed, rank, seed, effort)
        rows = sample_rows(placed, _POOL * how.kept * rank, np.random.default_rng([seed, 7]))
        return cls(left_factor(placed, found, rows)[0], found, seed, how)

    def rehearsed(self, rank: int, seed: int) -> Array:
        rng, count = np.random.default_rng([seed, 2]), self.rehearsal.kept * rank
        left = thinning(self.left, count, rng)(self.left)
        vectors = self.found.vectors
        right = thinning(vectors * self.found.values.astype(left.dtype), count, rng)(vectors)
        first = np.abs(rng.standard_normal((len(right), rank), np.float32)).astype(right.dtype)
        codes, _ = refitted(left, right, first, self.rehearsal.rounds)
        return best_fit(vectors, left, codes)

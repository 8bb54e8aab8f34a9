"""Deconvolution as a sum over a photograph's rows: `misfit(image ∗ kernel − photograph) + edges`.

The image is larger than the photograph by the kernel's reach, so nothing is assumed about what lies
outside the frame, and a strip of rows depends only on the same strip of the image and a halo.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .._backends.cluster import Slot
from .._problems.terms import EVERYTHING, Batch, Shard, SmoothTerms, batch_size, operator_norm
from .._rows.rows import Samples
from .._types import Array, Key, Point
from .convolution import Convolution, slopes, slopes_adjoint

IMAGE, KERNEL = "image", "kernel"


@dataclass(frozen=True)
class Edges:
    """`weight · Σ φ(1 + (v / scale)²)` over an image's slopes v, with `φ(s) = (s^power − 1)/power`.

    Power 0 is the paper's logarithm, with θ = 1/scale². Below 0, all large edges cost about the
    same, so sharp ones are cheaper than soft ones.
    """

    weight: float
    scale: float
    power: float
    is_isotropic: bool = True
    """Whether v is the length of a pixel's two slopes, or each of them by itself."""

    @property
    def stiffness(self) -> float:
        """The largest curvature in v, which is at 0."""
        return 2 * self.weight / self.scale**2

    def _argument(self, both: Array) -> Array:
        squares = np.einsum("dij,dij->ij", both, both) if self.is_isotropic else np.square(both)
        squares *= self.scale**-2
        squares += 1
        return squares

    def value(self, both: Array) -> float:
        s = self._argument(both)
        costs = (s**self.power - 1) / self.power if self.power else np.log(s)
        return self.weight * float(costs.sum(dtype=np.float64))

    def derivative(self, both: Array) -> Array:
        return both * (self.stiffness * self._argument(both) ** (self.power - 1))


@dataclass(frozen=True)
class Misfit:
    """`(values · ‖r‖² + slopes · ‖D r‖²) / 2` of a residual r, less its outer `margin` pixels."""

    values: float = 1.0
    slopes: float = 0.0
    margin: int = 0


@dataclass(frozen=True)
class Deconvolution:
    misfits: Mapping[str, Misfit]
    """For each block that moves, the misfit that it descends."""
    edges: Edges

    derives_local_blocks: ClassVar[bool] = True  # It has none.


class Strip(Samples):
    """Rows `start` to `stop` of a photograph, and the next one for the slope down to it."""

    def __init__(self, photograph: Array, start: int, stop: int) -> None:
        self.pixels = photograph[start : stop + 1]
        self.shape = stop - start, photograph.shape[1]
        self.n_below = len(photograph) - stop


@dataclass
class StripShard(Shard):
    data: Strip
    problem: Deconvolution


def open_strip(slot: Slot, strip: Strip, problem: Deconvolution, groups: int) -> Shard:
    shard = StripShard(slot.number, slot.start, strip, problem)
    shard.terms = {name: StripTerms(shard, name, groups) for name in problem.misfits}
    return shard


class StripTerms(SmoothTerms):
    """A term is one row's misfit and an equal share of the strip's edge penalty.

    Batches are made of fixed groups of every `n_groups`-th row. Rows far apart share few pixels, so
    they allow a much longer step than a band of as many rows would.
    """

    def __init__(self, shard: StripShard, name: str, n_groups: int) -> None:
        super().__init__(shard, name)
        self._strip = shard.data
        self._misfit = shard.problem.misfits[name]
        self._edges = shard.problem.edges
        self._n_groups = min(n_groups, shard.n_rows)

    def draw(self, key: Key, fraction: float) -> Batch:
        count = batch_size(self._n_groups, fraction)
        if count == self._n_groups:
            return EVERYTHING
        rng = np.random.default_rng((*key, self.shard.index))
        groups = rng.choice(self._n_groups, count, replace=False)
        return Batch(np.sort(np.concatenate([*map(self._group, groups)])), self._n_groups / count)

    def _group(self, group: int) -> Array:
        return np.arange(group, self.shard.n_rows, self._n_groups)

    def sum(self, point: Point, chosen: Array | None) -> Array:
        return self._in_block(self._gradient(point, chosen), point)

    def tabulate(self, point: Point) -> Array:
        x = self._window(point) if self.name == IMAGE else point[KERNEL]
        self.memory.table = np.zeros((self._n_groups, *x.shape), x.dtype)
        return self.exchange(point, None)

    def exchange(self, point: Point, chosen: Array | None) -> Array:
        table = self.memory.table
        assert table is not None
        change = np.zeros_like(table[0])
        for group in range(len(table)) if chosen is None else chosen[chosen < len(table)]:
            gradient = self._gradient(point, self._group(group))
            change += gradient - table[group]
            table[group] = gradient
        return self._in_block(change, point)

    def loss(self, point: Point, chosen: Array | None) -> float:
        image = self._window(point)
        residual = self._convolution(image, point[KERNEL], chosen).blurred() - self._strip.pixels
        loss = float((residual * self._weigh(residual, chosen)).sum(dtype=np.float64)) / 2
        if self.name == IMAGE:
            loss += self._share(chosen) * self._edges.value(self._own_slopes(image))
        return loss

    def curvature(self, point: Point, chosen: Array | None, key: Key) -> Array:
        image, kernel = self._window(point), point[KERNEL]

        def hessian_times(x: Array) -> Array:
            pair = (x, kernel) if self.name == IMAGE else (image, x)
            convolution = self._convolution(*pair, chosen)
            return self._pull_back(convolution, convolution.blurred(), chosen)

        if self.name == KERNEL:
            return np.array([[operator_norm(hessian_times, kernel, key)]])
        # Strips meet only in their halos, so their constants must not add up. Each claims the share
        # of its rows in a bound that holds for all of them.
        height = len(point[IMAGE]) - len(kernel) + 1
        bound = self._image_bound(kernel, chosen) + 8 * self._edges.stiffness * self._share(chosen)
        return np.array([[bound * self.shard.n_rows / height]])

    def _image_bound(self, kernel: Array, chosen: Array | None) -> float:
        """Schur's bound on the misfit's curvature: the largest row sum times the column sum."""
        masses = np.abs(kernel).sum(axis=1)
        column_sum = masses.sum()
        if chosen is not None:
            is_used = np.bincount(self._needed(chosen)).astype(float)
            column_sum = np.convolve(is_used, masses[::-1]).max()
        return float(masses.sum() * column_sum) * (self._misfit.values + 8 * self._misfit.slopes)

    def _gradient(self, point: Point, chosen: Array | None) -> Array:
        """In the kernel, or in the image's window."""
        image = self._window(point)
        convolution = self._convolution(image, point[KERNEL], chosen)
        gradient = self._pull_back(convolution, convolution.blurred() - self._strip.pixels, chosen)
        if self.name == IMAGE:
            pull = slopes_adjoint(self._edges.derivative(self._own_slopes(image)))
            gradient += pull if chosen is None else self._share(chosen) * pull
        return gradient

    def _pull_back(self, convolution: Convolution, residual: Array, chosen: Array | None) -> Array:
        if self.name == IMAGE:
            return convolution.adjoint_in_image(self._weigh(residual, chosen))
        return convolution.adjoint_in_kernel(self._weigh(residual, chosen))

    def _weigh(self, residual: Array, chosen: Array | None) -> Array:
        """The gradient of these rows' misfit in the residual."""
        misfit, strip, margin = self._misfit, self._strip, self._misfit.margin
        top = max(margin - self.shard.start, 0)
        bottom = max(min(len(residual), self.shard.n_rows + strip.n_below - margin), top)
        inside = np.s_[top:bottom, margin : strip.shape[1] - margin]
        is_idle = np.ones(len(residual), bool)
        is_idle[slice(self.shard.n_rows) if chosen is None else chosen] = False
        weighed = np.zeros(residual.shape, residual.dtype)
        if misfit.values:
            np.multiply(residual[inside], misfit.values, out=weighed[inside])
            weighed[is_idle] = 0
        if misfit.slopes and top < bottom:
            both = slopes(residual[inside])
            both[:, is_idle[top:bottom]] = 0
            weighed[inside] += misfit.slopes * slopes_adjoint(both)
        return weighed

    def _needed(self, chosen: Array | None) -> Array:
        """The rows of the residual that these terms depend on."""
        n_held = len(self._strip.pixels)
        if chosen is None:
            return np.arange(n_held)
        below = chosen[chosen + 1 < n_held] + 1
        return np.union1d(chosen, below) if self._misfit.slopes else chosen

    def _convolution(self, image: Array, kernel: Array, chosen: Array | None) -> Convolution:
        return Convolution(image, kernel, self._needed(chosen))

    def _share(self, chosen: Array | None) -> float:
        return 1.0 if chosen is None else len(chosen) / self.shard.n_rows

    def _window(self, point: Point) -> Array:
        """The rows of the image that the strip depends on."""
        start = self.shard.start
        return point[IMAGE][start : start + len(self._strip.pixels) + len(point[KERNEL]) - 1]

    def _own_slopes(self, window: Array) -> Array:
        """The halo's slopes belong to the next strip, if there is one."""
        both = slopes(window)
        if self._strip.n_below:
            both[:, self.shard.n_rows :] = 0
        return both

    def _in_block(self, gradient: Array, point: Point) -> Array:
        if gradient.shape == point[self.name].shape:
            return gradient
        whole = np.zeros_like(point[IMAGE])
        whole[self.shard.start : self.shard.start + len(gradient)] = gradient
        return whole

"""Running the trained network on a photograph."""

from functools import cache
from importlib import resources
from typing import NamedTuple

import numpy as np
from scipy import fft

from .._types import Array
from . import kernels, winograd
from .levels import Level
from .network import FLAWLESS, GRID_MULTIPLE, Advice, Network
from .pictures import contrast

_LEAST_SIDE, _GROWTH, _SPARE_TAPS = 15, 1.4, 10  # Of the frame, against the kernel's span.
_FAINT = 0.005  # Of the strongest tap. The network never gives an exact zero.
_SETTLED = 0.997  # An agreement.


class Opinion(NamedTuple):
    kernel: Array
    flaw: float

    @property
    def error_ratio(self) -> float:
        """The network's guess at a restoration's squared error, over that with the true kernel."""
        return float(np.exp(self.flaw)) + FLAWLESS


def improved(level: Level, kernel: Array, size: int, n_steps: int) -> Opinion:
    """In a square of `size`, once it has settled.

    The network errs differently on a turned photograph, so each step turns it further."""
    for step in range(level.stages.allows(n_steps)):
        shown = with_room(kernel, size)
        kernel, _, flaw = advice(level, shown, step)
        if step and kernels.agreement(kernel, shown) >= _SETTLED:
            break
    return Opinion(_tidied(kernel, size), flaw)


def polished(level: Level, kernel: Array, size: int) -> Opinion:
    """One step more, the mean over the photograph's four turns."""
    shown = with_room(kernel, size)
    views = [advice(level, shown, turns) for turns in range(4)]
    kernel, _, flaw = (np.mean(parts, axis=0) for parts in zip(*views, strict=True))
    return Opinion(_tidied(kernel, size), flaw)


def with_room(kernel: Array, size: int) -> Array:
    side = min(size, int(_GROWTH * kernels.span(kernel) + _SPARE_TAPS))
    return kernels.framed(kernel, max(side, _LEAST_SIDE) | 1)


def _tidied(kernel: Array, size: int) -> Array:
    return kernels.framed(kernels.pruned(kernel, _FAINT, 2), size)


def advice(level: Level, kernel: Array, turns: int) -> Advice:
    """One step. Its image is in the level's units, and larger by the kernel's reach."""
    margins, unit = [], np.float32(max(contrast(level.pixels), level.noise))
    for length in level.pixels.shape:
        least = -(-(length + len(kernel) - 1) // GRID_MULTIPLE)
        spare = GRID_MULTIPLE * fft.next_fast_len(least) - length
        margins.append((spare // 2, spare - spare // 2))
    pixels, seen = np.pad(level.pixels / unit, margins, "linear_ramp"), np.pad(level.seen, margins)
    given = pixels, seen, [[level.noise / unit]], kernel
    turned = _NETWORK.advise(*(np.rot90(part, turns).astype("f", "C")[None] for part in given))
    better, image = (np.rot90(part[0], -turns) for part in turned[:2])
    reach = len(kernel) // 2
    inner = [slice(before - reach, reach - after or None) for before, after in margins]
    return Advice(better, unit * image[*inner], turned.flaw[0])


@cache
def _weights() -> dict[str, Array]:
    with (resources.files(__package__) / "adviser.npz").open("rb") as file:
        return {name: half.astype(np.float32) for name, half in np.load(file).items()}


@cache
def _transformed(name: str) -> Array:
    return winograd.transform_filters(_weights()[name])


def _layer(name: str, x: Array, width: int, side: int) -> Array:
    """A convolution with filters of side 1 or 3, on a batch of one picture."""
    biases = _weights()[f"{name}+"]
    if side == 3:
        (picture,) = x
        return winograd.correlate(picture, _transformed(name), biases)[None]
    out = x.reshape(-1, x.shape[-1]) @ _weights()[name].reshape(width, -1).T
    out += biases
    return out.reshape(*x.shape[:-1], width)


_NETWORK = Network(np, fft, lambda x: np.maximum(x, 0), _layer)

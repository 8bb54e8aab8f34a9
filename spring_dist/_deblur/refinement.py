"""Running the kernel-refinement network on a photograph."""

from functools import cache
from importlib import resources
from typing import NamedTuple

import numpy as np
from scipy import fft

from .._types import Array
from . import kernels, winograd
from .network import GRID_MULTIPLE, LEAST_ERROR_RATIO, Network, Prediction
from .pictures import rms_gradient
from .pyramid import Level

_LEAST_SIDE, _GROWTH, _MARGIN = 15, 1.4, 10  # Of the frame, against the kernel's span.
_FAINT = 0.005  # Of the strongest tap. The network never gives an exact zero.
_CONVERGED = 0.997  # The similarity of one step's kernel to the last.


class Estimate(NamedTuple):
    kernel: Array
    error_ratio: float
    """As the network predicts it: a restoration's squared error, over that with the true kernel."""


def refined(level: Level, kernel: Array, size: int, n_steps: int) -> Estimate:
    """In a square of `size`, once it has converged.

    The network errs differently on a rotated photograph, so each step rotates it further."""
    for number in range(level.stages.allows(n_steps)):
        before = with_margin(kernel, size)
        kernel, _, log_error = step(level, before, number)
        if number and kernels.similarity(kernel, before) >= _CONVERGED:
            break
    return Estimate(tidied(kernel, size), float(np.exp(log_error)) + LEAST_ERROR_RATIO)


def with_margin(kernel: Array, size: int) -> Array:
    """In a frame that lets it grow, of at most about `size`."""
    side = min(size, int(_GROWTH * kernels.span(kernel) + _MARGIN))
    return kernels.framed(kernel, max(side, _LEAST_SIDE) | 1)


def tidied(kernel: Array, size: int) -> Array:
    return kernels.framed(kernels.pruned(kernel, _FAINT, 2), size)


def step(level: Level, kernel: Array, turns: int) -> Prediction:
    """On the photograph rotated by so many right angles, and rotated back.

    The image is in the level's units, and larger by the kernel's reach."""
    margins, unit = [], np.float32(max(rms_gradient(level.pixels), level.noise))
    for length in level.pixels.shape:
        least = -(-(length + len(kernel) - 1) // GRID_MULTIPLE)
        spare = GRID_MULTIPLE * fft.next_fast_len(least) - length
        margins.append((spare // 2, spare - spare // 2))
    pixels, mask = np.pad(level.pixels / unit, margins, "linear_ramp"), np.pad(level.mask, margins)
    given = pixels, mask, [[level.noise / unit]], kernel
    output = _NETWORK(*(np.rot90(part, turns).astype("f", "C")[None] for part in given))
    better, image = (np.rot90(part[0], -turns) for part in output[:2])
    reach = len(kernel) // 2
    inner = [slice(before - reach, reach - after or None) for before, after in margins]
    return Prediction(better, unit * image[*inner], output.log_error[0])


@cache
def _weights() -> dict[str, Array]:
    with (resources.files(__package__) / "network.npz").open("rb") as file:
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


def _relu(x: Array) -> Array:
    # Against a row of zeros, NumPy takes a faster loop than against a scalar.
    return np.maximum(x, np.zeros(x.shape[-2:], x.dtype), out=x)


_NETWORK = Network(np, fft, _relu, _layer)

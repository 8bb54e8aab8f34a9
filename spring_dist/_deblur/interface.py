"""`deblur`: its arguments, and a photograph's channels and depth."""

import os
import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from .._fitting.factorize import warn_if_unfinished
from .._fitting.identity import describe
from .._fitting.placement import open_cluster
from .._io.source import InMemory
from .._solver.choices import for_gradients
from .._solver.settings import (
    Settings,
    check_choice,
    check_count,
    check_number,
    check_settings,
    seed_of,
)
from .._solver.state import Clock, Progress, State, Status
from .._types import Array, public
from . import recipes
from .deconvolution import IMAGE, KERNEL
from .photographs import pixels_of, read_photograph
from .room import check_room
from .stages import Stages
from .steps import normalised

_DEFAULT_SIZE = 15
_PAPER_BATCH = 1 / 16
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)
_OVERSHOOT = 0.25  # How far noise may take a float picture outside [0, 1].


@public
@dataclass(frozen=True, kw_only=True)
class Deblurred:
    """What `deblur` found."""

    image: Array = field(repr=False)
    """With the shape and dtype of the photograph."""
    kernel: Array = field(repr=False)
    """The blur, oriented for true convolution."""
    status: Status
    n_iter: int
    history: list[Progress] = field(repr=False)
    """The epochs of all stages in turn. Each stage has an objective of its own."""


def deblur(
    image: ArrayLike | str | os.PathLike[str],
    kernel_size: int | None = None,
    *,
    kernel: ArrayLike | None = None,
    smoothing: float = 1.0,
    single_scale: bool = False,
    **settings: Any,
) -> Deblurred:
    """Remove a blur that is the same all over a photograph, such as camera shake.

    Parameters
    ----------
    image : array, Pillow image or path
        Height × width, or that × 1 to 4 channels: grey or RGB, and then alpha, which is kept as is.
    kernel_size : int, default 15
        The side of a square that holds the blur, in pixels. An even size is rounded up.
    kernel : 2-D array, optional
        The blur, if it is known. Only the image is then solved for. Its centre is the tap
        `[height // 2, width // 2]`, as in `scipy.ndimage.convolve`.
    smoothing : float
        A factor on the edge penalty's weight. Above 1 gives less noise, and below it more detail.
    single_scale : bool
        Solve the paper's model as printed, from a flat kernel, in place of the default pipeline.
    **settings
        The solver's keywords (docs/deblurring.md). `max_iter` counts the epochs of each stage.
    """
    began = time.perf_counter()
    chosen = replace(Settings(tol=1e-6 if single_scale else 3e-4), **settings)
    check_settings(chosen)
    check_number("smoothing", smoothing, positive=True)
    check_choice("single_scale", single_scale, [True, False])
    if single_scale and chosen.step == "metric":
        raise ValueError("single_scale=True is the paper's form, which has no step='metric'")
    if chosen.step == "auto" and not single_scale:
        chosen.step = "metric"
    pixels = _pixels(image)
    blur = _first_kernel(kernel_size, kernel, pixels.shape[:2])
    result = pixels.copy()
    colours = np.atleast_3d(result)[..., : 3 if np.atleast_3d(result).shape[2] >= 3 else 1]
    black, white = _range(colours)
    planes = [
        ((c.astype(float) - black) / (white - black)).astype(np.float32)
        for c in colours.transpose(2, 0, 1)
    ]
    if kernel is None and not any(map(np.ptp, planes)):
        blur = normalised(np.zeros(blur.shape))
        return Deblurred(image=result, kernel=blur, status=Status.CONVERGED, n_iter=0, history=[])

    identity = {}
    if chosen.checkpoint is not None:
        given = {"image": pixels, "kernel": blur, "smoothing": smoothing}
        identity = describe(vars(chosen) | given | {"single_scale": single_scale})
        if kernel is not None or not single_scale:
            # The first release's stages, which differ from these, lie in the folder itself.
            chosen.checkpoint = os.path.join(chosen.checkpoint, "stages-2")
    size = chosen.batch_size
    if size == "auto" and (single_scale or chosen.method != "auto"):
        size = _PAPER_BATCH
    choice = for_gradients(chosen, chosen.method, size, len(pixels), False)
    with open_cluster(chosen, InMemory(planes[0])) as (cluster, n_shards):
        seed, max_iter = seed_of(chosen.random_state), settings.get("max_iter")
        stages = Stages(cluster, n_shards, chosen, choice, max_iter, seed, began, identity)
        blur = _sharpen(stages, planes, blur, kernel is None, float(smoothing), single_scale)

    for index, plane in enumerate(planes):
        colours[..., index] = _in_units(plane, black, white, pixels.dtype)
    status = next(
        (s for s in (Status.MAX_TIME, Status.MAX_ITER) if s in stages.statuses), Status.CONVERGED
    )
    warn_if_unfinished(State({}, Clock(seed), status=status), stacklevel=3)
    history = stages.history
    n_iter = history[-1].epoch if history else 0
    blur = blur.astype(np.float64)
    if not single_scale:
        blur /= blur.sum()
    return Deblurred(image=result, kernel=blur, status=status, n_iter=n_iter, history=history)


def _sharpen(
    stages: Stages,
    planes: list[Array],
    kernel: Array,
    is_blind: bool,
    smoothing: float,
    single_scale: bool,
) -> Array:
    """Replace each plane by its sharp version, and return the kernel, which they share."""
    point = None
    if is_blind:
        grey = planes[0] if len(planes) == 1 else np.tensordot(_LUMA, planes, 1)
        if single_scale:
            point = recipes.paper(stages, grey, kernel, smoothing, blind=True)
            kernel = point[KERNEL]
        else:
            kernel = recipes.find_kernel(stages, grey, len(kernel))
    top, left = (length // 2 for length in kernel.shape)
    for plane in filter(np.ptp, planes):
        if not single_scale:
            point = recipes.restore(stages, plane, kernel, smoothing)
        elif point is None or len(planes) > 1:
            point = recipes.paper(stages, plane, kernel, smoothing, blind=False)
        plane[...] = point[IMAGE][top : top + len(plane), left : left + plane.shape[1]]
    return kernel


def _pixels(image: Any) -> Array:
    if isinstance(image, str | os.PathLike):
        image = read_photograph(image).pixels
    if isinstance(image, Image.Image):
        check_room(image.height, image.width, len(image.getbands()))
        image = pixels_of(image)
    pixels = np.asarray(image)
    if pixels.dtype.kind not in "iuf":
        raise ValueError(f"the image must hold real numbers, not {pixels.dtype}")
    if pixels.ndim not in (2, 3) or np.atleast_3d(pixels).shape[2] > 4 or not pixels.size:
        raise ValueError(
            "the image must be height × width, or that × 1 to 4 channels, and not empty: "
            f"its shape is {pixels.shape}"
        )
    check_room(*np.atleast_3d(pixels).shape)
    if not np.isfinite(pixels).all():
        row, column, *_ = np.argwhere(~np.isfinite(pixels))[0]
        raise ValueError(
            f"the image has NaN or an infinity at row {row}, column {column} (counting from 0)"
        )
    return pixels


def _first_kernel(size: Any, given: Any, shape: tuple[int, ...]) -> Array:
    """The known kernel or a flat one, with odd sides and a sum of 1."""
    where = f"a {shape[0]} × {shape[1]} image"
    if given is None:
        check_count("kernel_size", size := _DEFAULT_SIZE if size is None else size)
        # Beyond this there are about as many unknowns in the kernel as pixels that show it whole.
        if (side := int(size) | 1) > (most := (min(shape) // 2 - 1) | 1):
            advice = f"use at most {most}" if most >= 3 else "that is too small to show its blur"
            raise ValueError(f"kernel_size {size} is too large for {where}: {advice}")
        return np.full((side, side), 1 / side**2, np.float32)
    if size is not None:
        raise ValueError("give kernel_size to find the blur or kernel if it is known, not both")
    kernel = np.asarray(given)
    if kernel.ndim != 2 or kernel.dtype.kind not in "biuf":
        raise ValueError(
            f"kernel must be a 2-D array of numbers, not {kernel.dtype} of shape {kernel.shape}"
        )
    kernel = kernel.astype(np.float64)
    if not (np.isfinite(kernel).all() and kernel.sum() > 0):
        raise ValueError("kernel must be finite, with a positive sum")
    if len(kernel) > shape[0] or kernel.shape[1] > shape[1]:
        raise ValueError(f"a {len(kernel)} × {kernel.shape[1]} kernel is too large for {where}")
    # An even side gets its middle where `scipy.ndimage.convolve` has it, at `length // 2`.
    kernel = np.pad(kernel, [(0, 1 - length % 2) for length in kernel.shape])
    return np.ascontiguousarray(kernel / kernel.sum(), np.float32)


def _range(colours: Array) -> tuple[float, float]:
    """Black and white: those of the dtype or 0 and 1, or else the picture's own."""
    if colours.dtype.kind == "u" and colours.itemsize <= 2:
        return 0.0, float(np.iinfo(colours.dtype).max)
    lowest, highest = float(colours.min()), float(colours.max())
    if lowest >= -_OVERSHOOT and highest <= 1 + _OVERSHOOT:
        return 0.0, 1.0
    return min(lowest, 0.0), max(highest, 0.0)


def _in_units(plane: Array, black: float, white: float, dtype: np.dtype[Any]) -> Array:
    values = black + (white - black) * plane.clip(0, 1).astype(np.float64)
    return values if dtype.kind == "f" else np.rint(values)

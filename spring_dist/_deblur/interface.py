"""`deblur`: its arguments, and a photograph's channels and depth."""

import os
import time
import warnings
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from .._fitting.factorize import warn_if_unfinished
from .._fitting.identity import describe
from .._fitting.placement import open_cluster
from .._io.source import InMemory
from .._solver.blockwise import sampling_for
from .._solver.settings import (
    Settings,
    check_choice,
    check_count,
    check_number,
    check_settings,
    seed_of,
)
from .._solver.state import Progress, Status
from .._types import Array, public
from . import restoration
from .checkpoints import saved_kernel, stages_folder
from .deconvolution import KERNEL
from .estimation import Verdict, find_kernel
from .memory import check_memory
from .photographs import pixels_of, read_photograph
from .pictures import in_frame, luma
from .saturation import estimation_channel
from .stages import Stages
from .steps import normalised

_PAPER_SIZE = 15
_LARGEST_AUTO, _AUTO_SHARE = 101, 1 / 6  # Pixels, and of the shorter side.
_PAPER_BATCH = 1 / 16
_OVERSHOOT = 0.25  # How far noise may take a float picture outside [0, 1].
_WARNINGS: dict[Verdict, str] = {
    "no_blur": "no clear blur was found, so the picture is unchanged",
    "doubtful": (
        "the blur that was found is doubtful, so it was removed only gently, and the result may "
        "be no better than the photograph. Try a crop with plain, strong edges, or a kernel_size "
        "just above the length of a small light's streak"
    ),
}


@public
@dataclass(frozen=True, kw_only=True)
class Deblurred:
    """The result of `deblur`.

    Attributes
    ----------
    image : ndarray
        The restored picture, with the shape and dtype of the photograph.
    kernel : ndarray
        The blur kernel, which all channels share. It has odd sides, and is oriented for true
        convolution, as in `scipy.ndimage.convolve`. It sums to 1, or under `single_scale` to at
        most 1.
    verdict : {"found", "doubtful", "no_blur", "unjudged"}
        How far the kernel can be believed. "found" means that its predicted error is small.
        "doubtful" means that it is not, or that the kernel rests on the streaks of lights or
        conflicts with them. The blur is then removed gently, and the result may be worse than the
        photograph. With "no_blur" the picture is unchanged. A kernel that was given, and that of
        `single_scale`, are "unjudged".
    status : Status
        "converged", or else "max_iter" or "max_time" if that limit ended the restoration.
    n_iter : int
        The epochs of all stages together. A stage is one problem that the solver runs.
    history : list of Progress
        The epochs of all stages in turn. Each stage has an objective of its own, and the steps of
        the kernel-refinement network are not among them.
    """

    image: Array = field(repr=False)
    kernel: Array = field(repr=False)
    status: Status
    n_iter: int
    history: list[Progress] = field(repr=False)
    verdict: Verdict = "unjudged"


def deblur(
    image: ArrayLike | str | os.PathLike[str],
    kernel_size: int | Literal["auto"] | None = None,
    *,
    kernel: ArrayLike | None = None,
    smoothing: float = 1.0,
    single_scale: bool = False,
    **settings: Any,
) -> Deblurred:
    """Remove a blur that is the same all over a photograph, such as camera shake.

    Parameters
    ----------
    image : array-like, PIL.Image.Image or path
        Height × width, or that × 1 to 4 channels: grey or RGB, and then alpha, which is kept as it
        is. A file may be a PNG, JPEG or TIFF. EXIF rotation is applied. White is the largest value
        of uint8 and uint16. For other dtypes it is 1, or the picture's own largest value if that
        is well above 1.
    kernel_size : int or "auto", optional
        The side of a square that holds the blur, in pixels. An even size is rounded up, and one
        above half of the picture's shorter side is refused. The default is "auto", which looks
        within a sixth of the shorter side (15 to 101 pixels), and crops the kernel to what it
        found. Under `single_scale` the default is 15.
    kernel : 2-D array-like, optional
        The blur, if it is known. Only the image is then solved for. The kernel is scaled to sum to
        1. Its centre is the entry `[height // 2, width // 2]`, as in `scipy.ndimage.convolve`, and
        an even side comes back with a zero added at its end.
    smoothing : float, default 1.0
        A factor on the weight of the image prior. Above 1 gives less noise, and below 1 more
        detail.
    single_scale : bool, default False
        Solve the SPRING paper's model as printed, from a flat kernel, in place of the default
        method.
    **settings
        The solver keywords, such as `method`, `max_time`, `n_workers` and `checkpoint`. They apply
        to each stage, so `max_iter` bounds the epochs of each, and the steps of the
        kernel-refinement network. `tol` is 1e-3, or 1e-6 under `single_scale`. `method="auto"` is
        "ipalm", and a stochastic method's batch is every sixteenth row by default.

    Returns
    -------
    Deblurred
        The restored picture, the kernel, and a verdict on the kernel.

    Raises
    ------
    ValueError
        If the picture cannot be read, or an argument does not suit it.
    MemoryError
        If the picture needs more memory than the process may use. It is not decoded first.

    Warns
    -----
    UserWarning
        If the verdict is "doubtful" or "no_blur".
    ConvergenceWarning
        If `max_iter` or `max_time` ended the restoration.
    """
    began = time.perf_counter()
    chosen = replace(Settings(tol=1e-6 if single_scale else 1e-3), **settings)
    check_settings(chosen)
    check_number("smoothing", smoothing, positive=True)
    check_choice("single_scale", single_scale, [True, False])
    if single_scale and chosen.step == "metric":
        raise ValueError("single_scale=True is the paper's form, which has no step='metric'")
    if chosen.step == "auto" and not single_scale:
        chosen.step = "metric"
    pixels = _pixels(image)
    if kernel is None and kernel_size is None:
        kernel_size = _PAPER_SIZE if single_scale else "auto"
    is_auto = isinstance(kernel_size, str) and kernel_size == "auto"
    if is_auto and single_scale:
        raise ValueError(
            "single_scale=True is the paper's form, which needs a kernel_size in pixels"
        )
    if kernel is None:
        blur = _flat_kernel(None if is_auto else kernel_size, pixels.shape[:2])
    elif kernel_size is None or is_auto:
        blur = _known_kernel(kernel, pixels.shape[:2])
    else:
        raise ValueError("give kernel_size to find the blur or kernel if it is known, not both")
    result = pixels.copy()
    colours = np.atleast_3d(result)[..., : 3 if np.atleast_3d(result).shape[2] >= 3 else 1]
    black, white = _range(colours)
    planes = [
        ((c.astype(float) - black) / (white - black)).astype(np.float32)
        for c in colours.transpose(2, 0, 1)
    ]
    if kernel is None and not any(map(np.ptp, planes)):
        blur = normalised(np.zeros((1, 1) if is_auto else blur.shape))
        warnings.warn(_WARNINGS["no_blur"], stacklevel=2)
        return Deblurred(
            image=result,
            kernel=blur,
            status=Status.CONVERGED,
            n_iter=0,
            history=[],
            verdict="no_blur",
        )

    identity, saved = {}, None
    if chosen.checkpoint is not None:
        given = {"image": pixels, "kernel": blur, "smoothing": smoothing}
        identity = describe(vars(chosen) | given | {"single_scale": single_scale})
        if kernel is not None or not single_scale:
            saved = saved_kernel(chosen.checkpoint, identity, planes[0])
            chosen.checkpoint = stages_folder(chosen.checkpoint, identity, kernel is None)
    size = chosen.batch_size
    if size == "auto" and (single_scale or chosen.method != "auto"):
        size = _PAPER_BATCH
    sampling = sampling_for(chosen, chosen.method, size, len(pixels), False)
    with open_cluster(chosen, InMemory(planes[0])) as (cluster, n_shards):
        seed, max_iter = seed_of(chosen.random_state), settings.get("max_iter")
        is_start_fixed = single_scale or kernel is not None
        stages = Stages(
            cluster, n_shards, chosen, sampling, max_iter, seed, began, identity, is_start_fixed
        )
        verdict: Verdict = "unjudged"
        if single_scale:
            blur = _as_in_the_paper(stages, planes, blur, kernel is None, float(smoothing))
        else:
            if kernel is None:
                blur, verdict = find_kernel(
                    stages, estimation_channel(planes), len(blur), is_auto, saved
                )
            if verdict != "no_blur":
                error = restoration.KERNEL_ERRORS[verdict]
                restoration.restore(stages, planes, blur, float(smoothing), error)

    if verdict != "no_blur":
        for index, plane in enumerate(planes):
            colours[..., index] = _in_units(plane, black, white, pixels.dtype)
    if verdict in _WARNINGS:
        warnings.warn(_WARNINGS[verdict], stacklevel=2)
    status = next(
        (s for s in (Status.MAX_TIME, Status.MAX_ITER) if s in stages.statuses), Status.CONVERGED
    )
    warn_if_unfinished(status, stacklevel=3)
    history = stages.history
    n_iter = history[-1].epoch if history else 0
    blur = blur.astype(np.float64)
    if not single_scale:
        blur /= blur.sum()
    return Deblurred(
        image=result, kernel=blur, status=status, n_iter=n_iter, history=history, verdict=verdict
    )


def _as_in_the_paper(
    stages: Stages, planes: list[Array], kernel: Array, is_blind: bool, smoothing: float
) -> Array:
    """Replace each plane by its sharp version, and return the kernel, which they share."""
    point = None
    if is_blind:
        point = restoration.paper(stages, luma(planes), kernel, smoothing, blind=True)
        kernel = point[KERNEL]
    for plane in filter(np.ptp, planes):
        if point is None or len(planes) > 1:
            point = restoration.paper(stages, plane, kernel, smoothing, blind=False)
        plane[...] = in_frame(point)
    return kernel


def _pixels(image: Any) -> Array:
    if isinstance(image, str | os.PathLike):
        image = read_photograph(image).pixels
    if isinstance(image, Image.Image):
        check_memory(image.height, image.width, len(image.getbands()))
        image = pixels_of(image)
    pixels = np.asarray(image)
    if pixels.dtype.kind not in "iuf":
        raise ValueError(f"the image must hold real numbers, not {pixels.dtype}")
    if pixels.ndim not in (2, 3) or np.atleast_3d(pixels).shape[2] > 4 or not pixels.size:
        raise ValueError(
            "the image must be height × width, or that × 1 to 4 channels, and not empty: "
            f"its shape is {pixels.shape}"
        )
    check_memory(*np.atleast_3d(pixels).shape)
    if not np.isfinite(pixels).all():
        row, column, *_ = np.argwhere(~np.isfinite(pixels))[0]
        raise ValueError(
            f"the image has NaN or an infinity at row {row}, column {column} (counting from 0)"
        )
    return pixels


def _flat_kernel(size: Any, shape: tuple[int, ...]) -> Array:
    """As large as the blur may be, with an odd side."""
    # Beyond this there are about as many unknowns in the kernel as pixels that show it whole.
    most = (min(shape) // 2 - 1) | 1
    where = f"a {shape[0]} × {shape[1]} image"
    if size is None:
        if most < 3:
            raise ValueError(f"{where} is too small to show its blur")
        size = min(max(int(_AUTO_SHARE * min(shape)), _PAPER_SIZE), _LARGEST_AUTO, most)
    elif isinstance(size, str):
        raise ValueError(f"kernel_size must be 'auto' or a whole number, not {size!r}")
    check_count("kernel_size", size)
    if (side := int(size) | 1) > most:
        advice = f"use at most {most}" if most >= 3 else "that is too small to show its blur"
        raise ValueError(f"kernel_size {size} is too large for {where}: {advice}")
    return np.full((side, side), 1 / side**2, np.float32)


def _known_kernel(given: Any, shape: tuple[int, ...]) -> Array:
    """With odd sides and a sum of 1."""
    where = f"a {shape[0]} × {shape[1]} image"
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

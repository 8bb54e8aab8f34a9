"""Deblurring's quality, speed and growth. Times are CPU seconds on one worker."""

import argparse
import itertools
import multiprocessing
import time
import tracemalloc
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from scipy import signal
from sklearn.exceptions import ConvergenceWarning

from scripts.paper.deblurring import SIZE, Array, cases, psnr
from spring_dist import deblur

BORDER, REACH = 15, 5
PALM_CASES = (2, 12)  # The two smallest kernels, one on each scene: the easiest for PALM.
PALM_EPOCHS = (25, 100, 400)


def timed(*arguments: Any, **settings: Any) -> tuple[Array, float]:
    began = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        image = deblur(*arguments, n_workers=1, random_state=0, **settings).image
    return image, time.process_time() - began


def aligned_error(image: Array, sharp: Array) -> float:
    """The mean squared error inside the border, at the best shift in quarter pixels."""
    inner, errors = sharp[BORDER:-BORDER, BORDER:-BORDER], []
    near = slice(BORDER - REACH, REACH - BORDER)
    for down, right in itertools.product(np.arange(4) / 4, repeat=2):
        moved = (1 - down) * image + down * np.roll(image, -1, 0)
        moved = ((1 - right) * moved + right * np.roll(moved, -1, 1))[near, near]
        # All whole shifts at once, as ‖a‖² − 2⟨a, b⟩ + ‖b‖².
        squares = signal.correlate(moved**2, np.ones_like(inner), "valid", "fft")
        squares += np.square(inner).sum() - 2 * signal.correlate(moved, inner, "valid", "fft")
        errors.append(squares[: -1 if down else None, : -1 if right else None].min())
    return float(min(errors) / inner.size)


def decibels(errors: Any) -> float:
    return float(np.mean(-10 * np.log10(errors)))


def shaken(data: Path) -> Iterator[tuple[Array, Array, Array]]:
    """Levin's photographs: the blurred one, the sharp one and the kernel."""
    with np.load(data / "levin09_im1_im2.npz") as file:
        for scene, shake in np.ndindex(2, 8):
            kernel = file[f"kernel{shake + 1}"]
            yield file["blurred"][scene, shake] / 255, file["sharp"][scene] / 255, kernel


def levin(data: Path) -> None:
    rows = []
    for blurred, sharp, kernel in shaken(data):
        (found, seconds), (known, _) = timed(blurred, len(kernel)), timed(blurred, kernel=kernel)
        rows.append([*(aligned_error(x, sharp) for x in (blurred, found, known)), seconds])
    before, blind, true, times = np.transpose(rows)
    print("  each:", *(f"{decibels(error):.1f}" for error in blind))
    print(f"  blurred {decibels(before):.2f} dB, true kernel {decibels(true):.2f} dB")
    print(f"  blind {decibels(blind):.2f} dB, error ratio {np.mean(blind / true):.2f}", end="")
    print(f" (worst {np.max(blind / true):.2f}), {times.mean():.2f} s each")


def kodak(data: Path) -> None:
    for name, sharp, blurred, _ in cases(data):
        found, _ = timed(blurred, SIZE)
        print(f"  {name}: {psnr(blurred, sharp):.1f} to {psnr(found, sharp):.1f} dB, not aligned")
    for name in ("kodim08_256.png", "kodim15_256.png", "kodim15_colour.png"):
        sharp = np.asarray(Image.open(data / name)) / 255
        print(f"  {name}, already sharp: {psnr(timed(sharp)[0], sharp):.1f} dB")


def palm(data: Path) -> None:
    chosen = [case for number, case in enumerate(shaken(data)) if number in PALM_CASES]
    runs: dict[str, dict[str, Any]] = {"default": {}, "PALM in the metric": {"method": "palm"}}
    for epochs in PALM_EPOCHS:
        plain = {"method": "palm", "step": "lipschitz", "max_iter": epochs}
        runs[f"plain PALM, {epochs} epochs a stage"] = plain
    for name, settings in runs.items():
        errors, total = [], 0.0
        for blurred, sharp, kernel in chosen:
            found, seconds = timed(blurred, len(kernel), **settings)
            errors.append(aligned_error(found, sharp))
            total += seconds
        print(f"  {name}: {decibels(errors):.2f} dB, {total / len(chosen):.2f} s each", flush=True)


def cost(data: Path, megapixels: float) -> tuple[float, float]:
    """The seconds and peak bytes of deblurring Kodim15, mirrored out to that size."""
    tile = np.asarray(Image.open(data / "kodim15_colour.png").convert("L"))
    side, kernel = round(1000 * megapixels**0.5), next(shaken(data))[2]
    sharp = np.pad(tile, (0, side), "symmetric")[:side, :side]
    blurred = signal.fftconvolve(sharp, kernel, "same")
    blurred = (blurred + np.random.default_rng(0).normal(size=sharp.shape)).clip(0, 255)
    blurred = blurred.round().astype(np.uint8)
    timed(blurred[:64, :64], 5)  # Loads compiled code.
    _, seconds = timed(blurred, len(kernel))
    tracemalloc.start()
    timed(blurred, len(kernel), max_iter=3)
    return seconds, tracemalloc.get_traced_memory()[1]


def growth(data: Path) -> None:
    costs = []
    for megapixels in (0.25, 2.5):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            costs.append(fresh.submit(cost, data, megapixels).result())
        print(f"  {megapixels} megapixels: {costs[-1][0]:.1f} s, {costs[-1][1] / 1e6:.0f} MB")
    print("  time grew {:.1f} times, and memory {:.1f}".format(*np.divide(costs[1], costs[0])))


def before_and_after(data: Path, path: Path) -> None:
    sharp, kernel = np.asarray(Image.open(data / "kodim15_colour.png")), [*shaken(data)][5][2]
    blurred = signal.fftconvolve(sharp, kernel[..., None], "valid")
    blurred += np.random.default_rng(0).normal(size=blurred.shape)
    blurred = blurred.clip(0, 255).round().astype(np.uint8)
    result = deblur(blurred, len(kernel))
    picture = Image.fromarray(np.hstack([blurred, result.image]))
    taps = Image.fromarray((255 * result.kernel / result.kernel.max()).astype(np.uint8))
    picture.paste(taps.resize((5 * len(kernel),) * 2, Image.NEAREST), (blurred.shape[1], 0))
    picture.save(path, quality=85)


def main() -> None:
    parts = {part.__name__: part for part in (levin, kodak, palm, growth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with Levin's and Kodak's images")
    parser.add_argument("--only", nargs="*", choices=parts, default=list(parts))
    parser.add_argument("--picture", type=Path, help="draw a before and after to this file")
    arguments = parser.parse_args()
    timed(np.random.default_rng(0).random((32, 32)), 5)  # Loads compiled code.
    for name in arguments.only:
        print(name, flush=True)
        parts[name](arguments.data)
    if arguments.picture:
        before_and_after(arguments.data, arguments.picture)


if __name__ == "__main__":
    main()

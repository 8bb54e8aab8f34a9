"""Deblurring's quality, speed and growth. Times are CPU seconds on one worker."""

import argparse
import multiprocessing
import time
import tracemalloc
import warnings
from collections import Counter
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image
from scipy import signal

from scripts.benchmarks import shaken
from scripts.benchmarks.shaken import Case, aligned_error
from scripts.paper.deblurring import SIZE, Array, cases, psnr
from spring_dist import Deblurred, deblur

PALM_CASES = (2, 12)  # The two smallest kernels, one on each scene: the easiest for PALM.
HARM = 0.5  # Decibels.
TEST_DRAW = 4  # No setting was chosen on it. Once one has been, take the next even number.
SHOWN = ("cameraman-1", "butterfly-1", "page-1", "house_at_night-1")


class Score(NamedTuple):
    """In decibels."""

    kind: str
    blurred: float
    found: float
    known: float
    verdict: str
    seconds: float

    @property
    def ratio(self) -> float:
        return float(10 ** ((self.known - self.found) / 10))


def timed(*arguments: Any, **settings: Any) -> tuple[Deblurred, float]:
    began = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        result = deblur(*arguments, n_workers=1, random_state=0, **settings)
    return result, time.process_time() - began


def load_kernels() -> None:
    timed(np.random.default_rng(0).random((32, 32)), 5)


def decibels(image: Array, sharp: Array, **alignment: int) -> float:
    return float(-10 * np.log10(aligned_error(image, sharp, **alignment)))


def summarise(name: str, scores: list[Score]) -> None:
    blurred, found, known, seconds = np.mean([(*s[1:4], s.seconds) for s in scores], axis=0)
    ratios = np.array([s.ratio for s in scores])
    harmed = [s.verdict for s in scores if s.found < s.blurred - HARM]
    print(
        f"  {name}: {blurred:.2f} to {found:.2f} dB, true kernel {known:.2f}; error ratio: median "
        f"{np.median(ratios):.2f}, worst {ratios.max():.2f}, 2 or less in {np.sum(ratios <= 2)} of "
        f"{len(scores)}; harmed {len(harmed)}, silently {harmed.count('found')}; "
        f"{dict(Counter(s.verdict for s in scores))}; {seconds:.2f} s each"
    )


def scored(case: Case) -> Score:
    known, (result, seconds) = timed(case.blurred, kernel=case.kernel)[0], timed(case.blurred)
    before, found, best = (
        decibels(image, case.sharp) for image in (case.blurred, result.image, known.image)
    )
    print(
        f"  {case.name}: {before:.2f} to {found:.2f} dB, true kernel {best:.2f}, "
        f"{result.verdict}, {seconds:.2f} s",
        flush=True,
    )
    return Score(case.kind, before, found, best, result.verdict, seconds)


def report(scores: Iterable[Score]) -> None:
    scores = list(scores)
    summarise("all", scores)
    for kind in sorted({score.kind for score in scores}):
        summarise(kind, [score for score in scores if score.kind == kind])


def shakes(data: Path) -> None:
    report(map(scored, shaken.synthetic(data, "test", TEST_DRAW)))


def tuning(data: Path) -> None:
    report(map(scored, shaken.synthetic(data, "tuning")))


def soft(data: Path) -> None:
    report(map(scored, shaken.softened(data, "test")))


def soft_tuning(data: Path) -> None:
    report(map(scored, shaken.softened(data, "tuning")))


def levin(data: Path) -> None:
    report(map(scored, shaken.levin(data)))


def koehler(data: Path) -> None:
    with np.load(data / "koehler_scene1.npz") as file:
        sharp, photographs, shifts = file["sharp"] / 255, file["blurred"] / 255, file["shift"]
    for blurred, shift in zip(photographs, shifts, strict=True):
        (result, seconds), truth = timed(blurred), np.roll(sharp, shift, (0, 1))
        before, after = (decibels(x, truth, border=50, reach=15) for x in (blurred, result.image))
        print(f"  {before:.2f} to {after:.2f} dB, {result.verdict}, {seconds:.1f} s", flush=True)


def unblurred(data: Path) -> None:
    for name, _, scene in shaken.scenes(data, "test"):
        noisy, sharp = shaken.photographed(scene, np.pad([[1.0]], 1), np.random.default_rng(0))
        for label, picture in (("clean", sharp), ("noisy", noisy)):
            result, _ = timed(picture)
            change = np.abs(result.image - picture).max()
            print(f"  {name}, {label}: {result.verdict}, largest change {change:.3f}", flush=True)


def kodak(data: Path) -> None:
    for name, sharp, blurred, _ in cases(data):
        found = timed(blurred, SIZE)[0].image
        print(f"  {name}: {psnr(blurred, sharp):.1f} to {psnr(found, sharp):.1f} dB, not aligned")


def palm(data: Path) -> None:
    chosen = [case for number, case in enumerate(shaken.levin(data)) if number in PALM_CASES]
    for settings in ({}, {"method": "palm"}, {"method": "palm", "step": "lipschitz"}):
        rows = []
        for case in chosen:
            result, seconds = timed(case.blurred, len(case.kernel), **settings)
            rows.append((decibels(result.image, case.sharp), seconds))
        print("  {}: {:.2f} dB, {:.2f} s each".format(settings, *np.mean(rows, axis=0)), flush=True)


def cost(data: Path, megapixels: float) -> tuple[float, float]:
    """The seconds and peak bytes of deblurring Kodim15, mirrored out to that size."""
    tile = np.asarray(Image.open(data / "kodim15_colour.png").convert("L"))
    side, kernel = round(1000 * megapixels**0.5), next(shaken.levin(data)).kernel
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


def draw(data: Path, path: Path) -> None:
    """Test cases above their results, with the true and the found kernel in the corners."""
    side, columns = 228, []
    for case in (case for case in shaken.synthetic(data, "test", TEST_DRAW) if case.name in SHOWN):
        result, _ = timed(case.blurred)
        tiles = [picture[:side, :side].copy() for picture in (case.blurred, result.image)]
        for tile, kernel in zip(tiles, (case.kernel, result.kernel), strict=True):
            inset = np.kron(kernel / kernel.max(), np.ones((2, 2)))
            tile[: len(inset), : len(inset)] = inset
        columns.append(np.vstack(tiles))
        print(f"  {case.name}: {result.verdict}")
    Image.fromarray(np.rint(255 * np.hstack(columns)).astype(np.uint8)).save(path, quality=90)


def main() -> None:
    usual = (shakes, soft, unblurred, levin, koehler, kodak, palm, growth)
    parts = {part.__name__: part for part in (*usual, tuning, soft_tuning)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with the photographs")
    parser.add_argument("--only", nargs="*", choices=parts, default=[p.__name__ for p in usual])
    parser.add_argument("--picture", type=Path, help="draw successes and a failure to this file")
    arguments = parser.parse_args()
    load_kernels()
    for name in arguments.only:
        print(name, flush=True)
        parts[name](arguments.data)
    if arguments.picture:
        draw(arguments.data, arguments.picture)


if __name__ == "__main__":
    main()

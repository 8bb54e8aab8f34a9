"""Blurred pictures whose truth is known, and the score of a restored one."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage, signal

Array = NDArray[Any]

PARTS = {"test": 0, "tuning": 1}  # The photographs with even numbers, and those with odd.
NOISE = 0.01
_SHAKES = 8


class Case(NamedTuple):
    name: str
    kind: str
    blurred: Array
    sharp: Array
    kernel: Array


def camera_path(rng: np.random.Generator) -> Array:
    """The trace of a hand that drifts and trembles, in a square of 11 to 27 pixels."""
    side = 2 * int(rng.integers(5, 14)) + 1
    speed = ndimage.gaussian_filter1d(rng.normal(size=(2, 2000)), rng.uniform(80, 250))
    path = (speed / speed.std() + 0.5 * rng.normal(size=(2, 1))).cumsum(axis=1)
    path -= (path.max(axis=1, keepdims=True) + path.min(axis=1, keepdims=True)) / 2
    path *= (side - 3) / 2 / path.max()
    shares = np.maximum(0, 1 - np.abs(path[..., None] + side // 2 - np.arange(side)))
    return shares[0].T @ shares[1] / path.shape[1]


def printed_page(rng: np.random.Generator, points: int) -> Array:
    page = Image.new("L", (256, 256), 230)
    letters = list("eeetttaaooiinnsshrdlcumwfgypbvkTAS0123      ")
    for top in range(2, 256, round(1.35 * points)):
        line = "".join(rng.choice(letters, 60))
        ImageDraw.Draw(page).text((3, top), line, 25, ImageFont.load_default(points))
    return np.asarray(page) / 255


def at_night(picture: Array, rng: np.random.Generator) -> Array:
    """Darker, with a dozen lamps that are 2 to 20 times as bright as the sensor can hold."""
    scene, (rows, columns) = 0.7 * picture**1.5, np.indices(picture.shape)
    for row, column, size, power in rng.random((12, 4)):
        distance = np.hypot(rows - row * len(scene), columns - column * scene.shape[1])
        scene += 2 * 10**power * np.clip(1.5 + 4 * size - distance, 0, 1)
    return scene


def photographed(scene: Array, kernel: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """In 8 bits, and the part of the scene that it shows. What lay outside is unknown."""
    blurred = signal.fftconvolve(scene, kernel, "valid")
    blurred = np.rint(255 * (blurred + rng.normal(0, NOISE, blurred.shape)).clip(0, 1)) / 255
    half = len(kernel) // 2
    return blurred, scene[half:-half, half:-half].clip(0, 1)


def scenes(data: Path, part: str) -> Iterator[tuple[str, str, Array]]:
    """The name, kind and brightness of twelve photographs, two of them at night, and a page."""
    rng = np.random.default_rng(first := PARTS[part])
    with np.load(data / "sharp_photos.npz") as file:
        names, pictures = file["names"][first::2], file["sharp"][first::2] / 255
        yield from zip(names, file["label_names"][file["y"][first::2]], pictures, strict=True)
    yield "page", "text", printed_page(rng, 16 - 2 * first)
    for number in (6, 10):
        yield f"{names[number]}_at_night", "clipped", at_night(pictures[number], rng)


def synthetic(data: Path, part: str, draw: int = 0) -> Iterator[Case]:
    """Each scene under four of Levin's recorded shakes and four random paths.

    Each `draw` has new paths and noise. The next has the other four recorded shakes, and after
    every two draws those are turned by a right angle."""
    with np.load(data / "levin09_im1_im2.npz") as file:
        recorded = [np.rot90(file[f"kernel{shake + 1}"], draw // 2) for shake in range(_SHAKES)]
    for number, (name, kind, scene) in enumerate(scenes(data, part)):
        for shake in range(_SHAKES):
            rng = np.random.default_rng((PARTS[part], number, shake + _SHAKES * draw))
            kernel = recorded[shake] if (number + shake + draw) % 2 else camera_path(rng)
            yield Case(f"{name}-{shake}", str(kind), *photographed(scene, kernel, rng), kernel)


def softened(data: Path, part: str) -> Iterator[Case]:
    """Each photograph under slight blurs, which its own softness can pass for."""
    distances = np.hypot(*(np.indices((13, 13)) - 6))
    blurs = {f"bell{width}": np.exp(-((distances / width) ** 2) / 2) for width in (0.6, 0.9, 1.5)}
    blurs["disc"] = (2.5 - distances).clip(0, 1)
    blurs["line"] = np.pad(np.eye(3), 5)
    for number, (name, _, scene) in enumerate(itertools.islice(scenes(data, part), 12)):
        for shape, (kind, blur) in enumerate(blurs.items()):
            rng, kernel = np.random.default_rng((PARTS[part], number, shape)), blur / blur.sum()
            yield Case(f"{name}-{kind}", kind, *photographed(scene, kernel, rng), kernel)


def levin(data: Path) -> Iterator[Case]:
    with np.load(data / "levin09_im1_im2.npz") as file:
        for scene, shake in np.ndindex(2, _SHAKES):
            pair = file["blurred"][scene, shake] / 255, file["sharp"][scene] / 255
            yield Case(f"levin{scene + 1}-{shake}", "real", *pair, file[f"kernel{shake + 1}"])


def aligned_error(image: Array, sharp: Array, border: int = 15, reach: int = 5) -> float:
    """The mean squared error inside the border, at the best shift in quarter pixels."""
    inner, errors = sharp[border:-border, border:-border], []
    near = slice(border - reach, reach - border)
    for down, right in itertools.product(np.arange(4) / 4, repeat=2):
        moved = (1 - down) * image + down * np.roll(image, -1, 0)
        moved = ((1 - right) * moved + right * np.roll(moved, -1, 1))[near, near]
        # All whole shifts at once, as ‖a‖² − 2⟨a, b⟩ + ‖b‖².
        squares = signal.correlate(moved**2, np.ones_like(inner), "valid", "fft")
        squares += np.square(inner).sum() - 2 * signal.correlate(moved, inner, "valid", "fft")
        errors.append(squares[: -1 if down else None, : -1 if right else None].min())
    return float(min(errors) / inner.size)

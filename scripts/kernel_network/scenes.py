"""Sharp scenes to train on: freely licensed photographs, heaps of shapes, and print.

None of the benchmarks' pictures or fonts is among them.
"""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import fft, ndimage

SIDE = 384
_PHOTOGRAPHS = {
    "skimage/data": "astronaut.png brick.png motorcycle_left.png chelsea.png coffee.png coins.png "
    "grass.png gravel.png rocket.jpg astronaut.png motorcycle_left.png coffee.png ihc.png",
    "sklearn/datasets/images": "china.jpg flower.jpg china.jpg",
    "matplotlib/mpl-data/sample_data": "grace_hopper.jpg",
}
_FONTS = ["DejaVuSans", "DejaVuSans-Bold", "DejaVuSansMono", "DejaVuSerif", "STIXGeneral"]
_FONTS += ["STIXGeneralItalic", "cmss10"]
_FILTERS = Image.Resampling.BOX, Image.Resampling.BILINEAR, Image.Resampling.LANCZOS


def _installed(folder):
    package, rest = folder.split("/", 1)
    return Path(find_spec(package).origin).parent / rest


def _resized(picture, zoom, rng):
    shape = [round(zoom * length) for length in picture.shape[::-1]]
    return np.array(Image.fromarray(picture.astype("f")).resize(shape, _FILTERS[rng.integers(3)]))


def cropped(picture, side, rng):
    picture = np.pad(picture, [(0, max(0, side - n)) for n in picture.shape], "reflect")
    top, left = (rng.integers(n - side + 1) for n in picture.shape)
    turned = np.rot90(picture[top : top + side, left : left + side], rng.integers(4))
    return turned[:: rng.choice([-1, 1])]


def photograph(rng):
    paths = [_installed(at) / name for at, names in _PHOTOGRAPHS.items() for name in names.split()]
    colours = np.asarray(Image.open(paths[rng.integers(len(paths))]).convert("RGB"), "f") / 255
    grey = colours @ rng.dirichlet([2, 3, 1])
    if rng.random() < 0.4:
        return grey
    if rng.random() < 0.6:
        grey = ndimage.rotate(grey, rng.uniform(-45, 45), reshape=False, mode="reflect")
    return _resized(grey, rng.uniform(0.45, 0.95), rng)


def _texture(side, rng):
    """Clouds, fibres, or stripes and weave that bend."""
    down, right = np.meshgrid(fft.fftfreq(side), fft.rfftfreq(side), indexing="ij")

    def clouds(power, stretch=1.0):
        angle = rng.uniform(0, np.pi)
        along, across = (down * np.cos(a) + right * np.sin(a) for a in (angle, angle + np.pi / 2))
        sizes = np.hypot(np.hypot(stretch * along, across), 2 / side) ** -power
        field = fft.irfft2(fft.rfft2(rng.standard_normal((side, side))) * sizes)
        return (field - field.mean()) / field.std()

    if rng.random() < 0.6:
        return np.tanh(clouds(rng.uniform(0.7, 1.8), np.exp(rng.exponential(0.7))) / 2) * 2
    angle, period = rng.uniform(0, np.pi) * rng.integers(2), np.exp(rng.uniform(1.7, 3.8))
    rows, columns = np.indices((side, side)) + rng.exponential(6) * clouds(3)
    waves = [
        np.sin(2 * np.pi / period * (rows * np.cos(a) + columns * np.sin(a)))
        for a in (angle, angle + rng.uniform(1, 2))[: rng.integers(1, 3)]
    ]
    return np.tanh(rng.uniform(0.5, 5) * (np.min(waves, axis=0) + rng.uniform(-0.3, 0.9)))


def leaves(rng):
    """Shapes of all sizes that hide each other, each with its shading and texture."""
    side, least = 2 * SIDE, np.exp(rng.uniform(1.2, 4))
    count = int(min(6000, 1.5 * side**2 / least**2 / 8)) + 10
    labels = Image.new("I", (side, side))
    draw, is_built, tilt = ImageDraw.Draw(labels), rng.random() < 0.35, rng.normal(0, 0.15)
    for label in range(1, count):
        radius = min(least * rng.random() ** -0.6, side / 2)
        corners = 4 if is_built and rng.random() < 0.8 else rng.choice([3, 4, 6, 30, 30])
        angles = 2 * np.pi * (np.arange(corners) + 0.5) / corners
        wobble = 1 + 0.2 * (corners > 4) * np.sin(rng.integers(2, 6) * angles + rng.uniform(0, 6))
        thinning = np.exp(-rng.exponential(0.8))
        outline = radius * wobble * (np.cos(angles) + 1j * thinning * np.sin(angles))
        turn = tilt + np.pi / 2 * rng.integers(2) if is_built else rng.uniform(0, 2 * np.pi)
        outline = outline * np.exp(1j * turn) / thinning**0.3 + side * complex(*rng.random(2))
        draw.polygon(list(zip(outline.real, outline.imag, strict=True)), label)
    labels = np.asarray(labels)
    textures = [_texture(side, rng) for _ in range(3)]
    textures += [4 * _resized(cropped(photograph(rng), SIDE, rng), 2, rng) - 2 for _ in range(2)]
    texture = np.choose(rng.integers(5, size=count)[labels], textures)
    shades, strengths = rng.beta(2, 2, count), rng.exponential(rng.uniform(0.02, 0.12), count)
    shading = ndimage.zoom(rng.standard_normal((8, 8)), side / 8, order=2)
    scene = shades[labels] + strengths[labels] * texture
    scene += rng.normal(0, 0.08, count)[labels] * shading
    if rng.random() < 0.5:  # A part is out of focus.
        is_far = (shading.T + rng.normal(0, 0.5, count)[labels] > rng.uniform(-0.3, 1)) * 1.0
        scene += is_far * (ndimage.gaussian_filter(scene, rng.uniform(1.5, 7)) - scene)
    return _resized(ndimage.gaussian_filter(scene.clip(0, 1), rng.uniform(0, 1.1)), 0.5, rng)


def page(rng):
    zoom, points = rng.integers(1, 3), np.exp(rng.uniform(2.2, 3.6))
    path = _installed("matplotlib/mpl-data/fonts/ttf") / f"{rng.choice(_FONTS)}.ttf"
    font, ink = ImageFont.truetype(path, zoom * points), Image.new("L", (zoom * SIDE,) * 2)
    letters = list(3 * "etaoinshr   " + "abcdefghijklmnopqrstuvwxyz,.ABEHMRSTW0123456789")
    for top in np.arange(0, ink.height, zoom * points * rng.uniform(1.1, 2)):
        ImageDraw.Draw(ink).text((0, top), "".join(rng.choice(letters, 100)), 255, font)
    if zoom > 1:
        ink = ink.rotate(rng.normal(0, 4), Image.Resampling.BICUBIC)
    share, paper = _resized(np.asarray(ink) / 255, 1 / zoom, rng), rng.uniform(0.6, 1)
    if rng.random() < 0.3:
        paper = paper - rng.uniform(0, 0.5) * cropped(photograph(rng), SIDE, rng)
    return paper + share * (rng.uniform(0, 0.3) - paper)


def many(count, rng):
    kinds = rng.choice([photograph, leaves, page], count, p=[0.52, 0.35, 0.13])
    return [kind(rng).clip(0, 1).astype(np.float16) for kind in kinds]

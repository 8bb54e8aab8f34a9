"""Line charts, as SVG or as a picture. No plotting library is needed to get a report."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from .._types import Array
from .markup import Html, tag

_WIDTH, _HEIGHT = 480, 280
_LEFT, _RIGHT, _TOP, _BOTTOM = 76, 464, 30, 236
_COLOURS = "#1f66b0", "#c8571b", "#2b8a3e", "#7b3fb5", "#b0306a", "#5c6670"
_GRID, _INK = "#dde1e6", "#444b54"
_MOST_POINTS = 1000
_MOST_DOTS = 40
_LETTER_WIDTH = 7

_Line = tuple[list[tuple[float, float]], str]
_Label = tuple[float, float, str, str, str]


@dataclass
class Chart:
    """Named series against `x`. The scale is logarithmic where they span decades."""

    x_name: str
    x: Sequence[float]
    series: Mapping[str, Sequence[float]]

    def svg(self) -> Html:
        lines, labels = self._layout()
        parts = []
        for points, colour in lines:
            parts.append(_polyline(points, colour))
            parts += [
                tag("circle", cx=x, cy=y, r=2.5, fill=colour) for x, y in _dots(points, colour)
            ]
        for x, y, text, anchor, colour in labels:
            parts.append(tag("text", text, x=x, y=y, text_anchor=anchor, fill=colour))
        title = tag("title", f"{' and '.join(self.series)} against {self.x_name}")
        return tag("svg", title, *parts, viewBox=f"0 0 {_WIDTH} {_HEIGHT}", class_="chart")

    def picture(self, height: int) -> Image.Image:
        zoom = 4  # Pillow's lines are jagged, so draw large and then reduce.
        canvas = Image.new("RGB", (zoom * _WIDTH, zoom * _HEIGHT), "white")
        draw, font = ImageDraw.Draw(canvas), ImageFont.load_default(12 * zoom)
        lines, labels = self._layout()
        for points, colour in lines:
            width = zoom if colour == _GRID else 2 * zoom
            draw.line([(zoom * x, zoom * y) for x, y in points], colour, width, "curve")
            for x, y in _dots(points, colour):
                draw.circle((zoom * x, zoom * y), 2.5 * zoom, colour)
        for x, y, text, anchor, colour in labels:
            side = {"start": "ls", "middle": "ms", "end": "rs"}[anchor]
            draw.text((zoom * x, zoom * y), text, colour, font, side)
        return canvas.resize((height * _WIDTH // _HEIGHT, height), Image.Resampling.LANCZOS)

    def _layout(self) -> tuple[list[_Line], list[_Label]]:
        x, ys = np.array(self.x, float), np.array(list(self.series.values()), float)
        known = ys[np.isfinite(ys)] if np.isfinite(ys).any() else np.zeros(1)
        is_log = known.max() > 100 * known.min() > 0
        if is_log:
            ys, known = np.log10(ys), np.log10(known)
        x_ticks = _ticks(x.min(), x.max(), is_whole=bool((x == x.round()).all()))
        y_ticks = _ticks(known.min(), known.max(), is_whole=is_log)

        def place(x: float, y: float) -> tuple[float, float]:
            across = np.interp(x, x_ticks[[0, -1]], [_LEFT, _RIGHT])
            down = np.interp(y, y_ticks[[0, -1]], [_BOTTOM, _TOP])
            return round(float(across), 1), round(float(down), 1)

        lines: list[_Line] = []
        labels: list[_Label] = [((_LEFT + _RIGHT) / 2, _HEIGHT - 6, self.x_name, "middle", _INK)]
        for tick, text in zip(y_ticks, _texts(10**y_ticks if is_log else y_ticks), strict=True):
            down = place(0, tick)[1]
            lines.append(([(_LEFT, down), (_RIGHT, down)], _GRID))
            labels.append((_LEFT - 6, down + 4, text, "end", _INK))
        for tick, text in zip(x_ticks, _texts(x_ticks), strict=True):
            labels.append((place(tick, 0)[0], _BOTTOM + 18, text, "middle", _INK))
        across = _LEFT
        for name, y, colour in zip(self.series, ys, _COLOURS, strict=False):
            shown = _thinned(np.flatnonzero(np.isfinite(y)))
            lines.append(([place(x[i], y[i]) for i in shown], colour))
            labels.append((across, _TOP - 12, name, "start", colour))
            across += _LETTER_WIDTH * (len(name) + 2)
        return lines, labels


def profile(values: Array) -> Html:
    """A small curve of `values` beside their zero line."""
    width, height = 200, 70
    # The extremes of each stretch, so that a narrow peak is not lost.
    starts = np.unique(np.linspace(0, len(values) - 1, 2 * width).astype(int))
    ends = np.c_[np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)]
    span = [min(values.min(), 0), max(values.max(), 0)]
    x = np.linspace(1, width - 1, len(starts)).repeat(2).round(1)
    y: Array = np.interp(np.append(0, ends), span, [height - 2, 2]).round(1)
    zero = _polyline([(0, y[0]), (width, y[0])], _GRID)
    curve = _polyline(list(dict.fromkeys(zip(x, y[1:], strict=True))), _COLOURS[0])
    return tag("svg", zero, curve, viewBox=f"0 0 {width} {height}", class_="profile")


def _polyline(points: list[tuple[float, float]], colour: str) -> Html:
    path = " ".join(f"{x},{y}" for x, y in points)
    width = 1 if colour == _GRID else 1.5
    return tag("polyline", points=path, stroke=colour, stroke_width=width, fill="none")


def _dots(points: list[tuple[float, float]], colour: str) -> Iterator[tuple[float, float]]:
    if colour != _GRID and len(points) <= _MOST_DOTS:
        yield from points


def _thinned(index: Array) -> Array:
    if len(index) <= _MOST_POINTS:
        return index
    return index[np.linspace(0, len(index) - 1, _MOST_POINTS).astype(int)]


def _ticks(low: float, high: float, is_whole: bool) -> Array:
    """A few round numbers that enclose `low` and `high`."""
    rough = max(high - low, 1e-6 * abs(high), 1e-300) / 5 if low or high else 1
    unit = 10.0 ** math.floor(math.log10(rough))
    step = max(next(m * unit for m in (1, 2, 5, 10) if m * unit >= rough or m == 10), is_whole)
    first = math.floor(low / step)
    return step * np.arange(first, max(math.ceil(high / step), first + 1) + 1, dtype=float)


def _texts(ticks: Array) -> list[str]:
    """The ticks with the fewest digits that give each of them in full."""
    for digits in range(4, 10):
        texts = [f"{tick:.{digits}g}" for tick in ticks]
        if np.allclose(np.array(texts, float), ticks, rtol=1e-10, atol=0):
            break
    return [text.replace("e+0", "e").replace("e+", "e").replace("e-0", "e-") for text in texts]

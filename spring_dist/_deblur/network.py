"""A small network that is shown a photograph and a rough kernel, and gives a better one.

A wrong kernel leaves ghosts and ringing in a linear restoration. The first half takes them out,
and what its image then fails to explain says how the kernel should move. The second half weighs
that evidence at each frequency, and knows what a camera's path looks like.

It is written once for NumPy, which runs it, and for PyTorch, which trains it. So every array has a
leading axis of pictures, and a layer's channels come last.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

GRID_MULTIPLE = 8
FLAWLESS = 0.8  # An error ratio below any real one.
_DAMPINGS = 0.5, 3.0, 20.0  # Of three Wiener filters, in variances of the noise.
_FILLING_STEPS = 6
_WIDTHS, _KERNEL_WIDTH, _N_CLUES, _N_ROUNDS = (48, 80, 80), 32, 8, 2
_BEND = 0.01  # Of the softplus that keeps the taps positive.


class Advice(NamedTuple):
    kernel: Any
    image: Any
    flaw: Any
    """Of the kernel that was shown: a guess at `log(error ratio − FLAWLESS)`."""


@dataclass(frozen=True)
class Network:
    xp: Any
    fft: Any
    relu: Callable[[Any], Any]
    layer: Callable[[str, Any, int, int], Any]
    """From a name, an input, the channels to give and the filters' side, to a convolution."""

    def advise(self, pixels: Any, seen: Any, noise: Any, kernel: Any) -> Advice:
        """`pixels` lie on a periodic grid, in units of their slopes. `seen` is 0 outside them."""
        xp, grid, side = self.xp, pixels.shape[1:], kernel.shape[1]
        blur, laplacian = self.spectrum_of(kernel, grid), self.laplacian(grid)
        grain = (noise**2 + 0.003) * laplacian / 4
        values = self._filled(pixels, seen, grain / (_power(blur) + grain))
        matched = values * blur.conj()
        crisp, middle, soft = (
            self.fft.irfft2(matched / (_power(blur) + damping * grain), grid)
            for damping in _DAMPINGS
        )
        filled = self.fft.irfft2(values, grid)
        shown = [*self._slopes(middle), crisp - middle, middle - soft, *self._slopes(filled)]
        shown = [part / 2 for part in shown] + [seen, seen * xp.log(noise + 0.02) / 2]
        maps, summary = self._cleaned(xp.stack(shown, -1))
        image = middle + 2 * maps[..., 0]
        gate, *trusts = (1 + xp.tanh(maps[..., channel] / 2) for channel in (1, 2, 3))

        # One view has all of the image, and the other only the edges that are sure.
        whitened = self.fft.rfft2(image) * laplacian**0.5
        edges = [self.fft.rfft2(gate * slope) for slope in self._slopes(image)]
        targets = [self.fft.rfft2(slope) for slope in self._slopes(filled)]
        count = seen.sum((1, 2))[:, None, None]

        def local(spectrum: Any) -> Any:
            return self._smoothed(spectrum / count, grid, side)

        moves, facts = [], []
        views = [(whitened, values * laplacian**0.5)], list(zip(edges, targets, strict=True))
        for pairs, trust in zip(views, trusts, strict=True):
            pull = energy = left = 0
            for scene, target in pairs:
                misfit = self.fft.rfft2(seen * trust * self.fft.irfft2(target - blur * scene, grid))
                pull, energy = pull + scene.conj() * misfit, energy + _power(scene)
                left = left + _power(misfit)
            energy = abs(local(energy)) + 0.01
            moves.append(local(pull) / (energy + 0.1 * energy.mean((1, 2))[:, None, None]))
            facts += [energy, abs(local(left))]
        small = (2 * side + 2,) * 2
        given, bends = self.spectrum_of(kernel, small), self.laplacian(small)
        length = (kernel**2).sum((1, 2))[:, None, None] ** 0.5
        facts += [abs(local(_power(values) * laplacian)), abs(local(count * _power(blur)))]
        facts += [_power(given), noise**2 * bends, bends, length**2, (count / 2e4).clip(0, 2.2)]
        logs = xp.stack([xp.log(fact + 1e-4) / 3 + 0 * given.real for fact in facts], -1)
        state = self._rectified("weigh1", self._rectified("weigh0", logs, 32, 1), 32, 1)

        better = kernel
        for number in range(_N_ROUNDS):
            sources = [*moves, given, self.spectrum_of(better, small) - given][: 3 + number]
            mixed = sum(
                self.layer(f"gains{number}{n}", state, _N_CLUES, 1) * source[..., None]
                for n, source in enumerate(sources)
            )
            clues = self._middle(self.fft.irfft2(mixed, small, (1, 2)), side // 2)
            better, taps = self._redrawn(f"path{number}", better, clues, length)
        pooled = summary, state.mean((1, 2)), (taps * better[..., None]).sum((1, 2))
        verdict = self._rectified("judge", xp.concatenate(pooled, -1)[:, None, None], 64, 1)
        return Advice(better, image, self.layer("flaw", verdict, 1, 1)[:, 0, 0, 0])

    def spectrum_of(self, kernel: Any, grid: tuple[int, ...]) -> Any:
        """With its middle tap at the origin."""
        turns = np.add.outer(np.fft.fftfreq(grid[0]), np.fft.rfftfreq(grid[1]))
        phases = np.exp(2j * np.pi * (kernel.shape[1] // 2) * turns).astype(np.complex64)
        return self.fft.rfft2(kernel, grid) * self.xp.asarray(phases)

    def laplacian(self, grid: tuple[int, ...]) -> Any:
        down, right = np.fft.fftfreq(grid[0]), np.fft.rfftfreq(grid[1])
        parts = (2 - 2 * np.cos(2 * np.pi * f, dtype=np.float32) for f in (down, right))
        return self.xp.asarray(np.add.outer(*parts))

    def _filled(self, pixels: Any, seen: Any, unlikely: Any) -> Any:
        """The spectrum, once what is not seen has lost the frequencies that would ring."""
        ahead = pixels
        for step in range(_FILLING_STEPS):
            ringing = self.fft.irfft2(self.fft.rfft2(ahead) * unlikely, pixels.shape[1:])
            pixels, last = ahead - (1 - seen) * ringing, pixels
            ahead = pixels + (step + 1) / (step + 3) * (pixels - last)
        return self.fft.rfft2(pixels)

    def _cleaned(self, shown: Any) -> tuple[Any, Any]:
        """A U-Net, from half to an eighth of the size. Its four maps, and its mean features."""
        x, skipped = shown, []
        for depth, width in enumerate(_WIDTHS):
            x = self._rectified(f"down{depth}", _folded(x), width, 1 if depth else 3)
            for number in range(2):
                x = x + self._rectified(f"down{depth}{number}", x, width, 3)
            skipped.append(x)
        summary = x.mean((1, 2))
        for depth in 1, 0:
            x = skipped[depth] + _unfolded(self.layer(f"up{depth}", x, 4 * _WIDTHS[depth], 1))
            x = self._rectified(f"up{depth}0", x, _WIDTHS[depth], 3)
        return _unfolded(self.layer("maps", x, 16, 3)), summary

    def _redrawn(self, name: str, kernel: Any, clues: Any, length: Any) -> tuple[Any, Any]:
        """The next kernel, and the features of each tap."""
        x = self.xp.concatenate([kernel[..., None], clues], -1) * (8 / length[..., None])
        x = self._rectified(name, x, _KERNEL_WIDTH, 3)
        for number in range(3):
            x = x + self._rectified(f"{name}{number}", x, _KERNEL_WIDTH, 3)
        free = (kernel / length + self.layer(f"{name}taps", x, 1, 3)[..., 0] / 8) / _BEND - 5
        taps = self.relu(free) + self.xp.log1p(self.xp.exp(-abs(free))) + 1e-12
        return taps / taps.sum((1, 2))[:, None, None], x

    def _rectified(self, name: str, x: Any, width: int, side: int) -> Any:
        return self.relu(self.layer(name, x, width, side))

    def _slopes(self, picture: Any) -> list[Any]:
        return [self.xp.roll(picture, -1, axis) - picture for axis in (1, 2)]

    def _smoothed(self, spectrum: Any, grid: tuple[int, ...], side: int) -> Any:
        """On a kernel's coarser grid: of the lags that matter to it, faded out."""
        lags = self._middle(self.fft.irfft2(spectrum + 0j, grid), side)
        fading = 1 - abs(np.arange(-side, side + 1, dtype=np.float32)) / (side + 1)
        faded = lags * self.xp.asarray(np.outer(fading, fading))
        return self.spectrum_of(faded, (2 * side + 2,) * 2)

    def _middle(self, lags: Any, reach: int) -> Any:
        offsets = np.arange(-reach, reach + 1)
        return lags[:, offsets % lags.shape[1]][:, :, offsets % lags.shape[2]]


def _power(spectrum: Any) -> Any:
    return spectrum.real**2 + spectrum.imag**2


def _folded(x: Any) -> Any:
    """Half the size, with each square of four pixels in the channels."""
    count, height, width, _ = x.shape
    squares = x.reshape(count, height // 2, 2, width // 2, -1).swapaxes(2, 3)
    return squares.reshape(count, height // 2, width // 2, -1)


def _unfolded(x: Any) -> Any:
    count, height, width, _ = x.shape
    squares = x.reshape(count, height, width, 2, -1).swapaxes(2, 3)
    return squares.reshape(count, 2 * height, 2 * width, -1)

"""The kernel-refinement network: from a photograph and a rough kernel, it predicts a better one.

A wrong kernel leaves echoes and ringing in a Wiener restoration. A U-Net takes them out, and the
residual of its image says how the kernel should move. The second half weighs that evidence at each
frequency, and has learnt what a camera's path looks like.

It is written once for NumPy, which runs it, and for PyTorch, which trains it. So every array has a
leading axis of pictures, and a layer's channels come last.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

GRID_MULTIPLE = 8
LEAST_ERROR_RATIO = 0.8  # Below any real one.
_DAMPINGS = 0.5, 3.0, 20.0  # Of three Wiener filters, in variances of the noise.
_INPAINTING_STEPS = 6
_WIDTHS, _KERNEL_WIDTH, _N_DIRECTIONS, _N_UPDATES = (48, 80, 80), 32, 8, 2
_SOFTPLUS_WIDTH = 0.01


class Prediction(NamedTuple):
    kernel: Any
    image: Any
    log_error: Any
    """Of the kernel that was given: `log(error ratio − LEAST_ERROR_RATIO)`."""


@dataclass(frozen=True)
class Network:
    xp: Any
    fft: Any
    relu: Callable[[Any], Any]
    """It may overwrite its argument."""
    layer: Callable[[str, Any, int, int], Any]
    """From a name, an input, the channels to give and the filters' side, to a convolution."""

    def __call__(self, pixels: Any, mask: Any, noise: Any, kernel: Any) -> Prediction:
        """`pixels` lie on a periodic grid, in units of their RMS gradient. `mask` is 0 outside."""
        xp, grid, side = self.xp, pixels.shape[1:], kernel.shape[1]
        blur, laplacian = self.spectrum_of(kernel, grid), self.laplacian(grid)
        passed, noise_ratio = _power(blur), (noise**2 + 0.003) * laplacian / 4
        values = self._inpainted(pixels, mask, noise_ratio / (passed + noise_ratio))
        matched = values * blur.conj()
        sharp, middle, soft = (
            self.fft.irfft2(matched / (passed + damping * noise_ratio), grid)
            for damping in _DAMPINGS
        )
        observed = self._differences(self.fft.irfft2(values, grid))
        inputs = [*self._differences(middle), sharp - middle, middle - soft, *observed]
        inputs = [part / 2 for part in inputs] + [mask, mask * xp.log(noise + 0.02) / 2]
        maps, summary = self._unet(xp.stack(inputs, -1))
        image = middle + 2 * maps[..., 0]
        gate, *weights = (1 + xp.tanh(maps[..., channel] / 2) for channel in (1, 2, 3))

        # One view has all of the image, and the other only the edges that are sure.
        whitened = self.fft.rfft2(image) * laplacian**0.5
        edges = [self.fft.rfft2(gate * part) for part in self._differences(image)]
        targets = [self.fft.rfft2(part) for part in observed]
        count = mask.sum((1, 2))[:, None, None]

        def local(spectrum: Any) -> Any:
            return self._smoothed(spectrum / count, grid, side)

        moves, features = [], []
        views = [(whitened, values * laplacian**0.5)], list(zip(edges, targets, strict=True))
        for pairs, weight in zip(views, weights, strict=True):
            descent = energy = unexplained = 0
            for scene, target in pairs:
                residual = self.fft.irfft2(target - blur * scene, grid)
                residual = self.fft.rfft2(mask * weight * residual)
                descent, energy = descent + scene.conj() * residual, energy + _power(scene)
                unexplained = unexplained + _power(residual)
            energy = abs(local(energy)) + 0.01
            moves.append(local(descent) / (energy + 0.1 * energy.mean((1, 2))[:, None, None]))
            features += [energy, abs(local(unexplained))]
        small = (2 * side + 2,) * 2
        given, roughness = self.spectrum_of(kernel, small), self.laplacian(small)
        norm = (kernel**2).sum((1, 2))[:, None, None] ** 0.5
        features += [abs(local(_power(values) * laplacian)), abs(local(count * passed))]
        features += [_power(given), noise**2 * roughness, roughness, norm**2]
        features += [(count / 2e4).clip(0, 2.2)]
        logs = xp.stack([xp.log(part + 1e-4) / 3 + 0 * given.real for part in features], -1)
        state = self._rectified("spectral1", self._rectified("spectral0", logs, 32, 1), 32, 1)

        better = kernel
        for number in range(_N_UPDATES):
            sources = [*moves, given, self.spectrum_of(better, small) - given][: 3 + number]
            mixed = sum(
                self.layer(f"gains{number}{n}", state, _N_DIRECTIONS, 1) * source[..., None]
                for n, source in enumerate(sources)
            )
            directions = self._middle(self.fft.irfft2(mixed, small, (1, 2)), side // 2)
            better, taps = self._updated(f"kernel{number}", better, directions, norm)
        pooled = summary, state.mean((1, 2)), (taps * better[..., None]).sum((1, 2))
        hidden = self._rectified("pooled", xp.concatenate(pooled, -1)[:, None, None], 64, 1)
        return Prediction(better, image, self.layer("error", hidden, 1, 1)[:, 0, 0, 0])

    def spectrum_of(self, kernel: Any, grid: tuple[int, ...]) -> Any:
        """With its middle tap at the origin."""
        down, right = (
            np.exp(2j * np.pi * (kernel.shape[1] // 2) * frequencies).astype(np.complex64)
            for frequencies in (np.fft.fftfreq(grid[0]), np.fft.rfftfreq(grid[1]))
        )
        return self.fft.rfft2(kernel, grid) * self.xp.asarray(np.outer(down, right))

    def laplacian(self, grid: tuple[int, ...]) -> Any:
        down, right = np.fft.fftfreq(grid[0]), np.fft.rfftfreq(grid[1])
        parts = (2 - 2 * np.cos(2 * np.pi * f, dtype=np.float32) for f in (down, right))
        return self.xp.asarray(np.add.outer(*parts))

    def _inpainted(self, pixels: Any, mask: Any, unlikely: Any) -> Any:
        """The spectrum, once the unobserved pixels have lost the frequencies that would ring."""
        ahead, unobserved = pixels, 1 - mask
        for step in range(_INPAINTING_STEPS):
            ringing = self.fft.irfft2(self.fft.rfft2(ahead) * unlikely, pixels.shape[1:])
            pixels, last = ahead - unobserved * ringing, pixels
            ahead = pixels + (step + 1) / (step + 3) * (pixels - last)
        return self.fft.rfft2(pixels)

    def _unet(self, x: Any) -> tuple[Any, Any]:
        """From half to an eighth of the size. Its four maps, and its mean features."""
        skipped = []
        for depth, width in enumerate(_WIDTHS):
            x = self._rectified(f"down{depth}", _space_to_depth(x), width, 1 if depth else 3)
            for number in range(2):
                x = x + self._rectified(f"down{depth}{number}", x, width, 3)
            skipped.append(x)
        summary = x.mean((1, 2))
        for depth in 1, 0:
            x = skipped.pop(depth) + _depth_to_space(
                self.layer(f"up{depth}", x, 4 * _WIDTHS[depth], 1)
            )
            x = self._rectified(f"up{depth}0", x, _WIDTHS[depth], 3)
        return _depth_to_space(self.layer("maps", x, 16, 3)), summary

    def _updated(self, name: str, kernel: Any, directions: Any, norm: Any) -> tuple[Any, Any]:
        """The next kernel, which a softplus keeps positive, and the features of each tap."""
        x = self.xp.concatenate([kernel[..., None], directions], -1) * (8 / norm[..., None])
        x = self._rectified(name, x, _KERNEL_WIDTH, 3)
        for number in range(3):
            x = x + self._rectified(f"{name}{number}", x, _KERNEL_WIDTH, 3)
        free = (kernel / norm + self.layer(f"{name}taps", x, 1, 3)[..., 0] / 8) / _SOFTPLUS_WIDTH
        free = free - 5
        taps = self.xp.log1p(self.xp.exp(-abs(free))) + self.relu(free) + 1e-12
        return taps / taps.sum((1, 2))[:, None, None], x

    def _rectified(self, name: str, x: Any, width: int, side: int) -> Any:
        return self.relu(self.layer(name, x, width, side))

    def _differences(self, picture: Any) -> list[Any]:
        return [self.xp.roll(picture, -1, axis) - picture for axis in (1, 2)]

    def _smoothed(self, spectrum: Any, grid: tuple[int, ...], side: int) -> Any:
        """On a kernel's coarser grid: of the lags that matter to it, under a triangular window."""
        lags = self._middle(self.fft.irfft2(spectrum + 0j, grid), side)
        window = 1 - abs(np.arange(-side, side + 1, dtype=np.float32)) / (side + 1)
        tapered = lags * self.xp.asarray(np.outer(window, window))
        return self.spectrum_of(tapered, (2 * side + 2,) * 2)

    def _middle(self, lags: Any, reach: int) -> Any:
        offsets = np.arange(-reach, reach + 1)
        return lags[:, offsets % lags.shape[1]][:, :, offsets % lags.shape[2]]


def _power(spectrum: Any) -> Any:
    return spectrum.real**2 + spectrum.imag**2


def _space_to_depth(x: Any) -> Any:
    """Half the size, with each square of four pixels in the channels."""
    count, height, width, _ = x.shape
    squares = x.reshape(count, height // 2, 2, width // 2, -1).swapaxes(2, 3)
    return squares.reshape(count, height // 2, width // 2, -1)


def _depth_to_space(x: Any) -> Any:
    count, height, width, _ = x.shape
    squares = x.reshape(count, height, width, 2, -1).swapaxes(2, 3)
    return squares.reshape(count, 2 * height, 2 * width, -1)

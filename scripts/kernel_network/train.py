"""Train the kernel-refinement network. It needs torch, scikit-image and matplotlib.

Each example stays in a pool for several steps, with the network's last answer as its next guess. So
the network learns to correct its own mistakes, and only one step is ever differentiated.
"""

import argparse
import math

import numpy as np
import torch
from torch import multiprocessing
from torch.nn import functional

from scripts.kernel_network import scenes
from scripts.kernel_network.examples import Example, example
from spring_dist._deblur.network import LEAST_ERROR_RATIO, Network

# The grid, the kernel's side, and the examples in a batch.
SHAPES = [(80, 15, 8), (128, 23, 5), (160, 29, 3), (192, 35, 3), (256, 39, 2)]
SHAPES += [(128, 23, 5), (240, 49, 2)]
N_SCENES, POOL = 1000, 48
GOOD, RENEWALS = -1.2, (0.12, 0.3)  # An example whose log error is below that is dropped sooner.
LOSS_WEIGHTS = 1, 0.5, 3, 0.2  # Of the four `losses`.
LAST_LAYERS = "maps", "taps", "error"
PRECISION = torch.bfloat16 if torch.cpu._is_avx512_bf16_supported() else torch.float32


class Layers(dict):
    """Each is made when it is first called."""

    def __call__(self, name, x, width, side):
        if name not in self:
            scale = (0.05 if name.endswith(LAST_LAYERS) else 1) / math.sqrt(x.shape[-1]) / side
            self[name] = (scale * torch.randn(width, side, side, x.shape[-1])).requires_grad_()
            self[f"{name}+"] = torch.zeros(width, requires_grad=True)
        parts = x.permute(0, 3, 1, 2), self[name].permute(0, 3, 1, 2), self[f"{name}+"]
        if not name.startswith(("down", "up", "maps", "kernel")):
            return functional.linear(x, self[name][:, 0, 0], parts[2])
        out = functional.conv2d(*(part.to(PRECISION) for part in parts), padding=side // 2)
        return (out.float() if name.endswith(LAST_LAYERS) else out).permute(0, 2, 3, 1)


def stacked(examples):
    return Example(*(torch.from_numpy(np.stack(parts)) for parts in zip(*examples, strict=True)))


def phases(grid, shifts):
    down, right = torch.fft.fftfreq(grid[0])[:, None], torch.fft.rfftfreq(grid[1])
    turns = down * shifts[:, :1, None] + right * shifts[:, 1:, None]
    return torch.polar(torch.ones_like(turns), -2 * math.pi * turns)


@torch.no_grad()
def best_shifts(found, true, grid):
    """What moves the spectrum `true` onto `found`, between pixels too."""
    overlaps = torch.fft.irfft2(found * true.conj(), grid)
    best, every = overlaps.flatten(1).argmax(1), torch.arange(len(found))
    row, column = best // grid[1], best % grid[1]
    shifts = []
    for place, down, right in (row, 1, 0), (column, 0, 1):
        a, b, c = (
            overlaps[every, (row + n * down) % grid[0], (column + n * right) % grid[1]]
            for n in (-1, 0, 1)
        )
        whole = (place + grid[0] // 2) % grid[0] - grid[0] // 2
        shifts.append(whole + (c - a) / (2 * (2 * b - a - c) + 1e-12))
    return torch.stack(shifts, 1)


def log_errors(network, kernel, batch):
    """Of a kernel: by the error of a Wiener filter, and by its taps. Then the truth's shift."""
    grid = (2 * kernel.shape[1] + 2,) * 2
    found, true = (network.spectrum_of(k, grid) for k in (kernel, batch.kernel))
    laplacian = network.laplacian(grid)
    shifts = best_shifts(found / (1 + laplacian), true, grid)
    true = true * phases(grid, shifts)
    energy = sum((batch.scene.diff(dim=axis) ** 2).mean((1, 2)) for axis in (1, 2))
    scene = (energy[:, None, None] + 0.01) / (laplacian + 0.02) / (1 + laplacian / 2)
    variance = batch.noise**2 + 0.01

    def error(blur):
        wiener = blur.conj() * scene / (abs(blur) ** 2 * scene + variance)
        return (scene * abs(1 - wiener * true) ** 2 + variance * abs(wiener) ** 2).mean((1, 2))

    apart, size = ((abs(k) ** 2 / (1 + laplacian)).mean((1, 2)) for k in (found - true, true))
    by_error = torch.log(error(found) / error(true) - LEAST_ERROR_RATIO)
    return by_error, torch.log(apart / size + 0.004), shifts


def losses(network, batch):
    """The kernel's two errors, and those of the image and the predicted error. Then the kernel."""
    output, grid = network(*batch[:4]), batch.scene.shape[1:]
    by_error, by_taps, _ = log_errors(network, output.kernel, batch)
    with torch.no_grad():
        before, _, shifts = log_errors(network, batch.guess, batch)
        scene = torch.fft.irfft2(torch.fft.rfft2(batch.scene) * phases(grid, -shifts), grid)
    miss = output.image - scene
    squares = miss**2 / 4 + sum((miss.roll(1, axis) - miss) ** 2 for axis in (1, 2))
    by_image = torch.log((batch.mask * (squares + 0.3).sqrt()).mean((1, 2)) + 1e-3)
    by_prediction = functional.smooth_l1_loss(output.log_error, before, reduction="none", beta=0.3)
    return torch.stack([by_error, by_taps, by_image, by_prediction]), output.kernel.detach()


def orthogonal(matrix):
    """Roughly, by Newton and Schulz's iteration, as in Jordan et al.'s Muon."""
    x = matrix.T if len(matrix) > matrix.shape[1] else matrix
    x = x / (x.norm() + 1e-9)
    for _ in range(5):
        gram = x @ x.T
        x = 3.4445 * x + (2.0315 * gram @ gram - 4.775 * gram) @ x
    return x.T if len(matrix) > matrix.shape[1] else x


def work(worker, layers, bank, gradients, barrier, options):
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    rng = np.random.default_rng([options.seed, worker])
    network = Network(torch, torch.fft, torch.relu, layers)
    pools = [[example(bank, *shape[:2], rng) for _ in range(POOL)] for shape in SHAPES]
    weights = list(layers.values())
    matrices = [w for name, w in layers.items() if w.ndim > 1 and not name.endswith(LAST_LAYERS)]
    adam = torch.optim.Adam([w for w in weights if all(w is not m for m in matrices)], fused=True)
    moments, seen = [torch.zeros_like(m) for m in matrices], []
    for step in range(options.steps):
        (grid, side, count), pool = SHAPES[step % len(SHAPES)], pools[step % len(SHAPES)]
        chosen = rng.choice(POOL, count, replace=False)
        parts, answers = losses(network, stacked([pool[i] for i in chosen]))
        grads = torch.autograd.grad(parts.mean(1) @ torch.tensor(LOSS_WEIGHTS), weights)
        flat = torch.cat([grad.flatten() for grad in grads]).nan_to_num(0, 0, 0)
        gradients[step % 2, worker] = flat / flat.norm().clip(1e-6)
        for i, answer, log_error in zip(chosen, answers.numpy(), parts[0].tolist(), strict=True):
            is_over = rng.random() < RENEWALS[log_error < GOOD] or not np.isfinite(answer).all()
            pool[i] = example(bank, grid, side, rng) if is_over else pool[i]._replace(guess=answer)
        barrier.wait()
        done, total = (step + 1) / options.steps, gradients[step % 2].sum(0)
        rate = options.rate * min(1, (step + 1) / 50, (1 - done) / 0.8)
        for weight, grad in zip(weights, total.split([w.numel() for w in weights]), strict=True):
            weight.grad = grad.view_as(weight)
        adam.param_groups[0]["lr"] = rate / 5
        adam.step()
        with torch.no_grad():
            for matrix, moment in zip(matrices, moments, strict=True):
                ahead = matrix.grad.lerp(moment.lerp_(matrix.grad, 0.07), 0.93)
                matrix -= rate * (orthogonal(ahead.flatten(1)).view_as(matrix) + 0.04 * matrix)
        seen.append(parts.detach().numpy().mean(1))
        if not worker and (step % 250 == 249 or done >= 1):
            print(f"step {step + 1}, {done:.0%}: {np.nanmean(seen[-250:], 0).round(3)}", flush=True)
            np.savez(options.out, **{n: w.detach().half().numpy() for n, w in layers.items()})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", help="the file of weights to write")
    parser.add_argument("--steps", type=int, default=7000)
    parser.add_argument("--rate", type=float, default=0.005)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--resume", help="a file of weights to start from")
    options = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(options.seed)
    rng, layers = np.random.default_rng(options.seed), Layers()
    bank = scenes.many(N_SCENES, rng)
    if options.resume:
        for name, weight in np.load(options.resume).items():
            layers[name] = torch.tensor(weight).float().requires_grad_()
    first = stacked([example(bank, *SHAPES[0][:2], rng)])[:4]
    Network(torch, torch.fft, torch.relu, layers)(*first)
    size, context = sum(w.numel() for w in layers.values()), multiprocessing.get_context("fork")
    print(size, "weights")
    gradients = torch.zeros(2, options.workers, size).share_memory_()
    arguments = layers, bank, gradients, context.Barrier(options.workers, timeout=120), options
    multiprocessing.start_processes(work, arguments, options.workers, start_method="fork")


if __name__ == "__main__":
    main()

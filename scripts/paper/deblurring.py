"""The paper's blind deblurring experiments: two Kodak images under motion and out-of-focus blur."""

import json
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from scipy import signal
from sklearn.exceptions import ConvergenceWarning

from spring_dist import Deblurred, deblur

Array = NDArray[Any]

METHODS = {"SPRING-SARAH": "sarah", "PALM": "palm", "iPALM": "ipalm"}
SIZE, NOISE = 11, 0.003
SNAPSHOTS = (20, 40, 60, 80, 100, 200)  # The epochs at which the kernel is drawn.


def cases(data: Path) -> Iterator[tuple[str, Array, Array, Array]]:
    """Each case's name, sharp image, blurred image and kernel."""
    disc = np.hypot(*(np.indices((SIZE, SIZE)) - SIZE // 2)) <= SIZE // 2
    rng, inner = np.random.default_rng(0), slice(SIZE // 2, -(SIZE // 2))
    for scene in ("kodim08", "kodim15"):
        sharp = np.asarray(Image.open(data / f"{scene}_256.png")) / 255
        for blur, kernel in (("motion", np.eye(SIZE) / SIZE), ("focus", disc / disc.sum())):
            blurred = signal.fftconvolve(sharp, kernel, "valid")
            blurred += rng.normal(0, NOISE, blurred.shape)
            yield f"{scene}-{blur}", sharp[inner, inner], blurred, kernel


def psnr(image: Array, sharp: Array) -> float:
    return float(-10 * np.log10(np.mean(np.square(image - sharp))))


def snapshots(blurred: Array, method: str) -> list[Deblurred]:
    """One run, stopped at each of `SNAPSHOTS` and resumed from its checkpoint."""
    settings = {"method": method, "step": "lipschitz", "tol": 0, "n_workers": 1, "random_state": 0}
    with TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        deblur(blurred, SIZE, single_scale=True, max_iter=2, **settings)  # Loads compiled code.
        return [
            deblur(blurred, SIZE, single_scale=True, max_iter=n, checkpoint=folder, **settings)
            for n in SNAPSHOTS
        ]


def summary(results: dict[str, Deblurred], sharp: Array) -> dict[str, Any]:
    """Objectives are doubled, to the paper's scale. Times are compared when the first run ends."""
    seconds = min(result.history[-1].seconds for result in results.values())
    methods = {}
    for name, result in results.items():
        times, objectives = np.transpose([(p.seconds, 2 * p.objective) for p in result.history])
        methods[name] = {
            "per epoch": objectives[-1],
            "per second": np.interp(seconds, times, objectives),
            "seconds": times[-1],
            "psnr": psnr(result.image, sharp),
        }
    rankings = {
        key: [name for _, name in sorted((found[key], name) for name, found in methods.items())]
        for key in ("per epoch", "per second")
    }
    return {"epochs": SNAPSHOTS[-1], "seconds": seconds, "methods": methods, "ranking": rankings}


def draw(
    path: Path, runs: dict[str, list[Deblurred]], sharp: Array, blurred: Array, kernel: Array
) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 11), layout="constrained")
    curves, images, kernels = figure.subfigures(3, height_ratios=(3, 2.4, 4))
    for axes, against in zip(curves.subplots(1, 2), ("epoch", "seconds"), strict=True):
        for name, (*_, last) in runs.items():
            points = [(getattr(p, against), 2 * p.objective) for p in last.history]
            axes.semilogy(*np.transpose(points), label=name)
        axes.set(xlabel=against, ylabel="objective")
        axes.legend()
    shown = {"blurred": blurred} | {name: run[-1].image for name, run in runs.items()}
    panels = [("sharp", sharp), *((f"{n}, {psnr(x, sharp):.1f} dB", x) for n, x in shown.items())]
    for axes, (title, image) in zip(images.subplots(1, len(panels)), panels, strict=True):
        axes.imshow(image, cmap="gray", vmin=0, vmax=1)
        axes.set(title=title, xticks=[], yticks=[])
    titles = [*(f"epoch {n}" for n in SNAPSHOTS), "true"]
    for row, (name, run) in zip(
        kernels.subplots(len(runs), len(titles)), runs.items(), strict=True
    ):
        for axes, title, taps in zip(row, titles, [*(r.kernel for r in run), kernel], strict=True):
            axes.imshow(taps, cmap="gray", vmin=0)
            axes.set(title=title, xticks=[], yticks=[])
        row[0].set_ylabel(name)
    figure.savefig(path, dpi=90)


def run(data: Path, out: Path) -> None:
    """Write a figure for each case, and deblurring.json, into `out`."""
    out.mkdir(parents=True, exist_ok=True)
    record = {}
    for case, sharp, blurred, kernel in cases(data):
        runs = {name: snapshots(blurred, method) for name, method in METHODS.items()}
        draw(out / f"deblurring-{case}.png", runs, sharp, blurred, kernel)
        found = record[case] = summary({name: run[-1] for name, run in runs.items()}, sharp)
        for key, names in found["ranking"].items():
            ranked = ", ".join(f"{name} {found['methods'][name][key]:.3g}" for name in names)
            print(f"{case}, objective {key}: {ranked}", flush=True)
    (out / "deblurring.json").write_text(json.dumps(record, indent=1) + "\n")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit("usage: python -m scripts.paper.deblurring DATA_FOLDER OUT_FOLDER")
    run(Path(sys.argv[1]), Path(sys.argv[2]))

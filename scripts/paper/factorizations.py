"""The paper's experiments: sparse NMF and sparse PCA on two sets of faces, and deblurring.

It prints ‖A − WH‖² plus penalties, on the paper's scale, and draws curves and basis images.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from scripts import suite
from spring_dist import NMF, SparsePCA

RANK = 49
LAMBDAS = 0.01, 0.01  # On the components and the codes. The paper does not give its own.
PAPERS = {"step": "lipschitz", "batch_size": 1 / 40}
METHODS = {
    "PALM": PAPERS | {"method": "palm"},
    "iPALM": PAPERS | {"method": "ipalm"},
    "SPRING-SGD": PAPERS | {"method": "sgd"},
    "SPRING-SAGA": PAPERS | {"method": "saga"},
    "SPRING-SARAH": PAPERS | {"method": "sarah"},
    "Default": {},
}


def fit(task, A, settings):
    """Every method begins at the same uniform random factors, whose product has the data's mean."""
    rng = np.random.default_rng(0)
    top = 2 * np.sqrt(A.mean() / RANK)
    start = rng.uniform(0, top, (len(A), RANK)), rng.uniform(0, top, (RANK, A.shape[1]))
    settings = settings | {"tol": 0, "random_state": 0, "n_workers": 1}
    if task == "nmf":
        model = NMF(RANK, max_nonzeros=A.shape[1] // 4, init="custom", **settings)
    else:
        model = SparsePCA(RANK, alpha=LAMBDAS[0] / 2, code_alpha=LAMBDAS[1] / 2, **settings)
    model._fit(A, None, start)
    return model


def objective_at(model, epoch):
    return 2 * next(p.objective for p in model.history_ if p.epoch >= epoch)


def draw_curves(results, path):
    grid = Figure((10, 6.5), layout="constrained").subplots(len(results), 2, sharey="row")
    for (name, models), row in zip(results.items(), grid, strict=True):
        for axes, measure in zip(row, ("epoch", "seconds"), strict=True):
            for label, model in models.items():
                points = [(getattr(p, measure), 2 * p.objective) for p in model.history_]
                axes.plot(*np.transpose(points), label=label)
            axes.set(xlabel=measure, yscale="log", title=name)
        lowest = min(2 * model.history_[-1].objective for model in models.values())
        row[0].set(ylabel="objective", ylim=(0.9 * lowest, 25 * lowest))
        row[1].set(xscale="log")
    grid[0, 0].legend(fontsize="small")
    grid[0, 0].figure.savefig(path, dpi=80)


def draw_bases(results, path):
    shown = ("PALM", "SPRING-SAGA", "Default")
    grid = Figure((9, 6.3), layout="constrained").subplots(len(results), len(shown))
    for (name, models), row in zip(results.items(), grid, strict=True):
        for label, axes in zip(shown, row, strict=True):
            H = models[label].components_
            side = round(H.shape[1] ** 0.5)
            tiles = (H / np.abs(H).max(axis=1, keepdims=True).clip(1e-30)).reshape(7, 7, side, side)
            axes.imshow(tiles.swapaxes(1, 2).reshape(7 * side, -1), cmap="gray")
            axes.set(title=f"{name}, {label}", xticks=[], yticks=[])
    grid[0, 0].figure.savefig(path, dpi=80)


def factorizations(task, epochs, out):
    results, marks = {}, sorted({min(10, epochs), min(20, epochs), epochs})
    for name, key in (("Yale B", "yale"), ("ORL", "orl")):
        A = suite.load(key)
        A /= np.linalg.norm(A, axis=1, keepdims=True)
        fit(task, A, {"max_iter": 1})  # So that no curve pays for loading the kernels.
        results[name] = {m: fit(task, A, s | {"max_iter": epochs}) for m, s in METHODS.items()}
    header = [task, *(f"{name}, epoch {mark}" for name in results for mark in marks)]
    rows = [
        [
            method,
            *(f"{objective_at(r[method], mark):.4g}" for r in results.values() for mark in marks),
        ]
        for method in METHODS
    ]
    suite.print_table(header, rows)
    draw_curves(results, out / f"paper-{task}.png")
    draw_bases(results, out / f"paper-{task}-bases.jpg")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=["nmf", "spca", "deblur"])
    parser.add_argument("--epochs", type=int, default=100)
    parser.add_argument("--out", type=Path, default=Path("docs/images"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    for task in options.tasks:
        if task == "deblur":
            from scripts.paper import deblurring

            deblurring.run(suite.DATA, options.out)
        elif task in ("nmf", "spca"):
            factorizations(task, options.epochs, options.out)
        else:
            parser.error(f"no task is called {task}")

"""The command that shows the package at work, on data that scikit-learn ships."""

from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Annotated

from .._backends.child import can_start_processes
from .factorize import FIT_FILES
from .flags import OutputFlags, Overwrite, Rank, SolverFlags, option
from .run import Run

_PATCH = 16, 16, 3
_PATCHES_PER_PHOTOGRAPH = 25_000
_PICTURE = "demo.png"


def demo(
    solver: SolverFlags,
    rank: Rank = 36,
    out: Annotated[
        str | None, option("The folder for the results. Default: a new one here.", "DIR")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Learn the parts of two photographs on local processes, and draw them."""
    output = OutputFlags(out=out or _new_folder(), overwrite=overwrite)
    if solver.backend is None and can_start_processes():
        solver = replace(solver, backend="processes")
    with Run("demo", output, solver, [*FIT_FILES, _PICTURE]) as run:
        import numpy as np
        from sklearn.datasets import load_sample_images
        from sklearn.feature_extraction.image import extract_patches_2d

        from .._io.source import InMemory
        from .._models.nmf import NMF
        from .._report.page import by_phase
        from .._report.pictures import beside, mosaic, picture
        from . import results
        from .reading import Input, describe

        patches = [
            extract_patches_2d(
                photograph, _PATCH[:2], max_patches=_PATCHES_PER_PHOTOGRAPH, random_state=0
            )
            for photograph in load_sample_images().images
        ]
        data = Input(InMemory(np.concatenate(patches).reshape(-1, np.prod(_PATCH))), _PATCH)
        describe(run, "patches of scikit-learn's two sample photographs", data)
        model = NMF(rank, **solver.keywords())
        results.fit(run, model, data)
        parts = mosaic([picture(component, _PATCH) for component in model.components_], zoom=5)
        # On a first run, most of the seconds go to compiling.
        curve = by_phase(run.record, "rounds").picture(parts.height)
        beside(parts, curve).save(run.folder / _PICTURE)
    run.say(f"Open {run.out / _PICTURE} or {run.out / 'report.html'}")


def _new_folder() -> str:
    names = (f"spring-dist-demo{f'-{n}' if n > 1 else ''}" for n in count(1))
    return next(name for name in names if not Path(name).exists())

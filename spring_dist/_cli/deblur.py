"""`spring-dist deblur`."""

import os
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .._paths import AnyPath, Url, as_path, check_writable
from . import display
from .flags import OutputFlags, SolverFlags, given, option
from .run import Run

if TYPE_CHECKING:
    from .._deblur.interface import Deblurred
    from .._deblur.photographs import Photograph
    from .._types import Array

# Formats that are not written are here too, so that `--out a.bmp` does not become a folder.
_PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".webp", ".heic")
_ABOUT_THE_BLUR = {
    "found": "A blur was found and removed. If its trace looks cut off, raise --kernel-size.",
    "doubtful": "This blur is doubtful, so it was removed only gently. Compare the two pictures.",
    "no_blur": "No clear blur was found, so the picture is unchanged.",
    "unjudged": "This blur was removed without a check that it is the right one.",
}


@dataclass(kw_only=True)
class BlurFlags:
    kernel_size: Annotated[
        str | None, option("The side of a square that holds the blur. Default: auto.", "PIXELS")
    ] = None
    kernel: Annotated[
        Path | None, option("The blur, if it is known: a .npy file or a picture.", "FILE")
    ] = None
    smoothing: Annotated[
        float | None, option("Above 1 for less noise, below for more detail. Default: 1.", "X")
    ] = None
    single_scale: Annotated[
        bool, option("Solve the paper's model as printed.", None, "--single-scale")
    ] = False


def deblur(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A PNG, JPEG or TIFF.", show_default=False)
    ],
    out: Annotated[
        str, option("A .png, .jpg or .tif to write, or a folder, which gets a report too.", "OUT")
    ],
    blur: BlurFlags,
    solver: SolverFlags,
    overwrite: Annotated[
        bool, option("Replace results that are there.", None, "--overwrite")
    ] = False,
) -> None:
    """Remove camera shake or another uniform blur from a photograph."""
    import numpy as np

    from .._deblur.photographs import read_photograph

    photograph = read_photograph(file)
    kernel = None if blur.kernel is None else _read_kernel(blur.kernel)
    keywords = given(**vars(blur) | {"kernel": None}) | solver.keywords()
    inputs = [path for path in (file, blur.kernel) if path is not None]

    def solve(callback: Callable[..., None]) -> "Deblurred":
        from .._deblur.interface import deblur as sharpen  # Late, so that a refusal is prompt.

        return sharpen(photograph.pixels, kernel=kernel, callback=callback, **keywords)

    target = as_path(out)
    if target.suffix.lower() in _PICTURE_SUFFIXES and not target.is_dir():
        beside = target.parent / f"{target.stem}_kernel.png"
        _check_targets(target, beside, photograph, inputs, overwrite)
        with warnings.catch_warnings(), display.watch(solver.verbose, solver.backend) as show:
            warnings.showwarning = _show_warning
            result = solve(show)
        _write_pictures(target, beside, photograph, result)
        display.say(f"Wrote {out} and {beside}")
        return
    names = ["image.png", "image.tif", "kernel.png", "kernel.npy"]
    with Run("deblur", OutputFlags(out=out, overwrite=overwrite), solver, names, inputs) as run:
        pixels = photograph.pixels
        run.say(f"Read {file}: {' × '.join(map(str, pixels.shape))}, {pixels.dtype}")
        with run.watch() as callback:
            result = solve(callback)
        name = "image.png" if pixels.dtype in (np.uint8, np.uint16) else "image.tif"
        _write_pictures(run.folder / name, run.folder / "kernel.png", photograph, result)
        np.save(run.folder / "kernel.npy", result.kernel)
        _present(run, photograph, result, keywords)


def _read_kernel(path: Path) -> "Array":
    import numpy as np

    from .._deblur.photographs import read_photograph

    if path.suffix.lower() != ".npy":
        pixels = np.atleast_3d(read_photograph(path).pixels)
        return pixels[..., : 3 if pixels.shape[2] >= 3 else 1].mean(axis=2)
    with path.open("rb") as file:
        try:
            return np.lib.format.read_array(file, allow_pickle=False)
        except (ValueError, EOFError) as error:
            raise ValueError(f"{path} is not a .npy file of numbers ({error})") from error


def _check_targets(
    out: AnyPath, beside: AnyPath, photograph: "Photograph", inputs: list[Path], may_replace: bool
) -> None:
    """Raise now whatever can be known to stop the pictures from being written."""
    from .._deblur import photographs

    photographs.check_writable(out, photograph.pixels)
    for path in (path for path in (out, beside) if path.exists()):
        if isinstance(path, Path) and any(map(path.samefile, inputs)):
            raise FileExistsError(f"{path} is an input of this run: choose another --out")
        if path.is_dir():
            raise IsADirectoryError(f"{path} is a folder: choose another --out")
        if not may_replace:
            raise FileExistsError(f"{path} exists: choose another --out, or pass --overwrite")
    if isinstance(out, Url):
        check_writable(out.parent)
        return
    home = next(folder for folder in out.absolute().parents if folder.exists())
    if not (home.is_dir() and os.access(home, os.W_OK)):
        raise OSError(f"cannot write to {out}: {home} is not a folder that may be written to")


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    display.say(f"warning: {display.in_flags(message)}", sys.stderr)


def _write_pictures(
    out: AnyPath, beside: AnyPath, original: "Photograph", result: "Deblurred"
) -> None:
    from .._deblur.photographs import Photograph, write_photograph

    out.parent.mkdir(parents=True, exist_ok=True)
    write_photograph(out, original._replace(pixels=result.image))
    write_photograph(beside, Photograph(_kernel_pixels(result.kernel)))


def _kernel_pixels(kernel: "Array") -> "Array":
    return (255 * kernel.clip(0) / (kernel.max() or 1)).round().astype("uint8")


def _present(
    run: Run, photograph: "Photograph", result: "Deblurred", keywords: dict[str, Any]
) -> None:
    from .. import _report as report
    from .._deblur.photographs import preview

    run.record |= {"status": result.status, "n_iter": result.n_iter, "verdict": result.verdict}
    run.record["history"] = [vars(progress) for progress in result.history]
    run.note_settings(keywords)
    pair = ("before", preview(photograph.pixels)), ("after", preview(result.image))
    kernel = preview(_kernel_pixels(result.kernel))
    run.sections += [
        report.section("Before and after", report.gallery(pair, width=480)),
        report.section(
            "The blur",
            report.gallery([(f"{kernel.height} × {kernel.width} pixels", kernel)], width=180),
            report.paragraph(_ABOUT_THE_BLUR[result.verdict]),
        ),
    ]

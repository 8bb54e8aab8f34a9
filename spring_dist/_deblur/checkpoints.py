"""The folders of a checkpoint: one for each stage, within one for each sequence of stages."""

import os
import re
from typing import Any

from .._paths import AnyPath, as_path
from .._solver.checkpoint import MANIFEST, read_manifest, saved_point
from .._types import Array
from .deconvolution import IMAGE, KERNEL
from .pictures import busiest_window, zoomed
from .steps import normalised

_WINDOW_OF_FORMAT_1 = 700  # The side of the window in which that release estimated the kernel.


def stages_folder(folder: Any, identity: dict[str, Any], is_blind: bool) -> str:
    """Raises if it holds another fit's stages, whose names may all differ from this fit's."""
    inner = os.path.join(folder, "stages-4" if is_blind else "stages-3")
    if (last := _last_stage(inner)) is not None:
        read_manifest(last, identity)
    return inner


def saved_kernel(folder: Any, identity: dict[str, Any], photograph: Array) -> Array | None:
    """The last kernel in a checkpoint of format 1, at the photograph's scale.

    That format's stages lie in the folder itself, and none of them is run any more."""
    if (last := _last_stage(folder)) is None:
        return None
    # Its first kernel had another default size.
    point = saved_point(last, identity, ignored={"kernel"})
    kernel, window = point[KERNEL], busiest_window(photograph, _WINDOW_OF_FORMAT_1)
    zoom = len(window) / (len(point[IMAGE]) - len(kernel) + 1)
    if zoom > 1:
        side = round(zoom * len(kernel)) | 1
        kernel = zoomed(kernel, zoom, (side, side), "grid-constant")
    return normalised(kernel)


def _last_stage(folder: Any) -> AnyPath | None:
    root = as_path(folder).absolute()
    stages = [
        (int(found[1]), path.name)
        for path in (root.iterdir() if root.exists() else ())
        if (found := re.fullmatch(r"stage-(\d+)(-\w{8})?", path.name))
        and (path / MANIFEST).exists()
    ]
    return root / max(stages)[1] if stages else None

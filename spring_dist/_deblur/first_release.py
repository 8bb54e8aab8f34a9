"""The kernel in a checkpoint of format 1, whose stages were other than today's."""

import re
from typing import Any

from .._paths import as_path
from .._solver.checkpoint import MANIFEST, saved_point
from .._types import Array
from .deconvolution import IMAGE, KERNEL
from .pictures import busiest_window, zoomed
from .steps import normalised

_WINDOW = 700  # That release sought the kernel in a window of this side, at several scales.


def saved_kernel(folder: Any, identity: dict[str, Any], photograph: Array) -> Array | None:
    """That of its last stage, at the photograph's scale. Its stages lie in the folder itself."""
    root = as_path(folder).absolute()
    stages = [
        (int(found[1]), path.name)
        for path in (root.iterdir() if root.exists() else ())
        if (found := re.fullmatch(r"stage-(\d+)(-\w{8})?", path.name))
        and (path / MANIFEST).exists()
    ]
    if not stages:
        return None
    # Its first kernel had another default size.
    point = saved_point(root / max(stages)[1], identity, ignored={"kernel"})
    kernel = point[KERNEL]
    zoom = len(busiest_window(photograph, _WINDOW)) / (len(point[IMAGE]) - len(kernel) + 1)
    if zoom > 1:
        side = round(zoom * len(kernel)) | 1
        kernel = zoomed(kernel, zoom, (side, side), "grid-constant")
    return normalised(kernel)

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

# For formats 1 and 2: the folder of a blind fit's stages, and the side of the window in which they
# estimated the kernel.
_EARLIER = {"stages-3": 512, "": 700}


def stages_folder(folder: Any, identity: dict[str, Any], is_blind: bool) -> str:
    """Raises if it holds another fit's stages, whose names may all differ from this fit's."""
    inner = os.path.join(folder, "stages-4" if is_blind else "stages-3")
    if (last := _last_stage(inner)) is not None:
        read_manifest(last, identity)
    return inner


def saved_kernel(folder: Any, identity: dict[str, Any], photograph: Array) -> Array | None:
    """The last kernel that an earlier release saved, at the photograph's scale.

    None of its stages is run any more."""
    found = ((_last_stage(os.path.join(folder, name)), side) for name, side in _EARLIER.items())
    last, side = next((pair for pair in found if pair[0] is not None), (None, 0))
    if last is None:
        return None
    # The first kernel had another default size in format 1.
    point = saved_point(last, identity, ignored={"kernel"})
    kernel, window = point[KERNEL], busiest_window(photograph, side)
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

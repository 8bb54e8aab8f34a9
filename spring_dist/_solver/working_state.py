"""The part of a checkpoint that only the code which wrote it can use.

Momentum, tables and the safeguard's copies let a fit go on bit for bit. They are no part of the
format: other code ignores them, and goes on from the factors and the history.
"""

import hashlib
import json
from dataclasses import is_dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from .._datafits import Statistics
from .._problems.terms import EstimatorState
from .._types import Array
from .state import Best, Clock


@cache
def solver_digest() -> str:
    """It changes with any of the source that gives the working state its meaning."""
    package, digest = Path(__file__).parents[1], hashlib.sha256()
    for folder in ("_solver", "_problems", "_datafits", "_deblur"):
        for path in sorted((package / folder).glob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def packed(value: Any) -> dict[str, Array]:
    """Nested dicts, lists, numbers, arrays and our own dataclasses, as named arrays."""
    arrays: dict[str, Array] = {}

    def outline(item: Any, path: str) -> Any:
        if isinstance(item, np.ndarray):
            arrays[path] = item
            return {"array": path}
        if isinstance(item, list | tuple):
            return [outline(part, f"{path}/{number}") for number, part in enumerate(item)]
        if is_dataclass(item) or isinstance(item, dict):
            is_dict = isinstance(item, dict)
            named = item if isinstance(item, dict) else vars(item)
            parts = {
                name: outline(part, f"{path}/{json.dumps(name)}") for name, part in named.items()
            }
            return {"class": "dict" if is_dict else type(item).__name__, "parts": parts}
        return item.item() if isinstance(item, np.generic) else item

    arrays["outline"] = np.array(json.dumps(outline(value, "")))
    return arrays


def unpacked(arrays: dict[str, Array]) -> Any:
    """The reverse. A file can name only the few classes here, which hold data and run no code."""
    kinds = [dict, Best, Clock, EstimatorState, Statistics]
    for kind in kinds:
        kinds += kind.__subclasses__() if issubclass(kind, Statistics) else []
    classes = {kind.__name__: kind for kind in kinds}

    def built(item: Any) -> Any:
        if isinstance(item, list):
            return list(map(built, item))
        if not isinstance(item, dict):
            return item
        if "array" in item:
            return arrays[item["array"]]
        return classes[item["class"]](**{name: built(part) for name, part in item["parts"].items()})

    return built(json.loads(str(arrays["outline"])))

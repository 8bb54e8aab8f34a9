"""From whatever the user passed to a source."""

import os
import sys
import warnings
from typing import Any

from .source import InMemory, Source


def as_source(data: Any) -> Source:
    """Each reader is imported only when it is needed, and so is the library behind it."""
    if isinstance(data, Source):
        return data
    if isinstance(data, str | os.PathLike):
        return _from_path(data)
    if _is_a(data, "pandas", "DataFrame"):
        from .frames import frame_source

        return frame_source(data)
    if _is_a(data, "anndata", "AnnData"):
        return _from_anndata(data)
    if hasattr(type(data), "__dask_graph__") and data.__dask_graph__() is not None:
        from .dask import dask_source

        return dask_source(data)
    if _is_a(data, "ray.data", "Dataset"):
        from .ray import ray_source

        return ray_source(data)
    return InMemory(data)


def _is_a(data: Any, module: str, name: str) -> bool:
    """No object can come from a library that has not been imported."""
    return isinstance(data, getattr(sys.modules.get(module), name, ()))


def _from_path(path: str | os.PathLike[str]) -> Source:
    from .files import open_file
    from .files.messages import Caution

    source = open_file(path)
    for note in source.notes:
        if isinstance(note, Caution):
            warnings.warn(f"{path}: {note}", stacklevel=4)
    return source


def _from_anndata(data: Any) -> Source:
    """Its X, which may be on disk or on a cluster."""
    from .files.containers import texts

    if data.isbacked and not data.is_view:
        from .files.annotated import open_backed

        source = open_backed(data)
    elif (matrix := data.X) is None:
        raise ValueError("the AnnData object has no X: pass one of its layers")
    else:
        source = as_source(matrix)
    source.row_names, source.column_names = texts(data.obs_names), texts(data.var_names)
    return source

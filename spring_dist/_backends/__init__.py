"""Threads, processes, Dask and Ray behind one protocol. Nothing here knows any mathematics."""

from typing import Any

from .._extras import require
from .protocol import Backend

NAMES = ("threads", "processes", "dask", "ray")


def engine_of(backend: Any) -> str:
    """Which of `NAMES` runs `backend`: a name, a cluster's address, or a Dask client."""
    if isinstance(backend, str):
        scheme, _, address = backend.partition("://")
        if backend in NAMES:
            return backend
        if address and scheme in ("tcp", "tls", "ray"):
            return "ray" if scheme == "ray" else "dask"
    elif any(cls.__module__ == "distributed.client" for cls in type(backend).__mro__):
        return "dask"
    raise ValueError(
        f"backend must be one of {', '.join(NAMES)}, a tcp://, tls:// or ray:// address, "
        f"or a distributed.Client, not {backend!r}"
    )


def open_backend(backend: Any, with_gpus: bool = False) -> Backend:
    """The backend that the user asked for, with no worker started yet."""
    opened = _opened(backend)
    if with_gpus and not opened.shares_memory:
        from .gpus import visible_gpus

        opened.n_gpus_here = lambda: max(1, len(visible_gpus()))
    return opened


def _opened(backend: Any) -> Backend:
    engine = engine_of(backend)
    target = None if backend == engine else backend
    if engine == "dask":
        require("distributed", "dask")
        from .dask import DaskBackend

        return DaskBackend(target)
    if engine == "ray":
        from .ray import RayBackend

        return RayBackend(target)
    if engine == "processes":
        from .processes import ProcessBackend

        return ProcessBackend()
    from .threads import ThreadBackend

    return ThreadBackend()

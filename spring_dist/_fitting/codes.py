"""Handing the codes over: as an array, as a Dask array, or in a file that the workers write."""

import os
import secrets
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._problems.factorization import CODES, MatrixShard
from .._solver.metric import ensure_codes
from .._types import Array
from .placement import Placed


def destination(out: Any) -> Callable[[Placed, Array], Any]:
    if out is None:
        return _gather
    path = Path(out).absolute()
    if path.exists():
        raise FileExistsError(f"{path} exists already: remove it, or choose another name")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"the folder {path.parent} does not exist")
    return partial(_write, path)


def _gather(placed: Placed, x: Array) -> Any:
    return placed.source.assemble(placed.cluster, _codes, x, placed.result_dtype)


def _codes(shard: MatrixShard, x: Array, dtype: np.dtype[Any]) -> Array:
    ensure_codes(shard, x)
    codes = shard.local[CODES].astype(dtype, copy=False)
    codes[:, ~x.any(axis=0)] = 0  # Nothing else determines the codes of an empty component.
    return codes


def _write(path: Path, placed: Placed, x: Array) -> Array:
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    shape = placed.source.shape[0], x.shape[1]
    try:
        with draft.open("xb") as file:
            descr = np.lib.format.dtype_to_descr(placed.result_dtype)
            header = {"descr": descr, "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
            offset = file.tell()
        placed.cluster.map(_write_part, draft, offset, x, placed.result_dtype)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    return np.load(path, mmap_mode="r")


def _write_part(
    shard: MatrixShard, path: Path, offset: int, x: Array, dtype: np.dtype[Any]
) -> None:
    if not path.exists():
        raise FileNotFoundError(f"a worker cannot see {path.parent}: write to a shared disk")
    with path.open("r+b") as file:
        file.seek(offset + shard.start * x.shape[1] * dtype.itemsize)
        file.write(_codes(shard, x, dtype).data)
        file.flush()
        os.fsync(file.fileno())


def squared_error(shard: MatrixShard, x: Array) -> float:
    ensure_codes(shard, x)
    return float(shard.data.residuals(x, shard.local[CODES]).sum())

"""A shard whose rows and codes are on a device."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from .._datafits import CodeProblem, Pass
from .._datafits.multiplicative import Multiplicative
from .._datafits.newton import ProjectedNewton
from .._datafits.squared import LeastSquares, precise_enough
from .._io.source import Source
from .._io.tensors import TensorSource
from .._problems.factorization import CODES
from .._problems.matrix_shard import MatrixShard
from .._rows.rows import Rows
from .._types import Array
from .divergence import MultiplicativePass, NewtonPass
from .rows import CopiedBack, DeviceRows, sparse_tile
from .squared import SquaredPass
from .table import DeviceTable
from .tiles import Csr, DenseTile, Tile
from .transfer import to_device, to_host, torch_dtype

_PASSES: dict[type, Any] = {
    LeastSquares: SquaredPass,
    Multiplicative: MultiplicativePass,
    ProjectedNewton: NewtonPass,
}


def device_rows(
    source: Source, dtype: np.dtype[Any], device: torch.device, load: Callable[[], Rows]
) -> DeviceRows:
    """`load` gives the rows on the host. A tensor that is on the device is used where it lies."""
    if not (isinstance(source, TensorSource) and source.tensor.device == device):
        return DeviceRows(load(), device)
    tensor = source.tensor
    held: Tile
    if source.n_stored is None:
        held = DenseTile(tensor.to(torch_dtype(dtype)))
    else:
        indptr, indices = tensor.crow_indices().contiguous(), tensor.col_indices().contiguous()
        data = tensor.values().to(torch_dtype(dtype)).contiguous()
        held = sparse_tile(Csr(indptr, indices, data, source.shape[1]))
    return DeviceRows(CopiedBack(held, source.shape, dtype), device, held)


class DeviceShard(MatrixShard):
    """A number for each row, such as its loss or its weight, stays on the host."""

    data: DeviceRows

    def begin(self, problem: CodeProblem, is_exact: bool) -> Pass:
        datafit = self.problem.datafit
        if isinstance(datafit, LeastSquares):
            problem = precise_enough(problem, is_exact)
        return _PASSES[type(datafit)](problem)

    def row_losses(self, x: Array) -> Array:
        current = _PASSES[type(self.problem.datafit)](self.code_problem(x.astype(np.float64)))
        losses = self.data.vector()
        for index, tile in current.tiles(None):
            losses[index] = current.losses(index, tile, current.stored(self.local[CODES], index))
        return losses

    def empty(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
        if len(shape) == 1:
            return super().empty(shape, dtype)
        return DeviceTable.empty(shape, dtype, self.data.device)

    def new_table(self, x: Array) -> Array:
        return self.empty((self.n_rows, x.shape[1]), x.dtype)

    def code_sizes(self) -> Array:
        table: Any = self.local[CODES]
        weighted = codes = table.tensor
        if self.row_weights is not None:
            weighted = codes * to_device(self.row_weights, codes.device)[:, None]
        sums = (part.sum(dim=0, dtype=torch.float64) for part in (weighted, weighted * codes))
        return np.array(list(map(to_host, sums)))


def chosen_device(name: str, number: int | None) -> torch.device:
    """`number` is the GPU that this worker was given, if there are several workers."""
    device = torch.device(name)
    if device.type == "cpu":
        return torch.device("cpu")
    if not torch.cuda.is_available():
        raise RuntimeError(
            f"device={name!r} needs a GPU, and PyTorch {torch.__version__} sees none"
        )
    number = next(n for n in (device.index, number, torch.cuda.current_device()) if n is not None)
    if number >= (count := torch.cuda.device_count()):
        raise RuntimeError(f"there is no device {name!r}: PyTorch sees {count} GPU(s)")
    return torch.device("cuda", number)

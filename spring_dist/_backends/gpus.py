"""One worker for each GPU, whichever GPUs each worker can see."""

from collections.abc import Sequence
from typing import Any

from .._extras import require
from . import tree
from .protocol import Call, Worker


def visible_gpus(*_: Any) -> list[str]:
    """Names that are the same in every process, in the order of this one's numbers."""
    cuda = require("torch", "gpu").cuda
    count = cuda.device_count() if cuda.is_available() else 0
    return [str(cuda.get_device_properties(number).uuid) for number in range(count)]


class GpuClaims:
    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._drivers: dict[str, Worker] = {}

    def admitted(self, workers: Sequence[Worker], attempt: int) -> list[Worker]:
        """Those that see a GPU which no other drives. The rest are closed."""
        call = Call(visible_gpus, kind="host", attempt=attempt, timeout=self._timeout)
        waits = [tree.send([tree.Branch(worker, frozenset())], call) for worker in workers]
        for worker, wait in zip(workers, waits, strict=True):
            reply = tree.joined(wait())
            # On a mixed cluster, the nodes that have no GPU may have no PyTorch either.
            if reply.error is not None and not isinstance(reply.error, ImportError):
                raise reply.error
            seen = reply.results.get("host") or []
            if free := [name for name in seen if name not in self._drivers]:
                self._drivers[free[0]], worker.gpu = worker, seen.index(free[0])
            else:
                worker.close()
        return [worker for worker in workers if worker.gpu is not None]

    def release(self, lost: Worker) -> None:
        self._drivers = {name: own for name, own in self._drivers.items() if own is not lost}

"""Which worker gets which shards, and when it pays to cut the rows anew."""

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from statistics import median

from .protocol import Worker

_EPOCHS_OF_EVIDENCE = 2
_SLIGHTEST_GAIN = 0.2  # Of an epoch's time, where the workers are the same as at the last cut.
_SLIGHTEST_GAIN_AFTER_A_CHANGE = 0.02
_NOISE_SECONDS = 0.25
_AFFORDABLE_SECONDS = 1.0  # For a cut that puts a new worker to use.
_UNITS_PER_CPU = 1000


def deal(
    workers: Sequence[Worker], bounds: list[int], locate: Callable[[int, int], str | None]
) -> list[Worker]:
    """A worker for each shard. Each gets a run of them by its CPUs, if it can the one it holds."""
    n_shards, waiting = len(bounds) - 1, list(workers)
    owners: list[Worker] = []
    while len(owners) < n_shards:
        first, cpus = len(owners), sum(worker.cpus for worker in waiting)
        counts = {size: -(-(n_shards - first) * size // cpus) for size in {w.cpus for w in waiting}}
        homes = {size: locate(bounds[first], bounds[first + n]) for size, n in counts.items()}
        owner = next((w for w in waiting if w.location == homes[w.cpus]), waiting[0])
        waiting.remove(owner)
        owners += [owner] * counts[owner.cpus]
    return owners


class Balance:
    """Cutting anew reloads every row. So it waits until uneven shares have wasted as much time as
    that takes, which at worst doubles the loss of whoever knew how long the fit would go on."""

    def __init__(self) -> None:
        self._slowness: deque[dict[Worker, float]] = deque(maxlen=_EPOCHS_OF_EVIDENCE)
        self._waste = 0.0

    def advice(
        self,
        shares: Mapping[Worker, float],
        seconds: Mapping[Worker, float],
        cost: float,
        has_changed: bool,
    ) -> dict[Worker, int] | None:
        """The weight of each of a worker's shards in a better cut, if it is time for one.

        Each worker has that share of the rows, and was busy for those seconds in the last epoch.
        """
        paces = {w: seconds[w] * w.cpus / shares[w] for w in shares if shares[w] and seconds.get(w)}
        if paces:
            usual = median(paces.values())
            self._slowness.append({worker: pace / usual for worker, pace in paces.items()})
        speeds = {worker: 1 / self._proven_slowness(worker) for worker in shares}
        longest = max(shares[worker] / worker.cpus / speed for worker, speed in speeds.items())
        gain = 1 - 1 / sum(worker.cpus * speed for worker, speed in speeds.items()) / longest
        if gain < (_SLIGHTEST_GAIN_AFTER_A_CHANGE if has_changed else _SLIGHTEST_GAIN):
            self._waste = 0.0
            return None
        self._waste += gain * max(seconds.values(), default=0.0)
        if self._waste < cost + (-_AFFORDABLE_SECONDS if has_changed else _NOISE_SECONDS):
            return None
        self._waste = 0.0
        return {worker: max(1, round(_UNITS_PER_CPU * speed)) for worker, speed in speeds.items()}

    def _proven_slowness(self, worker: Worker) -> float:
        """The least that every recent epoch bears out, against the usual worker."""
        if len(self._slowness) < _EPOCHS_OF_EVIDENCE:
            return 1.0
        seen = [epoch.get(worker, 1.0) for epoch in self._slowness]
        return median([min(seen), 1.0, max(seen)])

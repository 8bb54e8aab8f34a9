"""How long a fit would take on a node with more cores than this one has.

The fit runs for real, with its work cut as for that many threads, but on one thread, which times
each task. The tasks of each kernel are then dealt to the cores as they come free. All the time
outside the tasks is serial. So is the share of a piece of Python that holds the interpreter's lock.
"""

import heapq
import os
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from math import ceil, log
from unittest import mock

import numpy as np

from spring_dist._backends.team import Team
from spring_dist._kernels import pool

# Assumed, in seconds: handing tasks to a thread that is awake, and waking one.
HAND_OVER, PER_THREAD, WAKING, PATIENCE = 2e-6, 0.2e-6, 30e-6, 400e-6
LOCKED_SHARE, PYTHON_HAND_OVER = 0.1, 30e-6
BYTES_A_SECOND = 200e9  # A socket with twelve channels of DDR5 sustains more.

# The kernels that are handed a whole matrix, and touch only some rows. The rest touch all they get.
_BYTES = {
    "scan._scan": lambda values, bounds, *_: (bounds[-1] - bounds[0]) * values.itemsize,
    "arrays._copy_rows": lambda target, to, source, rows, n: 2 * n * target[0].nbytes,
    "sparse._multiply": lambda indptr, _, data, rows, out, *__: (
        (indptr[rows + 1] - indptr[rows]).sum() * (4 + data.itemsize) + out.nbytes
    ),
    "sparse._cut": lambda _, __, cuts: 64 * cuts.size,
    "sparse._add_transposed": lambda _, data, cuts, __, left, totals, *___: (
        (cuts[-1] - cuts[0]).sum() * (4 + data.itemsize) + left.nbytes + 2 * totals.nbytes
    ),
    "sparse._compact": lambda *arrays: 2 * (arrays[-1].nbytes + arrays[-2].nbytes),
}


def longest(seconds, n_cores):
    cores = [0.0] * min(n_cores, len(seconds))
    for own in seconds:
        heapq.heapreplace(cores, cores[0] + own)
    return max(cores)


class Projection:
    def __init__(self, n_cores, other):
        self.n_cores, self.serial, self.n_bytes = n_cores, 0.0, 0
        self.gaps, self._last = Counter(), "the start"
        self.work, self.path, self.calls = Counter(), Counter(), Counter()
        self._other, self._resumed = other, time.perf_counter()

    @property
    def seconds(self):
        return self.serial + self.path.total()

    def pause(self):
        """Returns the seconds since the last tasks."""
        gap = time.perf_counter() - self._resumed
        self.serial += gap
        self.gaps[self._last] += gap
        return gap

    def kernel(self, launcher, n_tasks, arguments):
        if n_tasks == 1:
            launcher(0, 1, 0, 1, -1, *arguments)
            return
        gap, n_used = self.pause(), min(n_tasks, self.n_cores)

        def timed(first, stop):
            began = time.perf_counter()
            launcher(0, stop, first, n_tasks, -1, *arguments)
            return time.perf_counter() - began

        def each(tasks):
            dispatch = min(timed(0, 0), timed(0, 0))
            return [max(timed(task, task + 1) - dispatch, 0) for task in tasks]

        self.serial += timed(0, 0)  # Numba's dispatch, which the real call has once.
        # The other threads' tasks run on another core, since they would not empty this one's cache.
        own = n_tasks // n_used
        tasks = np.array(each(range(own)) + self._other.submit(each, range(own, n_tasks)).result())
        name = f"{launcher.__module__.rpartition('.')[2]}.{launcher.__qualname__}"
        own = (a for a in arguments if isinstance(a, np.ndarray) and a.shape[:1] != (self.n_cores,))
        n_bytes = _BYTES[name](*arguments) if name in _BYTES else sum(a.nbytes for a in own)
        # The caller works through the tasks alone until the others are awake.
        delay = WAKING * ceil(log(3 * n_used + 1, 4) - 1) * (gap > PATIENCE)
        late = longest(tasks, self.n_cores) + delay * (1 - 1 / n_used)
        seconds = max(min(late, tasks.sum()), n_bytes / BYTES_A_SECOND)
        self.n_bytes += n_bytes
        self._note(name, tasks, seconds + HAND_OVER + PER_THREAD * n_used)

    def python(self, function, items):
        self.pause()
        results, tasks = [], []
        for item in items:
            began = time.perf_counter()
            results.append(function(item))
            tasks.append(time.perf_counter() - began)
        locked = LOCKED_SHARE * sum(tasks) + PYTHON_HAND_OVER * min(len(tasks), self.n_cores)
        name = getattr(function, "func", function).__qualname__
        self._note(name, tasks, max(longest(tasks, self.n_cores), locked) + 2 * PYTHON_HAND_OVER)
        return results

    def _note(self, name, tasks, seconds):
        self.work[name] += sum(tasks)
        self.path[name] += seconds
        self.calls[name] += 1
        self._last = name
        self._resumed = time.perf_counter()


@contextmanager
def projecting(n_cores):
    """For a fit with `n_workers=n_cores`."""
    cpus = os.sched_getaffinity(0)
    with (
        ThreadPoolExecutor(1, initializer=os.sched_setaffinity, initargs=(0, {max(cpus)})) as other,
        mock.patch.object(pool.Pool, "run", lambda _, *call: found.kernel(*call)),
        mock.patch.object(Team, "map", lambda _, *call: found.python(*call)),
    ):
        os.sched_setaffinity(0, {min(cpus)})
        try:
            yield (found := Projection(n_cores, other))
            found.pause()
        finally:
            os.sched_setaffinity(0, cpus)

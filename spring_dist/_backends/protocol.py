"""What a backend provides, and the messages that it carries."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:  # It loads Numba, which is slow.
    from .team import Team


class WorkerLostError(RuntimeError):
    """A worker died, or stayed silent past the timeout."""


class NoAnswerError(WorkerLostError):
    """The time is up, but the call may still be under way, and can be waited for again."""

    def __init__(self, worker: str) -> None:
        super().__init__(f"{worker} did not answer within worker_timeout")


@dataclass
class Call:
    """`function(shard, *own[index], *common)` on each shard in `own`, or without it on all.

    "map" returns each result, and "sum" their sum. For "create" the function takes no shard, and
    its result becomes the shard. For "host" it takes the host, once.
    """

    function: Callable[..., Any]
    common: tuple[Any, ...] = ()
    own: dict[int, tuple[Any, ...]] | None = None
    kind: Literal["map", "sum", "create", "host"] = "map"
    number: int = 0
    """A shard that has had a call of this number repeats its answer, and not its work."""
    attempt: int = 0
    """Rises with every sending, so that a host can tell a call that a lost parent held up."""
    timeout: float = 0.0
    frames: list[Any] | None = field(default=None, init=False)
    """Its form on the wire, so that it is packed once for any number of receivers."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"frames": None}


@dataclass
class Reply:
    results: dict[Any, Any] = field(default_factory=dict)
    """By shard, or for a sum by `tree.Span`."""
    seconds: dict[str, float] = field(default_factory=dict)
    """How long each worker worked."""
    lost: dict[str, str] = field(default_factory=dict)
    """What became of each worker that did not answer."""
    error: Exception | None = None


class Link(ABC):
    """A way to call one host. It has one call under way at a time."""

    name: str

    @abstractmethod
    def submit(self, call: Call) -> None:
        """Start `call`. Raises `WorkerLostError`."""

    @abstractmethod
    def result(self, timeout: float) -> Reply:
        """Wait for the call under way. Raises `WorkerLostError`, or its kind `NoAnswerError`."""

    def silence(self, timeout: float) -> float:
        """`Host.silence`, asked beside the call under way, or infinity if it does not say."""
        return math.inf


class Worker(Link):
    """The coordinator's handle on one host."""

    cpus = 1
    location = ""
    """Where it runs, in the words of its engine, for placing it beside data."""
    gpu: int | None = None
    """The one that it drives, by its own numbering, where each worker has one."""
    team: "Team | None" = None
    """Its threads, if they are in this process. The coordinator uses them between calls."""

    @property
    def n_budgets(self) -> int:
        """How many times `worker_memory` it may use."""
        return self.cpus

    def link(self) -> Link | None:
        """What another worker can call it by, if workers reach each other."""
        return None

    def is_ready(self) -> bool:
        """Whether it has started, or failed to, so that a call would not wait for that."""
        return True

    @abstractmethod
    def close(self) -> None:
        """End the host, whatever state it is in."""


class Backend(ABC):
    name: str
    round_trip: float
    """The usual seconds that a call costs beside its work. Batches are sized by it."""
    shares_memory = False
    """Whether the workers get a call's arrays themselves, and not copies."""
    n_gpus_here: Callable[[], int] | None = None
    """It counts this machine's GPUs, if each worker is to drive one."""

    def local_count(self, n_cpus: int | None, at_most: int) -> int:
        """How many workers of one CPU to start on this machine."""
        at_most = at_most if self.n_gpus_here is None else min(at_most, self.n_gpus_here())
        from .cpus import allowed_cpus  # It imports NumPy, which `--help` has no time for.

        return min(n_cpus or allowed_cpus(), at_most)

    @abstractmethod
    def start(self, n_cpus: int | None, at_most: int) -> list[Worker]:
        """Workers with `n_cpus` in all, by default all that we are allowed, up to `at_most`."""

    def replace(self, lost: Worker) -> Worker | None:
        """A new worker in place of `lost`, or `None` if the survivors must take its shards."""
        return None

    def recruit(self, at_most: int, patience: float = 0.0) -> list[Worker]:
        """Start workers on up to that many of the CPUs that the cluster has gained."""
        return []

    def close(self) -> None:  # noqa: B027
        """Stop whatever `start` started beside the workers."""


def allot(count: int, capacities: Sequence[int]) -> list[int]:
    """`count` CPUs from nodes of these sizes, which take turns."""
    taken = [0] * len(capacities)
    turns = sorted((turn, node) for node, size in enumerate(capacities) for turn in range(size))
    for _, node in turns[:count]:
        taken[node] += 1
    return taken


running_on: ContextVar[Backend | None] = ContextVar("running_on", default=None)
"""The backend of the fit under way. Data on a cluster is in reach of that cluster alone."""

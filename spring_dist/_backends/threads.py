"""A worker in this process, whose threads share the caller's data without a copy."""

from .cpus import allowed_cpus
from .host import Host
from .protocol import Backend, Call, Reply, Worker


class _Threads(Worker):
    def __init__(self, cpus: int) -> None:
        self.name, self.cpus = f"{cpus} thread{'s' * (cpus > 1)}", cpus
        self._host = Host(cpus)
        self.team = self._host.team

    def submit(self, call: Call) -> None:
        self._call = call

    def result(self, timeout: float) -> Reply:
        return self._host.run(self._call)  # A thread cannot be killed, so there is no timeout.

    def close(self) -> None:
        self._host.cancel()
        self._host.team.close()
        self._host, self._call = Host(1), Call(len)  # The rows go now, whoever still holds us.


class ThreadBackend(Backend):
    name = "threads"
    round_trip = 5e-5
    shares_memory = True

    def start(self, n_cpus: int | None, at_most: int) -> list[Worker]:
        return [_Threads(min(n_cpus or allowed_cpus(at_most), at_most))]

"""How a long call on a worker shows that it is getting on, and learns that it should stop.

The work itself beats, and no timer does, so a worker that hangs in a read still times out.
"""

import time
from contextvars import ContextVar


class Cancelled(BaseException):
    """Nobody waits for this call any more. Like `KeyboardInterrupt`, it is not an error."""


class Heartbeat:
    """One for each host, which all its threads share."""

    def __init__(self) -> None:
        self.last = time.monotonic()
        self.is_cancelled = False


current: ContextVar[Heartbeat | None] = ContextVar("heartbeat", default=None)


def beat() -> None:
    """Call it between the pieces of any long work on a shard. Outside a call it does nothing."""
    if (heartbeat := current.get()) is not None:
        if heartbeat.is_cancelled:
            raise Cancelled
        heartbeat.last = time.monotonic()

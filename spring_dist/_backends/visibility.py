"""Whether the workers reach the same folder as the coordinator."""

from typing import Any

from .._paths import AnyPath, probe
from .shards import Shards


def check_shared(shards: Shards, folder: AnyPath, what: str) -> None:
    """A file is the test, since each node has a /tmp, and each process a memory://, of its own."""
    with probe(folder) as marker:
        causes = [cause for cause in shards.map(_hindrance, marker) if cause]
    if causes:
        raise FileNotFoundError(
            f"a worker cannot see {what} {folder} ({causes[0]}): put it on a shared disk, or in an "
            "object store that every worker may write to"
        )


def _hindrance(_: Any, marker: AnyPath) -> str | None:
    try:
        if not marker.exists():
            return "it does not find a file that was just put there"
        with probe(marker.parent):
            return None
    except OSError as error:
        return str(error)

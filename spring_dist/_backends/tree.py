"""Calls go down a tree of workers, and sums come up it.

The order of a sum is that of a binary tree over the shards' numbers, and has nothing to do with the
tree of workers. Each worker adds whichever neighbours it holds, so that any backend, with any
number of workers, rounds alike. Calls go only from parent to child, so none waits in a circle.
"""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any, NamedTuple

from .protocol import Call, Link, NoAnswerError, Reply, Worker, WorkerLostError
from .team import in_turn, spread

_ROOTS = 4  # The coordinator's children. It has the step to take as well.
_CHILDREN = 8
_GRACE_SECONDS = 5.0
_FEWEST_PAIRS_TO_SPREAD = 4


class Branch(NamedTuple):
    """A child, and all the shards at and below it."""

    link: Link
    shards: frozenset[int]
    height: int = 0


def grow(shards: Mapping[Worker, list[int]]) -> tuple[list[Branch], dict[Worker, list[Branch]]]:
    """The coordinator's branches and each worker's. A branch holds neighbouring workers."""
    children: dict[Worker, list[Branch]] = {}

    workers = list(shards)

    def branches(places: list[int], most: int) -> Iterable[tuple[Worker, frozenset[int], int]]:
        for first, *rest in _aligned_runs(places, most):
            head = workers[first]
            below = children[head] = [
                Branch(child.link() or child, held, height)
                for child, held, height in branches(rest, _CHILDREN)
            ]
            held = frozenset(shards[head]).union(*(branch.shards for branch in below))
            yield head, held, max((branch.height + 1 for branch in below), default=0)

    roots = _ROOTS if workers[0].link() else len(workers)
    return [Branch(*root) for root in branches([*range(len(workers))], roots)], children


def _aligned_runs(places: list[int], most: int) -> list[list[int]]:
    """At most that many runs, cut at multiples of a power of two. So the shards of a run of like
    workers add up to few parts, and a reply stays small."""
    width = 1
    while len({place // width for place in places}) > most:
        width *= 2
    return [list(run) for _, run in groupby(places, lambda place: place // width)]


def send(branches: Sequence[Branch], call: Call) -> Callable[[], list[Reply]]:
    """Start `call` on each branch that it concerns. Returns a function that waits for them all."""
    called, replies = [], []
    for branch in branches:
        own = call.own and {index: call.own[index] for index in sorted(branch.shards & {*call.own})}
        if own is None or own:
            try:
                branch.link.submit(call if own is None else replace(call, own=own))
                called.append(branch)
            except WorkerLostError as error:
                replies.append(Reply(lost={branch.link.name: str(error)}))
    deadline, grace = time.monotonic() + call.timeout, min(call.timeout, _GRACE_SECONDS)

    def collect() -> list[Reply]:
        for link, _, height in called:
            # A worker that has already answered must not be blamed for another's silence, nor a
            # parent for its child's.
            patience = max(deadline - time.monotonic(), grace) + 2 * height * grace
            try:
                replies.append(_await(link, patience, call.timeout))
            except WorkerLostError as error:
                replies.append(Reply(lost={link.name: str(error)}))
        return replies

    return collect


def _await(link: Link, patience: float, timeout: float) -> Reply:
    """A worker gets more time for as long as it has had a heartbeat within `timeout`."""
    while True:
        try:
            return link.result(patience)
        except NoAnswerError:
            patience = timeout - link.silence(min(timeout, _GRACE_SECONDS))
            if patience <= 0:
                raise


def joined(replies: Iterable[Reply]) -> Reply:
    whole = Reply()
    for reply in replies:
        whole.results |= reply.results
        whole.seconds |= reply.seconds
        whole.lost |= reply.lost
        whole.error = whole.error or reply.error
    return whole


Span = tuple[int, int]
"""A power of two, and the first of that many shards, which is a multiple of it."""


def fold(parts: dict[Span, Any], n_shards: int) -> dict[Span, Any]:
    """`parts`, with each pair of neighbours added, for as long as there is one."""
    parts, size = dict(parts), 1
    while size < n_shards:
        pairs = []
        for first in [first for length, first in parts if length == size]:
            if first % (2 * size):
                continue
            if first + size >= n_shards:
                parts[2 * size, first] = parts.pop((size, first))
            elif (size, first + size) in parts:
                pairs.append((first, parts.pop((size, first)), parts.pop((size, first + size))))
        each = spread if len(pairs) >= _FEWEST_PAIRS_TO_SPREAD else in_turn
        size *= 2
        parts |= each(lambda pair, size=size: ((size, pair[0]), added(*pair[1:])), pairs)  # type: ignore[misc]
    return parts


def added(left: Any, right: Any) -> Any:
    """`left + right`, but plain tuples add up item by item, and `None` stays."""
    if type(left) is tuple:
        return tuple(map(added, left, right))
    return None if left is None else left + right

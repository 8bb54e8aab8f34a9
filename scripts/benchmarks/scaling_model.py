"""What a call to the workers costs on any cluster, from costs that a few workers show."""

from typing import NamedTuple

from spring_dist._backends import tree


class Costs(NamedTuple):
    """In seconds, for messages as large as a round's."""

    step: float
    """The coordinator's processor time in a round, less that for its children."""
    child: float
    """A parent's processor time for each child: sending, receiving and adding."""
    hop: float
    """What a call to a single child takes beside its work."""
    n_bytes: float
    """To a child and back."""
    waiting: float = 0.0
    """The share of a longer wait that the coordinator spends too, on heartbeats and metrics."""

    @classmethod
    def from_rounds(cls, one, three):
        """From the usual rounds of one worker and of three."""
        child = (three.cpu - one.cpu) / 2
        return cls(one.cpu - child, child, one.call - one.work, one.n_bytes)

    def coordinator(self, n_nodes, longer_wait=0.0):
        """Its processor seconds and bytes a round."""
        n_children = len(_tree(n_nodes)[0])
        seconds = self.step + n_children * self.child + self.waiting * longer_wait
        return seconds, n_children * self.n_bytes

    def transfer(self, n_nodes, delay=0.0, bytes_a_second=float("inf")):
        """The slowest path down the tree and up again. A parent serves its children in turn."""
        roots, children = _tree(n_nodes)
        turn = self.child + self.n_bytes / bytes_a_second

        def longest(branches):
            if not branches:
                return 0.0
            below = max(longest(children[branch.link]) for branch in branches)
            return self.hop - self.child + 2 * delay + len(branches) * turn + below

        return longest(roots)


class _Node:
    def link(self):
        return self


def _tree(n_nodes):
    return tree.grow({_Node(): [number] for number in range(n_nodes)})

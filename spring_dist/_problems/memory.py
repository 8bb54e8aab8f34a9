"""Tables, anchors and spare copies on a shard, and their names in a checkpoint."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from .._types import Array, Point

_ROW_ARRAYS = ("losses", "offsets", "cleaned")
_PLACES = ("kept", "probed")
_TABLES = ("table", "slopes", "others")


@dataclass
class BlockMemory:
    """What the gradient estimator of one block keeps on a shard."""

    started: set[str] = field(default_factory=set)
    """The estimators that have had their full pass here."""
    anchor: Point = field(default_factory=dict)
    table: Array | None = None
    """SAGA's stored gradient for each group of rows."""
    slopes: Array | None = None
    others: Array | None = None
    """With `slopes`, SAGA's table where each term has rank one."""


@dataclass
class Memory:
    """All that a fit keeps on a shard beside its local blocks."""

    blocks: defaultdict[str, BlockMemory] = field(default_factory=lambda: defaultdict(BlockMemory))
    kept: Point = field(default_factory=dict)
    """The local blocks at the best point so far."""
    probed: Point = field(default_factory=dict)
    """The local blocks, set aside while the gradient map is measured."""
    losses: Array | None = None
    """Each row's loss at its last visit, or infinity before its first."""
    offsets: Array | None = None
    """Each row's constant term, where that is not half its squared norm."""
    cleaned: Array | None = None
    """The rows less their outliers, or the guesses for their missing entries."""

    def to_arrays(self) -> dict[str, Array]:
        """Under the names that checkpoints use."""
        arrays = {name: getattr(self, name) for name in _ROW_ARRAYS}
        for place in _PLACES:
            arrays |= {f"{place}/{name}": x for name, x in getattr(self, place).items()}
        for block, memory in self.blocks.items():
            arrays |= {f"{block}/{name}": getattr(memory, name) for name in _TABLES}
            arrays |= {f"{block}/anchor/{name}": x for name, x in memory.anchor.items()}
            arrays |= {f"{block}/{name}": np.array(True) for name in sorted(memory.started)}
        return {name: array for name, array in arrays.items() if array is not None}

    @staticmethod
    def is_by_row(name: str) -> bool:
        """Whether that one of `to_arrays` is only ever used a few rows at a time."""
        return name in ("losses", "offsets") or name.startswith(tuple(f"{p}/" for p in _PLACES))

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array], blocks: Collection[str]) -> "Memory":
        def under(prefix: str) -> Point:
            return {name: arrays[prefix + name] for name in blocks if prefix + name in arrays}

        whole = cls()
        for name in _ROW_ARRAYS:
            setattr(whole, name, arrays.get(name))
        whole.kept, whole.probed = (under(f"{place}/") for place in _PLACES)
        flags = [name.rpartition("/") for name, array in arrays.items() if array.dtype == bool]
        for block in blocks:
            started = {estimator for owner, _, estimator in flags if owner == block}
            tables = (arrays.get(f"{block}/{name}") for name in _TABLES)
            whole.blocks[block] = BlockMemory(started, under(f"{block}/anchor/"), *tables)
        return whole

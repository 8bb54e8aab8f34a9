"""The rows' batches, and the batches' own components outside the loop."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._io.batches import Batches
from .._io.labels import FILE, MISSING, Groups
from .._io.source import Source
from .._problems.integrative import own_components
from .._problems.matrix_shard import MatrixShard
from .names import by_row
from .placement import Placed


def batches_of(source: Source, key: str | None, labels: Any) -> Batches:
    """By a label for each row if there are any, and else by `key`."""
    groups = _by_key(source, str(key)) if labels is None else _labelled(source, labels)
    batches = Batches.of(groups)
    if MISSING in batches.names:
        count = batches.sizes[batches.names.index(MISSING)]
        warnings.warn(f"{count:,} rows have no batch, and are taken as one batch", stacklevel=6)
    return batches


def _by_key(source: Source, key: str) -> Groups:
    if key == FILE and source.parts is None and not _has_column(source, FILE):
        return Groups(["the data"], np.zeros(source.shape[0], np.int32))
    names, of_rows = source.groups(key)
    used, of_rows = np.unique(of_rows, return_inverse=True)  # A file may have no rows.
    return Groups([names[number] for number in used], of_rows)


def _has_column(source: Source, name: str) -> bool:
    return source.find_obs is not None and name in source.find_obs(name)


def _labelled(source: Source, labels: Any) -> Groups:
    values = by_row(labels, source, "batch")
    if values.shape != source.shape[:1]:
        hint = ". To name a column of obs, set batch_key" * isinstance(labels, str)
        raise ValueError(
            f"batch must have a label for each of the {source.shape[0]:,} rows, and has shape "
            f"{values.shape}{hint}"
        )
    if values.dtype.kind == "O":
        values = np.array(_names(values.tolist()))
    distinct, of_rows = np.unique(values, return_inverse=True)
    return Groups(_names(distinct), of_rows)


def _names(labels: Iterable[Any]) -> list[str]:
    def name(label: Any) -> str:
        if label is None or str(label) in ("nan", "NaT", "<NA>"):
            return MISSING
        is_whole = isinstance(label, float | np.floating) and float(label).is_integer()
        return str(int(label) if is_whole else label)

    return list(map(name, labels))


def keep_own_components(placed: Placed) -> bool:
    """Fetch them into `placed.batches`, from where any later shard gets them, and end their steps.

    Returns whether all the shards had theirs, as one that was just made anew has not.
    """
    assert placed.batches is not None
    found = placed.shards.map(_own_components)
    if any(v is None for own in found for v in own.values()):
        return False
    placed.batches.components |= {number: v for own in found for number, v in own.items()}
    placed.shards.sum(_keep)
    return True


def _own_components(shard: MatrixShard) -> dict[int, Any]:
    return {
        batch.number: own_components(shard, batch)
        for batch in shard.batches
        if batch.components is None
    }


def _keep(shard: MatrixShard) -> None:
    shard.batches = [own._replace(components=own_components(shard, own)) for own in shard.batches]

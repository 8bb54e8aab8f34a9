"""Ray Datasets. Workers take their rows straight from the object store."""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from .._backends.protocol import running_on
from .._extras import require
from .._types import Array
from .chunks import Chunk, Chunks
from .files.columns import could_be_label, examined
from .files.messages import Caution, listed, quoted
from .source import InMemory, Source

ray = require("ray", "ray")
BlockAccessor = require("ray.data.block", "ray").BlockAccessor


class _Layout(NamedTuple):
    widths: dict[str, int | None]
    """The length of each column's vectors, or `None` if it holds single numbers."""
    dtype: np.dtype[Any]


def ray_source(dataset: Any) -> Source:
    """The columns side by side. Each holds numbers, or vectors of one length."""
    options = dataset.context.execution_options
    was_ordered, options.preserve_order = options.preserve_order, True
    try:
        dataset = dataset.materialize()
    finally:
        options.preserve_order = was_ordered
    blocks = [
        (reference, metadata.num_rows)
        for bundle in dataset.iter_internal_ref_bundles()
        for reference, metadata in zip(bundle.block_refs, bundle.metadata, strict=True)
        if metadata.num_rows
    ]
    if not blocks:
        raise ValueError("the Ray Dataset has no rows")
    references = [reference for reference, _ in blocks]
    layout = _common(ray.get(list(map(ray.remote(num_cpus=0)(_survey).remote, references))))
    places = ray.experimental.get_object_locations(references)
    chunks = [
        Chunk((block, list(layout.widths)), n_rows, None, places.get(block, {}).get("node_ids", ()))
        for block, n_rows in blocks
    ]
    shape = sum(n_rows for _, n_rows in blocks), sum(w or 1 for w in layout.widths.values())
    source = _Blocks(chunks, shape, layout.dtype)
    if not any(layout.widths.values()):
        source.column_names = list(layout.widths)
    return source


def ray_cautions(source: Source) -> list[str]:
    """By the names alone, since the values stay on the cluster."""
    names = source.column_names or []
    labels = [quoted(names[p]) for p in examined(range(len(names))) if could_be_label(names[p])]
    note = f"Taken as data, though named like labels: {listed(labels)}. If they are, drop them."
    return [Caution(note)] if labels else []


class _Blocks(Chunks):
    engine = "ray"

    def fetch(self, pieces: list[tuple[Any, slice]]) -> list[Any]:
        return [_matrix(ray.get(block), names, span) for (block, names), span in pieces]

    def part(self, start: int, stop: int) -> Source:
        if getattr(running_on.get(), "name", None) == "ray":
            return super().part(start, stop)
        return InMemory(self.read(start, stop))


def _columns(block: Any, rows: slice) -> dict[str, Array]:
    piece = BlockAccessor.for_block(block).slice(rows.start, rows.stop, copy=False)
    return {n: _numbers(n, c) for n, c in BlockAccessor.for_block(piece).to_numpy().items()}


def _numbers(name: str, column: Array) -> Array:
    if column.dtype.kind == "O":  # Lists, or booleans with gaps.
        items = [np.nan if item is None else item for item in column]
        if len({np.shape(item) for item in items}) > 1:
            raise ValueError(f"the vectors in column {name!r} differ in length")
        column = np.array(items)
    if column.dtype.kind not in "biuf":
        raise ValueError(f"column {name!r} does not hold numbers: select the numeric columns")
    if column.ndim > 2:
        raise ValueError(f"column {name!r} holds arrays of shape {column.shape[1:]}: flatten them")
    return column


def _matrix(block: Any, names: list[str], rows: slice) -> Array:
    columns = _columns(block, rows)
    return np.column_stack([columns[name] for name in names])


def _survey(block: Any) -> _Layout | str:
    """The block's layout, or what is wrong with it."""
    try:
        columns = _columns(block, slice(0, BlockAccessor.for_block(block).num_rows()))
    except ValueError as error:
        return str(error)
    widths = {name: c.shape[1] if c.ndim == 2 else None for name, c in columns.items()}
    return _Layout(widths, reduce(np.promote_types, (c.dtype for c in columns.values())))


def _common(findings: list[Any]) -> _Layout:
    for found in findings:
        if isinstance(found, str):
            raise ValueError(found)
        if found.widths != findings[0].widths:
            raise ValueError(
                "the blocks of the Ray Dataset differ in their columns or their vectors' lengths"
            )
    return _Layout(findings[0].widths, reduce(np.promote_types, (f.dtype for f in findings)))

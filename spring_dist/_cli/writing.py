"""The arrays and tables that a run leaves. Those with a row for each sample go block by block."""

import csv
import shutil
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, pairwise, repeat
from pathlib import Path
from typing import Any

import numpy as np

from .._files import replace_file
from .._fitting.codes import gather
from .._fitting.codes_file import CodesFile, check_room
from .._fitting.placement import Placed
from .._io.labels import FILE, Parts
from .._io.source import InMemory, Source, float_dtype
from .._paths import Url, draft_of
from .._types import Array
from .reading import Input
from .run import Run

_ENTRIES_PER_BLOCK = 1 << 22
_NUMBERS_PER_NAME = 128  # About the memory that a row's name takes while it is written.
_MOST_BYTES_DENSIFIED = 4e9
_FORMULA_STARTS = tuple("=+-@＝＋－＠")


def safeguard(run: Run, model: Any, source: Source) -> None:
    """Before a fit: see that its codes will have room, and let a failed write keep its model."""
    shape = source.shape[0], model._rank(source)
    check_room(run.folder.parent, shape, float_dtype(source.dtype))
    run.save_model = model.save


def codes_into(run: Run) -> Callable[[Placed, Array], None]:
    """The last step of a fit or a transform, which leaves codes.npy in the run's folder."""
    path = run.folder / "codes.npy"

    @run.writing()
    def deliver(placed: Placed, x: Array) -> None:
        if not placed.source.is_in_memory:
            try:
                _let_workers_write(run, path, placed, x)
            except FileNotFoundError:
                run.say("The workers cannot see --out, so the codes come through this process")
        if not path.exists():
            np.save(path, gather(placed, x))
        run.note_workers(placed.summary(), placed.has_had_copies)

    return deliver


def _let_workers_write(run: Run, path: Path, placed: Placed, x: Array) -> None:
    if not isinstance(run.out, Url):
        CodesFile(path)(placed, x)
        return
    # The workers may share no disk with this process, whose tables and report need the file too.
    with draft_of(run.out / path.name) as draft:
        CodesFile(draft)(placed, x)
        with draft.open("rb") as source, replace_file(path) as file:
            shutil.copyfileobj(source, file)


def read_rows(path: Path, rows: slice | Array) -> Array:
    """A fresh map each time, since the pages read through a kept one add up in our memory."""
    return np.array(np.load(path, mmap_mode="r")[rows])


def _spans(n_rows: int, width: int) -> Iterator[slice]:
    height = max(1, _ENTRIES_PER_BLOCK // width)
    return (slice(start, min(start + height, n_rows)) for start in range(0, n_rows, height))


def codes_in(folder: Path, n_rows: int, rank: int) -> Iterator[Array]:
    return (
        read_rows(folder / "codes.npy", span)
        for span in _spans(n_rows, max(4 * rank, _NUMBERS_PER_NAME))
    )


def has_repeats(names: Sequence[str] | None) -> bool:
    return any(one == other for one, other in pairwise(sorted(names or ())))


def write_tables(run: Run, data: Input, components: Array, with_components: bool) -> None:
    """For labelled input: codes.csv, and components.csv, which has a line for each feature."""
    source, folder = data.source, run.folder
    names, parts = source.row_names if data.has_rows_listed else None, source.parts
    if parts and parts.is_one_table and not has_repeats(names):
        parts = None  # The rows need no file to tell them apart.
    if not (source.column_names or names or parts):
        return
    header = [f"component_{k}" for k in range(len(components))]
    if with_components:
        write_csv(
            folder / "components.csv", ["feature", *header], source.column_names, components.T
        )
    if data.has_rows_listed:
        rows = chain.from_iterable(codes_in(folder, source.shape[0], len(header)))
        write_csv(folder / "codes.csv", ["sample", *header], names, rows, parts)
    else:
        run.say("There are too many rows for codes.csv. codes.npy has them in the input's order")


def write_csv(
    path: Path,
    header: list[str],
    names: Sequence[str] | None,
    rows: Iterable[Array],
    parts: Parts | None = None,
) -> None:
    """A CSV file. Without `names`, the lines are numbered from 0. `parts` give a last column."""
    encoding = _encoding(chain(names or (), parts.names if parts else ()))
    ends: Iterable[str] = repeat("")
    if parts is not None:
        cells = (f",{_quoted(_as_text(name))}" for name in parts.names)
        header, ends = [*header, FILE], chain(*map(repeat, cells, np.diff(parts.bounds).tolist()))
    with path.open("w", encoding=encoding, errors="backslashreplace", newline="") as file:
        csv.writer(file).writerow(header)
        # Each name is quoted, so that no separator that a spreadsheet may choose splits it.
        for index, (row, end) in enumerate(zip(rows, ends, strict=False)):
            label = index if names is None else _quoted(_as_text(names[index]))
            file.write(f"{label},{','.join(map(str, row))}{end}\r\n")


def write_rows(path: Path, header: list[str], rows: Iterable[Sequence[object]]) -> None:
    """A short CSV file of numbers and names."""
    cells = [[_as_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows]
    with path.open("w", encoding=_encoding([str(cells)]), errors="backslashreplace") as file:
        file.write(",".join(header) + "\n")
        csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n").writerows(cells)


def _encoding(texts: Iterable[str]) -> str:
    """Excel needs the mark to read UTF-8, and other readers are better off without it."""
    return "utf-8" if all(text.isascii() for text in texts) else "utf-8-sig"


def _quoted(text: str) -> str:
    return '"{}"'.format(text.replace('"', '""'))


def _as_text(name: str) -> str:
    """`name`, behind an apostrophe if a spreadsheet would run it as a formula."""
    is_formula = name.lstrip().startswith(_FORMULA_STARTS) or name.startswith(("\t", "\r", "\0"))
    return f"'{name}" if is_formula else name


def outliers_of(model: Any, source: Source, folder: Path, rows: slice) -> Array:
    block = InMemory(source.read(rows.start, rows.stop))
    block.column_names = source.column_names
    return model.outliers(block, read_rows(folder / "codes.npy", rows))


def write_outliers(folder: Path, model: Any, source: Source) -> int | None:
    """Write outliers.npy unless it is too large, and return its number of non-zeros."""
    (n_rows, n_columns), dtype = map(int, source.shape), float_dtype(source.dtype)
    size = n_rows * n_columns * dtype.itemsize
    room = 0.9 * shutil.disk_usage(folder).free
    if size > (room if source.n_stored is None else min(room, _MOST_BYTES_DENSIFIED)):
        warnings.warn(
            f"outliers.npy is left out, since it would take {size / 1e9:,.1f} GB. "
            "The saved model's outliers() gives them for any rows",
            stacklevel=2,
        )
        return None
    count = 0
    with (folder / "outliers.npy").open("wb") as file:
        header = {"descr": dtype.str, "fortran_order": False, "shape": (n_rows, n_columns)}
        np.lib.format.write_array_header_1_0(file, header)
        for rows in _spans(n_rows, n_columns):
            block = np.ascontiguousarray(outliers_of(model, source, folder, rows), dtype)
            count += int(np.count_nonzero(block))
            file.write(block.data)
    return count

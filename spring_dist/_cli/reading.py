"""Opening the input, and saying what it turned out to be."""

import math
import warnings
from dataclasses import dataclass

from .._io.files import open_file
from .._io.files.messages import Caution
from .._io.source import Source
from .._report.record import size_of_data
from .._report.view import pictured_axis
from .flags import InputFlags, with_flags
from .run import Run

_NAMES_SHOWN = 3
_SPREADSHEET_ROWS = 1 << 20


@dataclass
class Input:
    source: Source
    image_shape: tuple[int, ...] | None = None
    group_by: str | None = None

    @property
    def has_rows_listed(self) -> bool:
        """Whether rows may be named one by one, which takes memory for each of them."""
        source = self.source
        is_held = source.is_in_memory and source.row_names is not None
        return is_held or source.shape[0] < _SPREADSHEET_ROWS

    def is_pictured(self, axis: int) -> bool:
        return pictured_axis(self.source.shape, self.image_shape) == axis


def read(run: Run, files: list[str], flags: InputFlags) -> Input:
    source = open_file(files if len(files) > 1 else files[0], **flags.keywords())
    data = Input(source, flags.picture_shape or source.image_shape, flags.group_by)
    if flags.group_by is not None:
        source.groups(flags.group_by)  # A wrong name is told before the fit.
    if flags.picture_shape and not (data.is_pictured(0) or data.is_pictured(1)):
        raise ValueError(
            f"--image-shape {flags.image_shape} has {math.prod(flags.picture_shape):,} values, "
            f"and the data has {source.shape[0]:,} rows and {source.shape[1]:,} columns"
        )
    describe(run, files[0] + f" and {len(files) - 1:,} more" * (len(files) > 1), data)
    run.record["input"] |= {"file": files[0], "files": files}
    return data


def describe(run: Run, name: str, data: Input) -> None:
    source = data.source
    n_rows, n_columns = source.shape
    run.say(f"Read {name}: {size_of_data(source)}")
    for note in source.notes:
        if isinstance(note, Caution):
            warnings.warn(note, stacklevel=2)
        else:
            run.say(f"  {with_flags(note)}")
    row_names = source.row_names if data.has_rows_listed else None
    for noun, names in (("Row", row_names), ("Column", source.column_names)):
        if names is not None:
            more = ", ..." if len(names) > _NAMES_SHOWN else ""
            run.say(f"  {noun} names: {', '.join(names[:_NAMES_SHOWN])}{more}")
    for axis, noun in ((1, "row"), (0, "column")):
        if data.is_pictured(axis):
            run.say(f"  Each {noun} is a picture of {' x '.join(map(str, data.image_shape or ()))}")
    run.record["input"] = {
        "file": name,
        "shape": [int(n_rows), int(n_columns)],
        "dtype": str(source.dtype),
        "n_stored": None if source.n_stored is None else int(source.n_stored),
    }
    if source.parts is not None:
        run.record["input"]["parts"] = {"names": source.parts.names, "bounds": source.parts.bounds}

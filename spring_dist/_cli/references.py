"""Known components, such as COSMIC's signatures, and the closest of them to each of ours."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._fitting.clustering import unit
from .._fitting.names import given_components
from .._io.files import open_file
from .._io.source import Source
from .._types import Array
from .run import Run

_LEAST_SHARED = 0.5  # Of the features of whichever has fewer.


@dataclass
class References:
    names: list[str]
    values: Array
    """One in each row."""
    columns: Array
    """The data's column for each of theirs."""

    @classmethod
    def opened(cls, run: Run, file: str, data: Source) -> Self:
        """They may be the table's rows or its columns. Features match by name, or else by place."""
        table = open_file(file)
        values, ours = given_components(table, "--reference")[0], data.column_names
        layouts = [
            (values, table.row_names, table.column_names),
            (values.T, table.column_names, table.row_names),
        ]
        for rows, names, features in layouts:
            names = names or [f"reference {number}" for number in range(len(rows))]
            places = {name: place for place, name in enumerate(ours or ())}
            shared = [place for place, name in enumerate(features or ()) if name in places]
            if features and len(shared) >= _LEAST_SHARED * min(rows.shape[1], data.shape[1]):
                run.say(
                    f"Read {len(rows)} references, and matched {len(shared):,} features by name"
                )
                return cls(names, rows[:, shared], np.array([places[features[p]] for p in shared]))
        for rows, names, features in layouts:
            if rows.shape[1] == data.shape[1] and not (ours and features):
                run.say(f"Read {len(rows)} references, and matched the features by position")
                names = names or [f"reference {number}" for number in range(len(rows))]
                return cls(names, rows, np.arange(data.shape[1]))
        example = f", named like {ours[0]!r}" if ours else ""
        raise ValueError(
            f"{file} has {table.shape[0]:,} rows and {table.shape[1]:,} columns, and neither are "
            f"the data's {data.shape[1]:,} features{example}"
        )

    def closest(self, components: Array, is_fitted: Array) -> list[tuple[str, float]]:
        """A name and a cosine for each component, over the features that were fitted."""
        kept = is_fitted[self.columns]
        cosines = unit(components[:, self.columns[kept]]) @ unit(self.values[:, kept]).T
        return [(self.names[row.argmax()], float(row.max())) for row in cosines]

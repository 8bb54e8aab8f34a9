"""What every model gives beside its arrays: labelled codes, names, a score, a report, a figure."""

import os
import sys
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn import get_config

from .._files import replace_file
from .._fitting.codes import gather
from .._fitting.names import given_components
from .._fitting.placement import Placed
from .._fitting.score import held_out_score
from .._fitting.use import Use, use_by_group, use_by_part
from .._io.files.long import composed
from .._io.files.messages import Caution
from .._io.labels import FILE
from .._io.opening import as_source, open_collection
from .._io.source import Source
from .._paths import as_path, hide_secrets
from .._report import page, record
from .._report.figure import figure
from .._report.ranking import Ranking
from .._report.view import View, pictured_axis
from .._solver.settings import check_count
from .._types import Array


class Results:
    """The part of `Factorizer` that presents a fit."""

    _key = "nmf"
    """The usual name of its results in an AnnData."""

    if TYPE_CHECKING:
        components_: Array

        def _components(self) -> Array: ...
        def _check_all(self) -> None: ...
        def _transform(self, X: Any, deliver: Any) -> Any: ...

    def top_features(self, n: int = 10) -> Array:
        """The names of the `n` columns that tell most about each component.

        Non-negative components rank their columns by √p·log(p/q), where p is the column's share of
        the component, and q its mean share over all the components. That puts a topic's own words
        ahead of those that are common everywhere. Signed components rank them by absolute weight.

        Returns
        -------
        names : array of str, of shape (n_components, n)
            Columns without names are "x0", "x1" and so on. Empty strings fill the line of a
            component that has fewer than `n`.
        """
        check_count("n", n)
        ranking = Ranking(self._components(), getattr(self, "gene_scores_", None))
        rank, n_columns = ranking.weights.shape
        names, table = self._feature_names(), np.full((rank, min(n, n_columns)), "", object)
        for k, line in enumerate(table):
            top = ranking.top(k, n)
            line[: len(top)] = [names[j] if names else f"x{j}" for j in top]
        return table

    def score(self, X: Any, y: Any = None) -> float:
        """How well the components predict the entries of `X` from the other entries of their rows.

        It is minus the mean loss, so higher is better, and too high a rank lowers it. It costs five
        `transform`s, and a visit to every entry, stored or not. `y` is ignored.
        """
        self._check_all()
        return self._transform(X, held_out_score)

    def annotate(self, adata: Any, key: str | None = None) -> None:
        """Put the codes in `adata.obsm["X_" + key]`, and the components in `adata.varm[key]`.

        Genes that the model lacks get zeros. A consensus adds its stabilities as `uns[key]`, and
        any gene scores as `varm[key + "_scores"]`.

        Parameters
        ----------
        adata : AnnData, or a list or a dict of them
            The cells.
        key : str, optional
            By default "nmf", or "spca" for `SparsePCA` and "rpca" for `RobustPCA`.
        """
        is_many, key = isinstance(adata, dict | list | tuple), key or self._key
        parts = list(adata.values() if isinstance(adata, dict) else adata) if is_many else [adata]
        for other in (part for part in parts if not hasattr(part, "obsm")):
            raise TypeError(
                f"annotate takes an AnnData or a list of them, not {type(other).__name__}"
            )
        source = open_collection(parts, join="inner") if is_many else as_source(adata)
        if is_many and source.shape[1] < self._components().shape[1]:  # As in the fit, then.
            source = open_collection(parts, join="outer")
        codes, bounds = self._flat_codes(source), np.cumsum([0, *map(len, parts)])
        for part, (start, stop) in zip(parts, pairwise(bounds), strict=True):
            part.obsm[f"X_{key}"] = codes[start:stop]
            self._annotate_features(part, key)

    def report(
        self,
        path: str | os.PathLike[str],
        X: Any = None,
        *,
        group_by: str | None = None,
        image_shape: tuple[int, ...] | None = None,
    ) -> None:
        """Write one HTML file that shows the components and how the fit went.

        After a fit to several files, it also shows how much each file uses each component.

        Parameters
        ----------
        path : path or URL
            The file to write. It has no script, and fetches nothing.
        X : optional
            The data. It is needed for `group_by`, to draw a cube's codes as maps, and for the use
            by file of a model that was loaded.
        group_by : str, optional
            A column of `obs`, by which to show the components' use.
        image_shape : tuple of int, optional
            Like (32, 32) or (32, 32, 3). It draws each component as a picture, or else its codes.
        """
        view, facts = self._view(X, group_by, image_shape), self._facts()
        told = {"notes": list(facts.get("notes", ())), "warnings": facts.get("warnings", [])}
        if hasattr(self, "history_"):
            told["notes"] += record.outcome(self)
            told |= record.course(self)
        told |= {"settings": record.settings_of(self), "workers": getattr(self, "_workers", [])}
        title = f"{type(self).__name__} at rank {len(view.components)}"
        text = page(title, hide_secrets(told), list(view.sections()))
        with replace_file(as_path(path)) as file:
            file.write(text.encode("utf-8", "backslashreplace"))

    def plot(
        self,
        X: Any = None,
        *,
        n: int = 10,
        group_by: str | None = None,
        image_shape: tuple[int, ...] | None = None,
    ) -> Any:
        """A matplotlib figure of the first 60 components and their use, with `n` names for each.

        It takes the arguments of `report`, and needs the `plot` extra.
        """
        check_count("n", n)
        return figure(self._view(X, group_by, image_shape), n)

    def _view(self, X: Any, group_by: str | None, image_shape: tuple[int, ...] | None) -> View:
        view, facts = View.of(self), self._facts()
        source = None if X is None else as_source(X)
        shape = (0, view.components.shape[1]) if source is None else source.shape
        if image_shape and (
            len(image_shape) not in (2, 3) or pictured_axis(shape, image_shape) is None
        ):
            rows = "rows of X" if source is None else f"{shape[0]:,} rows"
            raise ValueError(
                f"image_shape={image_shape} must be a picture of the {shape[1]:,} columns or of "
                f"the {rows}"
            )
        if source is None:
            if group_by and not (group_by == FILE and "use" in facts):
                raise ValueError(f"group_by={group_by!r} needs the data: give X too")
            view.is_sparse = facts.get("is_sparse", False)
            view.picture_shape = image_shape or facts.get("picture_shape")
            view.use = Use(*facts["use"]) if "use" in facts else None
            return view
        if group_by:
            source.groups(group_by)  # A wrong name is told before the codes are solved.
        codes = self._flat_codes(source)
        view.describe(source, image_shape or source.image_shape, codes)
        if key := group_by or (FILE if source.parts else None):
            view.use = use_by_group(source, key, [codes], view.components)
        return view

    def _note_data(self, placed: Placed, x: Array) -> None:
        """Keep what a report says of the data. For a collection, the shards must hold the codes."""
        source, notes = placed.source, placed.source.notes
        news = [f"  {note}" for note in notes if not isinstance(note, Caution)]
        self._data: dict[str, Any] = {  # Plain types, which any later version can unpickle.
            "shape": self.components_.shape,
            "notes": [f"Fitted to {record.size_of_data(source)}", *news],
            "warnings": [str(note) for note in notes if isinstance(note, Caution)],
            "is_sparse": source.n_stored is not None,
        }
        if pictured_axis(source.shape, source.image_shape) == 1:
            self._data["picture_shape"] = source.image_shape
        if source.parts is not None:
            self._data["use"] = tuple(use_by_part(placed, source.parts, x, self.components_))

    def _facts(self) -> dict[str, Any]:
        """What `_note_data` kept, unless the user has since set components of another shape."""
        facts = getattr(self, "_data", {})
        return facts if facts.get("shape") == self._components().shape else {}

    def _feature_names(self) -> list[str] | None:
        components, names = given_components(self.components_, "components_")
        names = names or list(getattr(self, "feature_names_in_", ()))
        return names if len(names) == components.shape[1] else None

    def _flat_codes(self, source: Source) -> Array:
        self._check_all()
        return np.asarray(self._transform(source, gather)).reshape(source.shape[0], -1)

    def _annotate_features(self, adata: Any, key: str) -> None:
        """A gene that the model lacks gets zeros."""
        places, names = np.arange(adata.n_vars), self._feature_names()
        if names is not None and names != list(adata.var_names):
            known = dict(zip(_numbered(names), range(len(names)), strict=True))
            places = np.array([known.get(name, -1) for name in _numbered(adata.var_names)])
        scores = getattr(self, "gene_scores_", None)
        for name, rows in ((key, self._components()), (f"{key}_scores", scores)):
            if rows is not None:
                adata.varm[name] = np.where(places < 0, 0, rows[:, places]).T

    def _labelled(self, codes: Any, source: Source, X: Any) -> Any:
        """The codes as `set_output` wants them, with the rows' names, or else a cube's as maps."""
        if not hasattr(codes, "shape") or isinstance(codes, float):
            return codes
        own = getattr(self, "_sklearn_output_config", {})
        output = own.get("transform", get_config()["transform_output"])
        if output == "default":
            return source.grid.maps(codes) if source.grid else codes
        # scikit-learn keeps a frame's own index, which need not be text.
        if output != "pandas" or isinstance(X, getattr(sys.modules.get("pandas"), "DataFrame", ())):
            return codes
        import pandas

        return pandas.DataFrame(np.asarray(codes), source.row_index(), copy=False)


def _numbered(names: Any) -> list[tuple[str, int]]:
    """Each name with the count of its earlier uses, since repeats are matched in their order."""
    counts: dict[str, int] = {}
    numbered = []
    for name in map(composed, map(str, names)):
        counts[name] = counts.get(name, -1) + 1
        numbered.append((name, counts[name]))
    return numbered

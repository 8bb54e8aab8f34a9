"""A model's `preprocess` keyword, and the steps that it has fitted."""

from dataclasses import dataclass
from typing import Any

from .._fitting.placement import Placed
from .._fitting.preprocessing import check_counts, fitted_recipe, preprocess, share_batches
from .._rows.preprocessing import Recipe, Scale, Step, parsed
from .._types import Index

REMEMBERED = "_step_names", "_step_columns", "_needs_counts"


@dataclass(kw_only=True, eq=False, repr=False)
class Preprocessing:
    preprocess: Any = None

    def _steps(self) -> list[Step]:
        """Those that a fit would take."""
        return [] if self.preprocess is None else parsed(self.preprocess)

    def _recipe(self) -> Recipe | None:
        """Those that the last fit took."""
        if not hasattr(self, "_step_columns"):
            return None
        return Recipe(parsed(self._step_names), self._step_columns)

    def _fit_steps(self, placed: Placed) -> None:
        for name in (*REMEMBERED, "kept_features_"):
            self.__dict__.pop(name, None)
        if steps := self._steps():
            self._needs_counts = check_counts(placed, steps, False)
            self._adopt_steps(placed, fitted_recipe(placed, steps))
        if Scale() in steps:
            share_batches(placed, are_scaled=True)

    def _adopt_steps(self, placed: Placed, recipe: Recipe) -> None:
        words = self.preprocess
        self._step_names = words if isinstance(words, str) else list(map(str, words))
        self._step_columns, self.kept_features_ = recipe.fitted, recipe.columns
        preprocess(placed, recipe)

    def _repeat_steps(self, placed: Placed, order: Index) -> None:
        """On data that has those of the model's columns."""
        if (recipe := self._recipe()) is not None:
            check_counts(placed, recipe.steps, getattr(self, "_needs_counts", False))
            preprocess(placed, recipe.for_columns(order))
        elif self.preprocess:
            raise ValueError("the steps of preprocess have not been fitted: call fit first")

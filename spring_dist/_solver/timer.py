"""Holds a fit to `max_time`, give or take a second or a tenth, its final pass included."""

import math
import time

# A small round shows only its fixed cost, and any one round may have been held up or compiled.
_LEAST_EPOCHS, _FEWEST_ROUNDS, _ENOUGH_EPOCHS = 0.05, 6, 2.0


class Timer:
    def __init__(self, began: float, max_time: float | None) -> None:
        """`began` is the fit's start on `time.perf_counter`."""
        self.began, self.deadline = began, began + (max_time or math.inf)
        self.max_time = max_time
        self._grace = max(1.0, (max_time or 0) / 10) / 2
        self._n_rounds, self._epochs, self._fastest_pass = 0, 0.0, math.inf

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.began

    def note_round(self, seconds: float, epochs: float) -> None:
        self._n_rounds, self._epochs = self._n_rounds + 1, self._epochs + epochs
        if epochs:
            self._fastest_pass = min(self._fastest_pass, seconds / epochs)

    @property
    def _pass_seconds(self) -> float:
        """By the fastest round so far, or zero until that can be trusted."""
        has_enough = self._n_rounds >= _FEWEST_ROUNDS and self._epochs >= _LEAST_EPOCHS
        return self._fastest_pass if has_enough or self._epochs >= _ENOUGH_EPOCHS else 0.0

    @property
    def is_up(self) -> bool:
        """Whether one more pass, and then the final one, would end too late."""
        return time.perf_counter() > self.deadline - max(0, 2 * self._pass_seconds - self._grace)

    @property
    def seconds_for_exact_codes(self) -> float:
        """After them, the rest of the final pass makes do with rough codes."""
        return self.deadline + self._grace - self._pass_seconds - time.perf_counter()

import numpy as np
import pytest

from spring_dist import NMF
from spring_dist._solver.metric import MetricScheme


def test_the_guard_keeps_codes_that_match_its_components_when_a_sample_ends(monkeypatch):
    rng, shortcut, losses = np.random.default_rng(0), MetricScheme.shortcut, []
    A = rng.random((60_000, 8)) ** 3 @ rng.random((8, 200)) ** 3 + rng.random((60_000, 200))

    def watched(scheme, state):
        before, ending = state.best, shortcut(scheme, state)
        if state.best != before and ending is None and state.point["X"] is not state.kept["X"]:
            codes = np.vstack(scheme.cluster.map(lambda shard: shard.memory.kept["W"]))
            losses.append((np.square(A - codes @ state.kept["X"].T).sum() / 2, scheme.loss))
        return ending

    monkeypatch.setattr(MetricScheme, "shortcut", watched)
    NMF(8, alpha_W=1e-3, alpha_H=1e-4, random_state=0).fit(A)
    ((kept, measured),) = losses  # The scales were rebalanced just then.
    assert kept == pytest.approx(measured)

"""A loss is one class. The solvers for both factors, and the compiled Newton's method, take it."""

import numpy as np
import pytest
import scipy.optimize

from spring_dist import NMF
from spring_dist._losses import Divergence


class Hellinger(Divergence):
    """`(√a − √m)²`, which is no β-divergence."""

    exponents = 1.0, 0.5

    def value(self, a, m):
        return np.square(np.sqrt(a) - np.sqrt(m))

    def negative_part(self, a, m):
        return np.sqrt(a / m)

    def positive_part(self, a, m):
        return m**0

    def curvature(self, a, m, damping=0.0):
        return np.sqrt(a / m) / (m + m)


class HellingerNMF(NMF):
    _loss = Hellinger()


@pytest.mark.slow
@pytest.mark.parametrize("rank", [3, 33])  # By Newton's method, and by multiplicative updates.
def test_a_new_loss_is_minimised(rank):
    rng = np.random.default_rng(0)
    A = (rng.random((150, 3)) @ rng.random((3, 60))) * rng.lognormal(0, 0.5, (150, 60))
    model, squared = HellingerNMF(rank, max_iter=2000, random_state=0), NMF(rank, random_state=0)
    codes, H = model.fit_transform(A), model.components_

    def loss(data, fit):
        return np.square(np.sqrt(data) - np.sqrt(fit)).sum()

    assert model.objective_ == pytest.approx(loss(A, codes @ H), rel=1e-6)
    assert model.objective_ < 0.99 * loss(A, squared.fit_transform(A) @ squared.components_)
    for row, code in zip(A[:5], codes, strict=False):
        bounds = [(1e-12, None)] * rank
        best = scipy.optimize.minimize(lambda w, a=row: loss(a, w @ H), code + 0.01, bounds=bounds)
        assert loss(row, code @ H) <= best.fun * (1 + 1e-6)

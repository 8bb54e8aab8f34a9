"""Work that is done on some of the columns, or on the coordinator."""

import numpy as np
import pytest
import scipy.sparse

from spring_dist import NMF
from spring_dist._backends.cluster import Cluster
from spring_dist._datafits.multiplicative import Multiplicative
from spring_dist._kernels.entrywise import column_growth
from spring_dist._losses.beta import beta_divergence


def wide(is_flat):
    """Four topics. If it `is_flat`, no column has more than a few entries."""
    rng = np.random.default_rng(0)
    rows = rng.integers(600, size=120_000)
    ranks = rng.integers(4000, size=len(rows)) if is_flat else rng.zipf(1.3, len(rows)) % 4000
    A = scipy.sparse.csr_array((np.ones(len(rows)), (rows, 4 * ranks + rows % 4)), (600, 50_000))
    return A.sign()


@pytest.mark.parametrize("is_flat", [False, True])
def test_wide_data_starts_on_some_columns_and_ends_no_higher(is_flat):
    A, weights = wide(is_flat), 1 + np.arange(600) % 2
    ours, plain = NMF(4, random_state=0, n_shards=2), NMF(4, random_state=0, init="nndsvda")
    codes = ours.fit_transform(A, sample_weight=weights)
    assert [phase.name for phase in ours.phases_][:2] == ["ipalm, some columns", "full pass"]
    assert ours.objective_ <= 1.0002 * plain.fit(A, sample_weight=weights).objective_
    errors = np.square(A.toarray() - codes @ ours.components_).sum(axis=1)
    assert ours.objective_ == pytest.approx(weights @ errors / 2)


@pytest.mark.lengthy
@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
def test_a_cluster_leaves_small_batches_to_the_coordinator(
    dask_client, layout, planted, monkeypatch
):
    A, calls, run = layout(planted(300_000, 48, 8, dtype=np.float32)), [], Cluster._run
    weights = np.where(np.arange(A.shape[0]) < 100_000, 3.0, 0.5)
    monkeypatch.setattr(Cluster, "_run", lambda self, call: calls.append(call) or run(self, call))
    monkeypatch.setattr(Cluster, "round_trip", 1.0)
    fits = {}
    for n_shards in None, 2:
        calls.clear()
        model = NMF(8, backend=dask_client, n_shards=n_shards, init="nndsvda", batch_size="auto")
        model.set_params(random_state=0).fit(A, sample_weight=weights)
        n_rounds = sum(phase.rounds for phase in model.phases_ if phase.name in ("sgd", "ipalm"))
        n_calls = sum(call.function.__name__ == "_sample" for call in calls)
        fits[n_shards] = model.objective_, n_rounds - n_calls
        assert model.phases_[0].name == "sgd"
    assert fits[None][0] == pytest.approx(fits[2][0], rel=5e-3)
    assert fits[None][1] >= fits[2][1] + 8  # Half an epoch of the sparse batches is nine rounds.


def test_momentum_on_noisy_logarithms_leaves_each_component_its_sum():
    """It once grew by a steady factor in each round of a sample, until float32 overflowed."""
    x, previous = np.random.default_rng(0).lognormal(0, 1, (2, 500, 3))
    ahead = Multiplicative(beta_divergence(1)).extrapolate(
        x, previous, 0.7, column_growth(x, previous)
    )
    np.testing.assert_allclose(ahead.sum(axis=0), x.sum(axis=0))
    assert np.corrcoef(np.log(ahead / x).ravel(), np.log(x / previous).ravel())[0, 1] > 0.9

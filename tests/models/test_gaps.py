"""Gaps that come in runs or blocks, or that hide the one column which shows a component."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from spring_dist import NMF, prox
from spring_dist._datafits.imputed import Imputed
from spring_dist._problems.codes import Visit, attach, visit
from spring_dist._problems.factorization import Factorization
from spring_dist._problems.matrix_shard import MatrixShard, observe
from spring_dist._rows.imputation import Imputer
from spring_dist._rows.observed import Observed
from spring_dist._rows.rows import rows_of


def scattered(shape, share):
    return np.random.default_rng(0).random(shape) < share


def runs(shape, share):
    starts = np.random.default_rng(0).integers(0, shape[1], (shape[0], 1))
    return (np.arange(shape[1]) - starts) % shape[1] < share * shape[1]


def block(shape, share):
    return scattered((shape[0], 1), 3 * share) & (np.arange(shape[1]) < shape[1] / 3)


def excess(whole, is_hidden, rank, seed):
    """A fit with gaps, against what a fit of the whole matrix loses on the same entries."""
    A, ideal = np.where(is_hidden, np.nan, whole), NMF(rank, random_state=0)
    loss = np.nansum(np.square(A - ideal.fit_transform(whole) @ ideal.components_), dtype=float) / 2
    return NMF(rank, random_state=seed).fit(A).objective_ / loss


@given(st.integers(0, 10**6), st.sampled_from([1, 7, 60]), st.sampled_from([np.float32, float]))
def test_guesses_bring_a_row_nearly_as_close_to_the_span_as_can_be(seed, rank, dtype):
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.standard_normal((200, rank)))[0].astype(dtype)
    A = (rng.standard_normal((21, rank)) @ basis.T + 0.01 * rng.random((21, 200))).astype(dtype)
    A[rng.random(A.shape) < np.linspace(0, 0.2, 21)[:, None]] = np.nan
    batch = np.flatnonzero(rng.random(21) < 0.8)
    for index, tile, gaps in Observed(rows_of(A, A.dtype), True, False).gapped_tiles(batch):
        Imputer(basis).fill(gaps, np.nan_to_num(tile) @ basis)
        for row, guesses in zip(A[index], gaps.csr().toarray(), strict=True):
            seen = ~np.isnan(row)
            best = (basis @ np.linalg.lstsq(basis[seen], row[seen])[0])[~seen]
            assert not guesses[seen].any()
            assert np.linalg.norm(guesses[~seen] - best) <= 0.05 * np.linalg.norm(best)


@pytest.mark.parametrize(("gaps", "share"), [(runs, 0.09), (block, 0.08), (runs, 0.25)])
def test_gaps_that_hide_parts_of_spectra_cost_no_accuracy(gaps, share):
    rng, axis = np.random.default_rng(1), np.linspace(0, 1, 120)
    peaks = np.exp(-np.square((axis - np.linspace(0, 1, 12)[:, None]) / 0.08)) + 0.3
    whole = rng.random((3000, 12)) ** 3 @ peaks + 0.02 * rng.random((3000, 120))
    assert excess(whole, gaps(whole.shape, share), 12, seed=0) < 1.01


@pytest.mark.parametrize(
    ("name", "rank", "gaps", "share"),
    [
        ("indian_pines", 16, scattered, 0.05),
        ("indian_pines", 16, runs, 0.1),
        ("jasper_ridge", 8, block, 0.06),
        ("jasper_ridge", 8, scattered, 0.5),
    ],
)
def test_real_spectra_with_gaps_are_fitted_as_well_as_whole(data_file, name, rank, gaps, share):
    cube = np.load(data_file(f"{name}.npz"))["X"].astype(np.float32)
    for seed in range(3):
        assert excess(cube, gaps(cube.shape, share), rank, seed) < 1.0


@pytest.mark.filterwarnings("ignore")
@given(
    seed=st.integers(0, 10**6),
    kind=st.sampled_from(["zeros", "constant", "two rows", "dying", "noise"]),
    gaps=st.sampled_from([scattered, runs, block]),
    share=st.sampled_from([0.03, 0.3]),
    dtype=st.sampled_from([np.float32, float]),
)
def test_degenerate_data_with_gaps_gets_a_fit_and_its_true_error(seed, kind, gaps, share, dtype):
    rng = np.random.default_rng(seed)
    whole = {
        "zeros": np.zeros((90, 60)),
        "constant": np.ones((90, 60)),
        "two rows": rng.random((2, 60))[rng.integers(0, 2, 90)],
    }.get(kind, rng.random((90, 60)))
    A = np.where(gaps(whole.shape, share), np.nan, whole).astype(dtype)
    penalty = {"alpha_W": 1e3, "l1_ratio": 1} if kind == "dying" else {}
    model = NMF(9, shrinkage=0, max_iter=20, random_state=seed, **penalty)
    error = np.nansum(np.square(A - model.fit_transform(A) @ model.components_)) ** 0.5
    assert model.reconstruction_err_ == pytest.approx(error, rel=1e-2, abs=1e-3)
    assert error <= (0.1 if kind in ("constant", "two rows") else 1.001) * np.nansum(A * A) ** 0.5


@pytest.mark.parametrize("seed", range(6))
def test_guesses_stay_sound_with_more_components_than_columns(seed):
    rng = np.random.default_rng(seed)
    whole = rng.random((30, 2)) @ np.exp(-np.square(np.linspace(0, 5, 12) - rng.random((2, 1))))
    A = np.where(scattered(whole.shape, 0.3), np.nan, whole).astype(np.float32)
    model = NMF(14, shrinkage=0, random_state=0).fit(A)
    assert model.reconstruction_err_ < 0.01 * np.linalg.norm(whole)


def test_components_that_diverged_reach_the_safeguard():
    A = np.where(scattered((50, 40), 0.02), np.nan, 1.0)
    shard = MatrixShard(0, 0, rows_of(A, A.dtype), has_nan=True)
    observe(shard, False)
    attach(shard, Factorization(Imputed(), prox.NonNegative(), prox.NonNegative(), True))
    statistics = visit(shard, np.full((40, 8), np.inf), None, Visit())
    assert not np.isfinite(statistics.products).all()


@pytest.mark.parametrize(("dtype", "trace"), [(np.float32, 1e-3), (np.float64, 1e-7)])
def test_a_sparse_rows_gaps_may_hide_all_but_a_trace_of_a_component(dtype, trace):
    rng, model = np.random.default_rng(0), NMF(20, shrinkage=0)
    H = model.components_ = (np.eye(20) + trace * rng.random((20, 20)) ** 9).astype(dtype)
    A = np.where(runs((3000, 20), 0.2), np.nan, rng.random((3000, 20)) @ H).astype(dtype)
    residual = A - model.transform(scipy.sparse.csr_array(A)) @ H
    assert np.abs(residual[~np.isnan(A)]).max() < 1e-3


@pytest.mark.parametrize("seed", range(4))
def test_a_faint_component_beside_a_large_offset_survives_the_guesses(seed):
    rng = np.random.default_rng(1)
    codes = rng.random((100, 2)) * (rng.random((100, 2)) < 0.15)
    whole = codes @ (rng.random((2, 200)) + 20) + 0.1 * rng.random((100, 200))
    assert excess(whole.astype(np.float32), scattered(whole.shape, 0.2), 2, seed) < 1.01

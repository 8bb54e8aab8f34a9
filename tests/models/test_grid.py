"""Every loss, with every entrywise penalty, on every form of data.

test_losses.py checks the objective and the codes' optimality on the same grid.
"""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from spring_dist import NMF

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning"),
]

RANK = 3
GRID = {
    "seed": st.integers(0, 10**6),
    "beta": st.sampled_from([2, 1, 0, 0.5, 1.5]),
    "l1_ratio": st.sampled_from([None, 0, 1]),
    "form": st.sampled_from(["dense", "sparse", "gaps", "weights", "streamed", "pieces"]),
}


def planted_problem(seed):
    """Each component has rows and columns nearly to itself, so no other factors fit as well."""
    rng = np.random.default_rng(seed)
    W, H = (0.01 + rng.gamma(2, 1, (n, RANK)) * (rng.random((n, RANK)) < 0.5) for n in (240, 40))
    return W @ H.T * rng.gamma(400, 1 / 400, (240, 40)), rng.random((240, 40)), H.T


def fitted(A, draws, form, folder, beta, l1_ratio, unit=1.0, **keywords):
    """`draws` has a random number for each entry. The penalty's weight follows the units."""
    alpha = 0 if l1_ratio is None else 1e-4 * unit ** (beta - 1 + l1_ratio / 2)
    model = NMF(RANK, beta_loss=beta, alpha_W=alpha, l1_ratio=l1_ratio or 0, random_state=0)
    model.set_params(**keywords)
    A = unit * A
    if form == "pieces":
        for piece in np.split(A, 3):
            model.partial_fit(piece)
        return model
    if form == "streamed":
        np.save(folder / "a.npy", A)
        return model.set_params(worker_memory="100kB", n_workers=1).fit(folder / "a.npy")
    given = {"sparse": scipy.sparse.csr_array(A), "gaps": np.where(draws < 0.2, np.nan, A)}
    return model.fit(given.get(form, A), weights=0.2 + draws if form == "weights" else None)


def worst_cosine(truth, found):
    truth, found = (M / np.linalg.norm(M, axis=1, keepdims=True) for M in (truth, found))
    return (truth @ found.T).max(axis=1).min()


@pytest.mark.lengthy
@settings(max_examples=60)
@given(**GRID, change=st.sampled_from(["order", "twice", 1e-20, 1e15]))
def test_planted_factors_are_found_whatever_the_units_and_the_order(
    tmp_path, seed, beta, l1_ratio, form, change
):
    A, draws, truth = planted_problem(seed)
    plain = fitted(A, draws, form, tmp_path, beta, l1_ratio)
    rows, columns, unit, factor = np.arange(240), np.arange(40), 1.0, 1.0
    if change == "order":
        rows, columns = map(np.random.default_rng(seed).permutation, (240, 40))
    elif change == "twice":
        rows, factor = np.repeat(rows, 2), 2.0
    else:
        unit, factor = change, change**beta
    other = fitted(
        A[rows][:, columns], draws[rows][:, columns], form, tmp_path, beta, l1_ratio, unit
    )
    assert worst_cosine(truth, plain.components_) > 0.99
    assert worst_cosine(truth[:, columns], other.components_) > 0.99
    if form != "pieces":  # Their objective is that of the last one.
        assert other.objective_ / factor == pytest.approx(plain.objective_, rel=0.02)


@pytest.mark.lengthy
@settings(max_examples=40)
@given(**GRID | {"form": GRID["form"].filter(lambda form: form != "pieces")})
def test_converged_is_within_a_hundredth_of_a_long_run(tmp_path, seed, beta, l1_ratio, form):
    given = *planted_problem(seed)[:2], form, tmp_path, beta, l1_ratio
    default, long = fitted(*given), fitted(*given, tol=1e-7, max_iter=300)
    assert default.status_ == "converged" and default.objective_ < 1.01 * long.objective_

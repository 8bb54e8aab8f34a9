"""Inputs of the kinds that break other factorization libraries."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse

from spring_dist import NMF, RobustPCA, SparsePCA, prox, select_rank

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

RANK_ONE = np.array([[1.0, 2, 0], [3, 6, 0]])
EXACT = [RANK_ONE, RANK_ONE.T, np.zeros((4, 3)), np.r_[np.zeros((2, 3)), RANK_ONE]]


@pytest.mark.parametrize("A", EXACT, ids=["wide", "tall", "zero", "zero shard"])
@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
def test_exact_cases_have_finite_factors_and_no_error(A, form, backend):
    model = NMF(1, backend=backend, n_workers=1, n_shards=2, random_state=0)
    W = model.fit_transform(form(A))
    np.testing.assert_allclose(W @ model.components_, A, atol=1e-7)
    assert model.reconstruction_err_ < 1e-6
    assert model.status_ == "converged"


@pytest.mark.parametrize("kind", [NMF, SparsePCA, RobustPCA])
@pytest.mark.parametrize("step", ["auto", "lipschitz", "backtracking"])
@pytest.mark.parametrize("A", [*EXACT, np.ones((1, 1)), np.ones((5, 4))], ids=range(6))
@pytest.mark.filterwarnings("ignore:every component died")
def test_degenerate_data_gives_finite_results_in_every_model(kind, step, A):
    model = kind(2, step=step, max_iter=20, n_shards=2, random_state=0)
    assert np.isfinite(model.fit_transform(A)).all()
    assert np.isfinite([*model.components_.flat, model.objective_, model.gradient_map_]).all()


@pytest.mark.parametrize("method", ["auto", "saga", "sarah"])
@pytest.mark.parametrize(("shape", "n_workers"), [((4, 3), 1), ((7, 6), 3), ((2, 6), 3)])
def test_a_rank_above_the_rows_or_columns(shape, n_workers, method):
    A = np.random.default_rng(0).random(shape)
    model = NMF(5, n_workers=n_workers, method=method, random_state=0)
    W = model.fit_transform(A)
    assert W.shape == (shape[0], 5)
    assert np.linalg.norm(A - W @ model.components_) < 0.1 * np.linalg.norm(A)


@pytest.mark.parametrize(
    ("model", "name"),
    [(NMF(3, alpha_W=1e6, l1_ratio=1), "alpha_W"), (SparsePCA(3, alpha=1e6), "alpha")],
)
def test_a_penalty_that_kills_every_component_is_named(planted, model, name):
    with pytest.warns(UserWarning, match=f"every component died.*{name}=1000000"):
        W = model.fit_transform(planted())
    assert not W.any() and not model.components_.any()


@pytest.mark.parametrize(("value", "cause"), [(-1, "Negative"), (np.inf, "infinity")])
@pytest.mark.parametrize("form", [np.array, scipy.sparse.csc_array])
def test_a_bad_entry_is_located_before_any_epoch(planted, value, cause, form, backend):
    A = planted()
    A[371, 17] = value
    model = NMF(3, backend=backend, n_workers=1, n_shards=3, callback=pytest.fail)
    with pytest.raises(ValueError, match=f"{cause}.*row 371, column 17"):
        model.fit(form(A))


@pytest.mark.parametrize("kind", [SparsePCA, RobustPCA])
def test_a_model_that_cannot_take_missing_values_says_so(kind):
    with pytest.raises(ValueError, match=f"{kind.__name__} cannot take missing.*row 1, column 0"):
        kind(1).fit([[1, 2], [np.nan, 3]])


def test_dtypes_may_be_mixed(planted):
    A, rng = planted(), np.random.default_rng(0)
    model = NMF(4, init="custom")
    W = model.fit_transform(A.astype(np.float32), W=rng.random((400, 4)), H=rng.random((4, 30)))
    assert W.dtype == model.components_.dtype == np.float32
    assert model.transform(A).dtype == np.float64
    np.testing.assert_allclose(model.transform(A), W, atol=1e-3)
    counts = (A * 80).astype(np.uint8)
    from_counts = NMF(4, random_state=0).fit_transform(counts)
    assert from_counts.dtype == np.float32
    np.testing.assert_array_equal(
        from_counts, NMF(4, random_state=0).fit_transform(np.float32(counts))
    )


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-25, 1e-6, 1e6, 1e25])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n_rows", [200, 12000])
def test_other_units_give_the_same_fit(planted, unit, dtype, n_rows):
    A, fits = planted(n_rows), []
    for scale in (1, unit):
        model = NMF(4, random_state=0)
        W = model.fit_transform((A * scale).astype(dtype))
        assert W.dtype == dtype
        fits.append(np.float64(W) @ model.components_ / scale)
    # In float32, rounding may move the last epoch. The bound is under half of the data's noise.
    np.testing.assert_allclose(*fits, atol=2e-2 if dtype == np.float32 else 1e-6)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_units_beyond_float64s_reach_are_refused(planted, unit):
    with pytest.raises(ValueError, match="rescale"):
        NMF(2).fit(planted() * unit)


def scrambled_csr(A):
    """Unsorted columns, duplicates, explicit zeros, 64-bit indices and unused storage."""
    n, d = A.shape
    matrix = scipy.sparse.csr_array(A.shape)
    matrix.data = np.r_[np.c_[A[:, ::-1] / 2, A / 2].ravel(), -1.0]
    matrix.indices = np.r_[np.tile(np.r_[np.arange(d)[::-1], np.arange(d)], n), 0]
    matrix.indptr = np.arange(n + 1) * 2 * d
    return matrix


def read_only(A):
    return np.frombuffer(A.tobytes()).reshape(A.shape)


FORMS = {
    "list": lambda A: A.tolist(),
    "fortran": np.asfortranarray,
    "strided": lambda A: np.repeat(A[::-1], 2, axis=1)[::-1, ::2],
    "big-endian": lambda A: A.astype(">f8"),
    "unaligned": lambda A: np.frombuffer(b"0" + A.tobytes(), offset=1).reshape(A.shape),
    "read-only": read_only,
    "matrix": lambda A: A.view(np.matrix),
    "object": lambda A: A.astype(object),
    "int64": lambda A: A.astype(np.int64),
    "longdouble": lambda A: A.astype(np.longdouble),
    "unmasked": np.ma.array,
    "scrambled": scrambled_csr,
    **{f: getattr(scipy.sparse, f"{f}_array") for f in ("csc", "coo", "lil", "dok", "bsr", "dia")},
    "csr_matrix": scipy.sparse.csr_matrix,
}


def contents(matrix):
    if isinstance(matrix, scipy.sparse.csr_array):
        return [matrix.data.tolist(), matrix.indices.tolist()]
    return np.asarray(matrix.todense() if scipy.sparse.issparse(matrix) else matrix).tolist()


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_any_valid_form_gives_the_clean_result_and_is_untouched(planted, form):
    A = np.floor(planted(40, 12) * 3)
    given = FORMS[form](A)
    before = contents(given)
    found, expected = (NMF(3, random_state=0, n_shards=2).fit_transform(X) for X in (given, A))
    np.testing.assert_allclose(found, expected, atol=1e-6)
    assert contents(given) == before


@pytest.mark.parametrize(
    ("X", "cause"),
    [
        (np.ones(3), "1-D"),
        (np.ones((2, 2, 2)), "3-D"),
        (np.ones((0, 3)), "0 sample"),
        (np.ones((3, 0)), "0 feature"),
        ([["a", "b"]], "must hold numbers"),
        (np.ones((2, 2), complex), "Complex"),
        (scipy.sparse.csr_array(([1.0], [7], [0, 1]), shape=(1, 3)), "damaged"),
    ],
)
def test_what_is_no_matrix_is_refused(X, cause):
    with pytest.raises(ValueError, match=cause):
        NMF(1).fit(X)


def peak_bytes(function):
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.slow
def test_a_huge_sparse_matrix_is_never_densified():
    A = scipy.sparse.random_array((100_000, 100_000), density=1e-5, format="csr", rng=0)

    def everything():
        for model in (NMF(3), NMF(3, absent="missing"), SparsePCA(3, alpha=0.01)):
            model.set_params(max_iter=3, random_state=0).fit(A).transform(A)
            assert 0 <= model.reconstruction_err_ < np.linalg.norm(A.data)
        selection = select_rank(A, [2], max_iter=3, random_state=0)
        assert selection.training_errors[0] == pytest.approx(np.linalg.norm(A.data) / 1e5, rel=0.05)

    assert peak_bytes(everything) < 300e6


def test_no_temporary_grows_with_non_zeros_times_rank():
    A = scipy.sparse.random_array((4000, 2500), density=0.1, format="csr", rng=0, dtype=np.float32)
    assert peak_bytes(lambda: NMF(200, max_iter=2).fit(A)) < A.nnz * 200 * 4 / 8


@pytest.mark.parametrize("kind", [NMF, SparsePCA, RobustPCA])
@pytest.mark.parametrize("n_rows", [200, 9000])
def test_codes_do_not_depend_on_how_they_are_asked_for(planted, kind, n_rows):
    A, model = planted(n_rows), kind(4, random_state=0)
    W = model.fit_transform(A)
    np.testing.assert_allclose(model.transform(A), W, atol=1e-4)
    np.testing.assert_allclose(model.transform(A[7:8]), model.transform(A)[7:8], atol=1e-10)


def test_a_penalty_means_the_same_on_any_number_of_shards(planted):
    one, three = (
        NMF(4, alpha_W=0.01, l1_ratio=0.5, n_shards=n, random_state=0, tol=1e-7).fit(planted())
        for n in (1, 3)
    )
    assert one.objective_ == pytest.approx(three.objective_, rel=1e-6)


def test_sorted_rows_and_uneven_shards_give_the_same_quality(monkeypatch):
    rng = np.random.default_rng(0)
    classes = np.repeat(np.arange(6), [9000, 5000, 3000, 2000, 900, 100])
    A = rng.random((6, 40))[classes] ** 3 * rng.random((20000, 1)) + 0.02 * rng.random((20000, 40))
    shuffled = NMF(6, random_state=0).fit(rng.permutation(A)).reconstruction_err_
    monkeypatch.setattr("spring_dist._io.source.InMemory.bounds", lambda *_: [0, 3, 500, 20000])
    model = NMF(6, random_state=0, n_shards=3, method="saga", batch_size=1000).fit(A)
    assert model.reconstruction_err_ == pytest.approx(shuffled, rel=0.005)


@pytest.mark.parametrize("init", [None, "random"])
@pytest.mark.parametrize(
    ("keywords", "holds"),
    [
        ({"max_nonzeros": 12}, lambda H: np.count_nonzero(H, axis=1).max() <= 12),
        ({"component_prox": prox.Simplex()}, lambda H: np.allclose(H.sum(axis=1), 1)),
        ({"fixed_components": np.full((1, 120), 0.3)}, lambda H: (H[0] == 0.3).all()),
        ({"alpha_H": 1e-3, "l1_ratio": 1.0}, lambda H: np.mean(H[:, H.any(axis=0)] == 0) > 0.1),
    ],
)
def test_components_from_a_sample_of_tall_data_keep_their_constraint(keywords, holds, init):
    rng = np.random.default_rng(0)
    parts = rng.random((6, 120)) * (rng.random((6, 120)) < 0.15)
    A = rng.random((60_000, 6)) ** 2 @ parts * rng.gamma(4, 1 / 4, (60_000, 120))
    assert holds(NMF(6, init=init, tol=3e-3, random_state=0, **keywords).fit(A).components_)


def test_a_missing_entry_is_recovered_and_an_empty_row_gets_no_code():
    whole = np.outer([1.0, 2, 3, 4], [4.0, 1, 3, 2])
    A = np.r_[whole, np.full((1, 4), np.nan)]
    A[2, 1] = np.nan
    model = NMF(1, random_state=0)
    W = model.fit_transform(A)
    np.testing.assert_allclose((W @ model.components_)[:4], whole, atol=1e-5)
    assert W[4] == 0


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_kind_of_row_that_is_one_in_ten_thousand_gets_its_component(seed):
    rng = np.random.default_rng(0)
    kinds = rng.permutation(np.repeat(np.arange(6), [45000, 25000, 15000, 10000, 4990, 10]))
    patterns = rng.random((6, 40)) ** 3 * np.c_[[1, 1, 1, 1, 1, 3]]
    A = patterns[kinds] * rng.random((len(kinds), 1)) + 0.02 * rng.random((len(kinds), 40))
    model = NMF(6, random_state=seed, n_shards=2)
    residual = A - model.fit_transform(A) @ model.components_
    assert np.linalg.norm(residual[kinds == 5]) < 0.05 * np.linalg.norm(A[kinds == 5])
    assert model.objective_ == pytest.approx(np.square(residual).sum() / 2)

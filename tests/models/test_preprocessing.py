"""`preprocess=`, against scanpy, scikit-learn and plain NumPy, and new data with other columns."""

import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.feature_extraction.text import TfidfTransformer

from spring_dist import NMF, ConsensusNMF, RobustPCA, SparsePCA, load_model, select_rank
from spring_dist._backends.cluster import Cluster
from spring_dist._io.opening import as_source

pd = pytest.importorskip("pandas")
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

CELLS = ["normalize", "log1p", "variable:12", "scale"]


def counts(n_rows=200, n_columns=30, seed=0):
    rng = np.random.default_rng(seed)
    means = rng.gamma(1, 1, (n_rows, 3)) @ rng.gamma(0.5, 2, (3, n_columns))
    return pd.DataFrame(rng.poisson(means) * 1.0, columns=[f"g{j}" for j in range(n_columns)])


def rows_on(shard):
    return np.vstack([tile for _, tile in shard.data.dense_tiles()])


def preprocessed(data, steps, **keywords):
    """What the shards hold when a fit begins, and which columns those are."""
    model = NMF(2, preprocess=steps, **keywords)
    with model._placed(as_source(data), 2) as placed:
        return np.vstack(placed.shards.map(rows_on)), model.kept_features_


def by_numpy(A, steps, kept):
    for step in steps:
        totals, deviations = A.sum(axis=1, keepdims=True), A.std(axis=0, ddof=1)
        if step == "normalize":
            A = 1e4 * A / np.where(totals > 0, totals, 1)
        elif step == "scale":
            A = A / np.where(deviations > 1e-9, deviations, 1)
        elif step == "tfidf":
            A = TfidfTransformer().fit_transform(A).toarray()
        else:
            A = np.log1p(A) if step == "log1p" else A[:, kept]
    return A


@given(
    steps=st.lists(st.sampled_from([*CELLS, "tfidf"]), min_size=1, unique=True),
    layout=st.sampled_from([np.asarray, scipy.sparse.csr_array]),
    n_shards=st.integers(1, 3),
)
def test_any_steps_in_any_order_are_what_numpy_gives(steps, layout, n_shards):
    A = counts().to_numpy(copy=True)
    A[7] = A[:, 5] = 0
    data = layout(A.copy())
    found, kept = preprocessed(data, steps, n_shards=n_shards)
    assert_allclose(found, by_numpy(A, steps, kept), 1e-9)
    assert abs(data - layout(A)).max() == 0


@pytest.fixture(scope="module")
def cells(data_file, tmp_path_factory):
    """A file of real counts, and what scanpy makes of them."""
    scanpy = pytest.importorskip("scanpy")
    table = pd.read_csv(data_file("cell_lines/sc_dropseq.count.csv.gz"), index_col=0).T
    adata = scanpy.AnnData(scipy.sparse.csr_matrix(table.to_numpy(float)))
    adata.write_h5ad(path := tmp_path_factory.mktemp("cells") / "cells.h5ad")
    scanpy.pp.normalize_total(adata, target_sum=1e4)
    scanpy.pp.log1p(adata)
    scanpy.pp.highly_variable_genes(adata, n_top_genes=2000, subset=True)
    scanpy.pp.scale(adata, zero_center=False)
    return path, adata.X.toarray(), adata.var_names.astype(int)


@pytest.mark.lengthy
@pytest.mark.parametrize("memory", [None, "2MB"])
def test_real_cells_agree_with_scanpy(cells, backend, memory):
    path, expected, genes = cells
    steps = "normalize,log1p,variable:2000,scale"
    found, kept = preprocessed(path, steps, backend=backend, n_workers=2, worker_memory=memory)
    assert_array_equal(kept, genes)
    assert_allclose(found, expected, 1e-9)


@pytest.mark.lengthy
@pytest.mark.parametrize("memory", [None, "1MB"])
def test_real_texts_agree_with_scikit_learn(data_file, backend, memory):
    source = as_source(path := data_file("classic3.npz"))
    expected = TfidfTransformer().fit_transform(source.read(0, source.shape[0]).astype(float))
    found, _ = preprocessed(path, "tfidf", backend=backend, n_workers=2, worker_memory=memory)
    assert_allclose(found, expected.toarray(), 1e-5)


def test_the_usual_steps_take_one_pass_and_sparse_rows_stay_sparse(monkeypatch):
    calls, run = [], Cluster._run
    monkeypatch.setattr(Cluster, "_run", lambda self, call: calls.append(call) or run(self, call))
    model, data = NMF(2, preprocess=CELLS), scipy.sparse.csr_array(counts())
    with model._placed(as_source(data), 2) as placed:
        assert placed.n_stored == data[:, model.kept_features_].nnz
    assert [call.function.__name__ for call in calls].count("_sums") == 1


@pytest.mark.parametrize("kind", [NMF, SparsePCA, RobustPCA, ConsensusNMF])
def test_a_model_is_that_of_the_preprocessed_rows_and_keeps_its_steps(kind, tmp_path):
    frame, keywords = counts(), {"random_state": 0, "n_init": 2}
    model = kind(3, preprocess=CELLS, **keywords)
    codes, (rows, kept) = model.fit_transform(frame), preprocessed(frame, CELLS)
    plain = kind(3, **keywords)
    assert_allclose(codes, plain.fit_transform(rows), 1e-6, 1e-7)
    assert_allclose(model.components_[:, kept], plain.components_, 1e-6, 1e-7)
    assert not np.delete(model.components_, kept, axis=1).any()
    model.save(tmp_path / "model.npz")
    for again in load_model(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model)):
        assert again.preprocess == CELLS
        found = again.transform(frame.iloc[:9, ::-1].assign(new=-1e6))
        assert_allclose(found, plain.transform(rows[:9]), 1e-5, 1e-6)
    if kind is RobustPCA:
        assert_allclose(model.outliers(frame)[:, kept], plain.outliers(rows), atol=1e-6)


def test_later_pieces_and_starts_and_ranks_take_the_steps():
    first, second = counts().iloc[:100], counts().iloc[100:]
    model = NMF(3, preprocess=CELLS, random_state=0).partial_fit(first)
    kept = model.kept_features_
    model.partial_fit(second.iloc[:, ::-1])
    assert_array_equal(np.flatnonzero(model.components_.any(axis=0)), kept)
    cold = model.fit(first).objective_
    assert model.set_params(warm_start=True, max_iter=1).fit(first).objective_ <= 1.0001 * cold
    assert not hasattr(model.set_params(preprocess=None).fit(first), "kept_features_")
    ours = select_rank(first, [2], preprocess=CELLS, random_state=0)
    plain = select_rank(preprocessed(first, CELLS)[0], [2], random_state=0)
    assert ours.errors == pytest.approx(plain.errors)


def test_steps_that_were_never_fitted_are_not_skipped():
    model = NMF(2, preprocess=CELLS)
    model.components_ = np.ones((2, 30))
    with pytest.raises(ValueError, match="have not been fitted"):
        model.transform(counts())


def test_a_checkpoint_is_for_its_own_steps(tmp_path):
    NMF(2, preprocess=["log1p"], checkpoint=tmp_path, max_iter=2).fit(counts())
    with pytest.raises(ValueError, match="preprocess"):
        NMF(2, preprocess=["scale"], checkpoint=tmp_path).fit(counts())


def test_scaling_leaves_out_missing_entries():
    A = counts().to_numpy(copy=True)
    A[::3, 2] = np.nan
    with NMF(2, preprocess="scale")._placed(as_source(A), 2) as placed:
        assert_allclose(np.vstack(placed.shards.map(rows_on)), A / np.nanstd(A, axis=0, ddof=1))
    with pytest.raises(ValueError, match="'normalize' cannot take missing"):
        NMF(2, preprocess=CELLS).fit(A)


@pytest.mark.parametrize(
    "model",
    [
        NMF(2, preprocess=CELLS),
        NMF(2, preprocess="tfidf"),
        ConsensusNMF(2, n_genes=12, n_init=2),
        NMF(2, preprocess="normalize:1"),
        NMF(2, preprocess="log1p"),
    ],
)
def test_steps_for_counts_stop_on_other_data(model, tmp_path):
    frame = counts()
    logged = np.log1p(1e4 * frame.div(frame.sum(axis=1), axis=0))
    if model.preprocess in ("normalize:1", "log1p"):  # They suit spectra too.
        assert model.fit(logged).transform(frame).shape == (200, 2)
    else:
        with pytest.raises(ValueError, match="needs counts, and the data has not"):
            model.fit(logged)
    estimated = frame + 0.3 * (np.arange(30) < 3)
    with pytest.raises(ValueError, match="counts, and the data has not"):
        model.fit(estimated).transform(logged)
    frame.to_csv(tmp_path / "a.csv", index=False)
    logged.to_csv(tmp_path / "b.csv", index=False)
    with pytest.raises(ValueError, match="a has counts, and b has not"):
        model.fit(tmp_path)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"preprocess": ["normalise"]}, "no step 'normalise': choose from normalize"),
        ({"preprocess": ["variable"]}, "variable:2000"),
        ({"preprocess": "normalize:-1"}, "above 0"),
        ({"preprocess": "scale:2"}, "takes no number"),
        ({"preprocess": True}, "must be a list"),
        ({"preprocess": CELLS, "absent": "missing"}, "whole rows"),
    ],
)
def test_bad_steps_are_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        NMF(2, **keywords).fit(counts())


def test_absent_columns_are_missing_and_their_share_is_told():
    frame = counts()
    model = NMF(3, alpha_W=0.01, random_state=0, fixed_components=frame.iloc[:1]).fit(frame)
    H, some = model.components_, frame.iloc[:5, :5:-1].assign(new=3.0)
    share = (H[:, :6].sum(axis=1) / H.sum(axis=1)).mean()
    with pytest.warns(UserWarning, match=f"6 of the model's 30 .* hold {share:.1%} of"):
        codes = model.transform(some)
    ridged = np.vstack([H[:, 6:].T, (30 * 0.01) ** 0.5 * np.eye(3)])
    expected = [scipy.optimize.nnls(ridged, np.r_[a, 0, 0, 0])[0] for a in frame.values[:5, 6:]]
    assert_allclose(codes, expected, 1e-6, 1e-9)
    with pytest.raises(ValueError, match="25 of the model's 30 columns are absent"):
        model.transform(frame.iloc[:, :5])
    with pytest.raises(ValueError, match="The data lacks 'g0'"):
        model.partial_fit(frame.iloc[:, 1:])


def test_absent_columns_do_not_inflate_normalised_rows():
    frame = 20 * counts(n_columns=300)
    model = NMF(3, preprocess="normalize", random_state=0)
    codes = model.fit_transform(frame)
    with pytest.warns(UserWarning, match="treated as missing"):
        assert model.transform(frame.iloc[:, 90:]).sum() == pytest.approx(codes.sum(), rel=0.05)


def test_a_component_of_one_rare_gene_does_not_swamp_the_held_out_error(data_file):
    counts, steps = scipy.sparse.load_npz(data_file("pbmc3k.npz")), "normalize,variable:1000,scale"
    found = select_rank(counts, [2, 7, 12], preprocess=steps, random_state=0)
    assert found.rank == 7
    assert max(found.errors) < 1.1 * found.errors[1]

import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import roc_auc_score, silhouette_samples
from sklearn.metrics.pairwise import cosine_similarity

from spring_dist import ConsensusNMF, load_model, select_rank
from spring_dist._fitting.clustering import cluster
from spring_dist._fitting.factorize import Fit


@pytest.fixture(scope="module")
def cells():
    """Counts of four programmes over 40 genes, then 20 genes that all cells share."""
    rng = np.random.default_rng(0)
    programmes = np.c_[np.kron(np.eye(4), np.ones(10)) * (1 + rng.random(40)), np.ones((4, 20))]
    return rng.poisson(8 * rng.dirichlet([0.2] * 4, 300) @ programmes).astype(float), programmes


def likeness(truth, found):
    return cosine_similarity(truth, found).max(axis=1).min()


@pytest.mark.slow
@pytest.mark.parametrize("resample", [None, "rows", "counts"])
@pytest.mark.parametrize("beta_loss", ["frobenius", "kullback-leibler"])
@pytest.mark.parametrize("n_shards", [None, 2])
def test_the_true_components_are_found_and_are_stable(cells, resample, beta_loss, n_shards):
    A, truth = cells
    model = ConsensusNMF(4, n_init=5, resample=resample, beta_loss=beta_loss, random_state=0)
    W = model.set_params(n_shards=n_shards).fit_transform(scipy.sparse.csr_array(A))
    assert likeness(truth, model.components_) > 0.98
    assert model.stability_.max() > 0.9 and model.share_.min() > 0.5
    assert model.stability_.max() < 0.9999 or resample is None
    np.testing.assert_allclose(model.components_.sum(axis=1), 1)
    np.testing.assert_allclose(model.transform(A), W, rtol=1e-4, atol=1e-3)
    assert (np.diff(W.sum(axis=0)) <= 0).all()
    if beta_loss == "frobenius":
        error = np.linalg.norm(A - W @ model.components_)
        assert model.reconstruction_err_ == pytest.approx(error)


@given(st.integers(0, 10**6), st.integers(2, 5), st.integers(2, 9), st.floats(0, 0.6))
def test_shuffled_starts_are_matched_and_stability_is_the_silhouette(seed, rank, count, noise):
    rng = np.random.default_rng(seed)
    truth = np.kron(np.eye(rank), np.ones(5))
    starts = [
        rng.permutation(truth + (1e-3 + noise) * rng.random(truth.shape)) for _ in range(count)
    ]
    scaled = [start.T * (0.5 + rng.random(rank)) for start in starts]
    found = cluster([Fit(x, rng.random(), 0, 0, "", None, [], 0) for x in scaled])
    blocks = found.members.reshape(rank, count, rank, 5).sum(axis=3).argmax(axis=2)
    assert (blocks == blocks[:, :1]).all() and len(set(blocks[:, 0])) == rank
    labels = np.repeat(np.arange(rank), count)
    scores = silhouette_samples(found.members.reshape(len(labels), -1), labels, metric="cosine")
    np.testing.assert_allclose(found.stability, scores.reshape(rank, -1).mean(1).clip(0), atol=1e-6)


def test_the_rank_is_the_largest_that_is_stable(cells):
    A, _ = cells
    model = ConsensusNMF(range(3, 8), n_init=10, resample="rows", random_state=0).fit(A)
    assert model.n_components_ == 4 and list(model.ranks_) == [3, 4, 5, 6, 7]
    assert model.rank_errors_[1] == pytest.approx(model.reconstruction_err_)
    assert model.rank_stabilities_[1] == model.rank_stabilities_.max() == model.stability_.mean()
    with pytest.warns(UserWarning, match="4 is the largest one tried"):
        model.set_params(n_components=[3, 4]).fit(A)
    with pytest.warns(UserWarning, match="none of the ranks is stable"):
        model.set_params(n_components=[12, 14]).fit(A)


def test_select_rank_reports_stability_and_can_choose_by_it(cells):
    A, _ = cells
    selection = select_rank(A, [3, 4, 12], by="stability", n_init=6, random_state=0)
    assert selection.rank == 4 and selection.stabilities[1] > 0.95 > selection.stabilities[2]
    with pytest.warns(UserWarning, match="3 is the largest one tried"):
        assert select_rank(A, [2, 3], random_state=0).stabilities is None
    with pytest.raises(ValueError, match="stability needs"):
        select_rank(A, [2, 3], by="stability", init="nndsvda")


@pytest.mark.parametrize("form", ["dense", "sparse", "streamed"])
@pytest.mark.parametrize("resample", [None, "counts"])
def test_genes_are_prepared_as_stated(cells, form, resample, tmp_path):
    A = X = np.c_[cells[0], np.zeros(300)]
    model = ConsensusNMF(4, n_init=4, n_genes=40, resample=resample, random_state=0)
    if form != "dense":
        X = scipy.sparse.csr_array(A)
    if form == "streamed":
        scipy.sparse.save_npz(tmp_path / "a.npz", X)
        X, model.worker_memory, model.n_shards = tmp_path / "a.npz", "100kB", 2
    W, H = model.fit_transform(X), model.components_
    np.testing.assert_allclose(model.scale_, np.r_[A[:, :40].std(axis=0, ddof=1), [np.inf] * 21])
    assert not H[:, 40:].any() and likeness(cells[1][:, :40], H[:, :40]) > 0.98
    best = [scipy.optimize.nnls((H / model.scale_).T, a / model.scale_)[0] for a in A[:20]]
    np.testing.assert_allclose(W[:20], best, atol=1e-6)
    assert model.reconstruction_err_ == pytest.approx(np.linalg.norm((A - W @ H) / model.scale_))
    shares = A[:, :60] / A.sum(axis=1, keepdims=True)
    scores = np.linalg.lstsq(W, (shares - shares.mean(axis=0)) / shares.std(axis=0))[0]
    np.testing.assert_allclose(model.gene_scores_, np.c_[scores, np.zeros(4)], atol=1e-9)
    model.save(tmp_path / "model.npz")
    for thawed in load_model(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model)):
        np.testing.assert_allclose(thawed.transform(A), W, atol=1e-6)
        np.testing.assert_array_equal(thawed.stability_, model.stability_)


def test_every_backend_gives_the_same_consensus(backend, cells):
    model = ConsensusNMF(5, n_init=5, n_genes=40, resample="rows", random_state=0)
    expected = model.fit(cells[0]).components_
    found = model.set_params(backend=backend).fit(cells[0]).components_
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_data_that_lies_on_dask_is_copied_there(dask_client, cells):
    array = pytest.importorskip("dask.array").from_array(cells[0], chunks=(70, -1))
    model = ConsensusNMF(4, n_init=4, backend=dask_client, random_state=0)
    assert model.fit_transform(array).chunks[0] == array.chunks[0]
    assert likeness(cells[1], model.components_) > 0.98


def test_constraints_gaps_and_fixed_components_hold(cells):
    A, truth = cells
    holes = np.where(np.random.default_rng(0).random(A.shape) < 0.2, np.nan, A)
    model = ConsensusNMF(4, n_init=4, fixed_components=truth[2:3], random_state=0).fit(holes)
    np.testing.assert_array_equal(model.components_[0], truth[2])
    assert likeness(truth, model.components_) > 0.98
    model = ConsensusNMF(6, n_init=6, max_nonzeros=25, random_state=0).fit(A)
    assert np.count_nonzero(model.components_, axis=1).max() == 25


def test_an_anndata_gets_the_results_by_name(cells):
    anndata = pytest.importorskip("anndata")
    adata = anndata.AnnData(scipy.sparse.csr_matrix(cells[0]))
    adata.var_names = [f"gene{number}" for number in range(60)]
    model = ConsensusNMF(4, n_init=3, n_genes=40, random_state=0)
    W, turned = model.fit_transform(adata), adata[:, ::-1].copy()
    model.annotate(turned)
    np.testing.assert_allclose(turned.obsm["X_nmf"], W, atol=1e-6)
    np.testing.assert_array_equal(turned.varm["nmf"][::-1].T, model.components_)
    np.testing.assert_array_equal(turned.varm["nmf_scores"][::-1].T, model.gene_scores_)


@pytest.mark.parametrize(
    ("keywords", "change", "message"),
    [
        ({"n_init": 1}, 0, "n_init must be a whole number of at least 2"),
        ({"init": "nndsvda"}, 0, "nearly alike"),
        ({"warm_start": True}, 0, "starts that differ"),
        ({"n_components": []}, 0, "must list the ranks"),
        ({"resample": "columns"}, 0, "resample must be one of"),
        ({"resample": "counts"}, 0.25, "needs whole numbers"),
        ({"resample": "counts"}, np.nan, "no missing entries"),
        ({"n_genes": 5}, np.nan, "cannot take missing values"),
    ],
)
def test_what_cannot_give_a_consensus_is_named(cells, keywords, change, message):
    A = cells[0].copy()
    A[7, 3] += change
    with pytest.raises(ValueError, match=message):
        ConsensusNMF(**{"n_components": 4} | keywords).fit(A)


def test_one_programme_tells_the_stimulated_cells(data_file):
    path = data_file("kang_ifnb.npz")
    W = ConsensusNMF(10, n_init=10, n_genes=2000, random_state=0).fit_transform(path)
    assert max(roc_auc_score(np.load(path)["y"], usage) for usage in W.T / W.sum(axis=1)) > 0.95

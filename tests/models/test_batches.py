"""Integrative NMF: the mathematics, and batches through each interface."""

import pickle
import warnings
from unittest import mock

import dask.array
import numpy as np
import pandas
import pytest
import scipy.optimize
import scipy.sparse
from faults import Fault, sabotage
from hypothesis import given, settings
from hypothesis import strategies as st

from scripts.benchmarks.mixing import mixing, purity, transfer
from spring_dist import NMF, ConsensusNMF, load_model, open_matrix, select_rank
from spring_dist._backends.cluster import Cluster
from spring_dist._io.opening import as_source
from spring_dist._models.base import Beside

anndata = pytest.importorskip("anndata")

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

CELLS = ["normalize", "variable:2000", "scale"]


def planted(sizes=(150, 120, 90), rank=3, width=40, noise=0.02, seed=0):
    """Rows in no order, their batches, H and V. Each batch adds to columns of its own."""
    rng = np.random.default_rng(seed)
    batch = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    H = rng.random((rank, width)) * (np.arange(width) % rank == np.arange(rank)[:, None])
    owners = rng.integers(len(sizes) + 2, size=(rank, width))
    V = 0.5 * rng.random((rank, width)) * (owners == np.arange(len(sizes))[:, None, None])
    W = rng.random((len(batch), rank)) * (rng.random((len(batch), rank)) < 0.6)
    A = np.einsum("ik,ikj->ij", W, (H + V)[batch]) + noise * rng.random((len(batch), width))
    return A, batch, H, V


def objective(A, batch, W, H, V, penalty, weights=1.0):
    """And the loss alone. A missing entry counts for nothing."""
    own = np.einsum("ik,ikj->ij", W, V[batch])
    loss = np.nansum(weights * np.square(A - W @ H - own).T) / 2
    return loss + penalty / 2 * np.sum(weights * np.square(own).T), loss


def alternating_least_squares(A, batch, H, penalty, n_rounds):
    """LIGER's method, with each block solved exactly."""

    def nnls(left, right):
        return np.array([scipy.optimize.nnls(left, column)[0] for column in right.T]).T

    masks, root = [batch == b for b in range(batch.max() + 1)], penalty**0.5
    W, V = np.zeros((len(A), len(H))), np.zeros((len(masks), *H.shape))
    for _ in range(n_rounds):
        for b, rows in enumerate(masks):
            W[rows] = nnls(np.c_[H + V[b], root * V[b]].T, np.c_[A[rows], 0 * A[rows]].T).T
            V[b] = nnls(np.r_[W[rows], root * W[rows]], np.r_[A[rows] - W[rows] @ H, 0 * A[rows]])
        H = nnls(W, A - np.einsum("ik,ikj->ij", W, V[batch]))
    return objective(A, batch, W, H, V, penalty)[0]


def cosines(found, true):
    return np.vecdot(found, true) / np.linalg.norm(found, axis=-1) / np.linalg.norm(true, axis=-1)


def fitted(A, batch, **keywords):
    model = NMF(3, **{"random_state": 0} | keywords)
    return model, model.fit_transform(A, batch=batch)


@settings(max_examples=12)
@given(
    seed=st.integers(0, 99),
    penalty=st.sampled_from([0.5, 5.0, 50.0]),
    n_shards=st.integers(1, 5),
    is_sparse=st.booleans(),
    is_weighted=st.booleans(),
    has_gaps=st.booleans(),
)
def test_the_fit_is_a_minimum_of_the_stated_objective(
    seed, penalty, n_shards, is_sparse, is_weighted, has_gaps
):
    A, batch, *_ = planted((40, 25, 3, 12), width=20, seed=seed)
    rng = np.random.default_rng(seed)
    weights = rng.integers(1, 4, len(A)) if is_weighted else np.ones(len(A))
    A[rng.random(A.shape) < 0.05 * has_gaps] = np.nan
    model = NMF(3, batch_penalty=penalty, n_shards=n_shards, tol=1e-9, random_state=0)
    data = scipy.sparse.csr_array(A) if is_sparse else A
    W = model.fit_transform(data, batch=batch, sample_weight=weights if is_weighted else None)
    H, V = model.components_, model.batch_components_
    value, loss = objective(A, batch, W, H, V, penalty, weights)
    assert model.objective_ == pytest.approx(value, rel=1e-7)
    assert model.reconstruction_err_ == pytest.approx((2 * loss) ** 0.5, rel=1e-7)

    own = np.einsum("ik,ikj->ij", W, V[batch])
    residuals = weights[:, None] * np.nan_to_num(W @ H + own - A)
    pulls = residuals + penalty * weights[:, None] * own
    slopes = (
        residuals @ H.T + np.einsum("ij,ikj->ik", pulls, V[batch]),
        W.T @ residuals,
        np.array([W[batch == b].T @ pulls[batch == b] for b in range(4)]),
    )
    for block, slope in zip((W, H, V), slopes, strict=True):
        assert block.min() >= 0
        assert np.abs(np.minimum(block, slope)).max() < 2e-3


def test_it_ends_as_low_as_alternating_least_squares():
    A, batch, H, _ = planted((50, 40, 30), width=20)
    model = NMF(3, init="custom", tol=1e-7).fit(A, H=H + 0.1, batch=batch)
    assert model.objective_ == pytest.approx(
        alternating_least_squares(A, batch, H + 0.1, 5, 60), 1e-4
    )


def test_planted_components_are_recovered():
    A, batch, H, V = planted(noise=0.005)
    model, _ = fitted(A, batch, batch_penalty=0.01, tol=1e-6)
    order = cosines(model.components_[None], H[:, None]).argmax(axis=1)
    assert cosines(model.components_[order], H).min() > 0.99
    assert cosines(model.batch_components_[:, order], V).min() > 0.95
    assert cosines(NMF(3).fit(A).components_[None], H[:, None]).max(axis=1).min() < 0.99
    true = H.sum(axis=1) / (H + V.mean(axis=0)).sum(axis=1)
    np.testing.assert_allclose(model.shared_[order], true, atol=0.06)


def test_an_infinite_penalty_leaves_a_plain_fit():
    A, batch, *_ = planted()
    model, W = fitted(A, batch, batch_penalty=np.inf, tol=1e-7)
    plain, plain_codes = fitted(A, None, tol=1e-7)
    assert not model.batch_components_.any() and (model.shared_ == 1).all()
    np.testing.assert_allclose(W @ model.components_, plain_codes @ plain.components_, atol=0.01)


@pytest.mark.parametrize("method", ["saga", "sag", "svrg", "sarah", "sgd", "palm"])
def test_each_estimator_fits_it(method):
    A, batch, *_ = planted((500, 400, 300))
    model, W = fitted(A, batch, method=method, batch_size=200, n_shards=2, max_iter=60)
    assert model.phases_[1].name == method
    value = objective(A, batch, W, model.components_, model.batch_components_, 5)[0]
    assert model.objective_ == pytest.approx(value, rel=1e-6)
    assert value < 1.01 * fitted(A, batch)[0].objective_ < fitted(A, None)[0].objective_


def test_scattered_rows_of_a_file_on_each_backend(backend, tmp_path):
    A, batch, *_ = planted((150, 120, 90, 3))
    counts = scipy.sparse.csr_array(np.random.default_rng(0).poisson(20 * A).astype(np.float64))
    obs = pandas.DataFrame({"donor": batch}, list(map(str, range(len(A)))))
    anndata.AnnData(counts, obs).write_h5ad(tmp_path / "cells.h5ad")
    keywords = {"preprocess": "normalize,variable:30,scale", "tol": 0, "max_iter": 15}
    expected, codes = fitted(counts, batch, **keywords)
    model = NMF(3, batch_key="donor", random_state=0, **keywords)
    model.set_params(backend=backend, n_workers=2, n_shards=3, worker_memory="40KB")
    found = model.fit_transform(tmp_path / "cells.h5ad", out=tmp_path / "codes.npy")
    np.testing.assert_allclose(found, codes, atol=1e-6)
    np.testing.assert_allclose(model.batch_components_, expected.batch_components_, atol=1e-6)


def test_codes_of_dask_data_keep_the_order_of_its_rows(dask_client):
    A, batch, *_ = planted()
    found = fitted(dask.array.from_array(A, (100, -1)), batch, backend=dask_client)[1]
    np.testing.assert_allclose(dask_client.compute(found).result(), fitted(A, batch)[1], atol=1e-6)


def test_many_batches_add_little_to_a_rounds_traffic():
    A, batch, *_ = planted([4] * 200, width=300)
    sizes, attempt = [], Cluster._attempt

    def weighed(cluster, call):
        reply = attempt(cluster, call)
        sizes.append(len(pickle.dumps((call.common, call.own, reply.results))))
        return reply

    def a_round(labels):
        marks = []
        with mock.patch.object(Cluster, "_attempt", weighed):
            keywords = {"method": "ipalm", "n_shards": 7, "max_iter": 3, "tol": 0}
            fitted(A, labels, callback=lambda _: marks.append(sum(sizes)), **keywords)
        return marks[2] - marks[1]

    assert a_round(batch) < 1.1 * a_round(None)


def test_a_checkpoint_goes_on_exactly_and_with_other_shards(tmp_path):
    A, batch, *_ = planted()
    keywords = {"n_shards": 2, "tol": 0, "max_iter": 9}
    whole, codes = fitted(A, batch, **keywords)
    for n_shards, tolerance in (2, 0), (3, 1e-3):
        keywords["checkpoint"] = tmp_path / str(n_shards)
        fitted(A, batch, **keywords | {"max_iter": 8})
        model, W = fitted(A, batch, **keywords | {"n_shards": n_shards})
        assert model.n_iter_ == 9
        assert model.objective_ == pytest.approx(whole.objective_, rel=tolerance, abs=0)
        assert tolerance or np.array_equal(W, codes)
    with pytest.raises(ValueError, match="the batches was"):
        fitted(A, np.roll(batch, 1), **keywords)


@pytest.mark.lengthy
def test_workers_are_lost_in_a_round_and_after_the_last():
    A, batch, *_ = planted()
    faults = Fault("refresh", skip=4), Fault("_own_components", shard=1), Fault("codes_of")
    with sabotage(*faults), pytest.warns(UserWarning, match="loaded again"):
        model, W = fitted(A, batch, backend="processes", n_workers=2, preprocess="scale")
    assert model.objective_ == pytest.approx(
        fitted(A, batch, preprocess="scale")[0].objective_, 2e-3
    )
    np.testing.assert_allclose(
        W, model.set_params(backend=None).transform(A, batch=batch), atol=1e-6
    )


def test_transform_knows_the_fitted_batches_and_fits_a_new_one(tmp_path):
    A, batch, *_ = planted((150, 120, 90, 100))
    names, is_new = np.array(list("dcba"))[batch], batch == 3
    model, W = fitted(A[~is_new], names[~is_new], preprocess="scale", tol=1e-7)
    assert model.batches_.tolist() == ["b", "c", "d"]
    model.save(tmp_path / "model.npz")
    for own in model, load_model(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model)):
        np.testing.assert_allclose(own.transform(A, batch=names)[~is_new], W, atol=1e-6)
        np.testing.assert_allclose(
            own.transform(A[~is_new][:1], batch=names[~is_new][:1]), W[:1], atol=1e-6
        )
    # Under other names the batches are fitted anew, with their scales, and come out the same.
    np.testing.assert_allclose(model.transform(A[~is_new], batch=batch[~is_new]), W, atol=0.01)
    assert model.batches_.tolist() == ["b", "c", "d"]
    assert model.score(A, batch=names) < 0


def test_a_consensus_of_genes_takes_new_cells_with_columns_in_another_order():
    A, batch, *_ = planted()
    counts = pandas.DataFrame(np.random.default_rng(0).poisson(20 * A)).add_prefix("gene ")
    model = ConsensusNMF(3, n_init=3, n_genes=30, random_state=0)
    W = model.fit_transform(counts, batch=batch)
    np.testing.assert_allclose(model.transform(counts.iloc[:, ::-1], batch=batch), W, 1e-6, 1e-6)
    assert model.batch_components_[..., np.isinf(model.scale_)].max() == 0


def test_too_many_batches_for_the_memory_are_refused():
    wide = scipy.sparse.eye_array(200_000, format="csr")
    with pytest.raises(MemoryError, match="the batches' own components"):
        NMF(50).fit(wide, batch=np.arange(200_000) // 2)


def test_files_are_batches_and_another_file_of_the_same_name_is_new():
    A, batch, *_ = planted()
    parts = [A[batch == b] for b in range(3)]
    model = NMF(3, batch_key="file", preprocess="scale", tol=1e-7, random_state=0)
    codes = np.split(model.fit_transform(parts), [150, 270])
    np.testing.assert_allclose(model.transform(parts[::-1]), np.vstack(codes[::-1]), atol=0.01)
    np.testing.assert_allclose(model.transform(parts[1]), codes[1], atol=0.01)


def test_labels_are_matched_by_index_and_may_be_missing():
    A, batch, *_ = planted()
    frame = pandas.DataFrame(A, [f"cell {i}" for i in range(len(A))]).add_prefix("gene ")
    labels = pandas.Series(np.where(batch == 2, np.nan, batch), frame.index)
    with pytest.warns(UserWarning, match="90 rows have no batch"):
        model, W = fitted(frame, labels[::-1])
    assert model.batches_.tolist() == ["0", "1", "(missing)"]
    np.testing.assert_allclose(W, fitted(A, batch)[1], atol=1e-9)


def test_labels_may_be_of_more_rows_of_a_collection_or_a_map():
    A, batch, *_ = planted()
    frame = pandas.DataFrame(A, [f"cell {i}" for i in range(len(A))]).add_prefix("gene ")
    labels, expected = pandas.Series(batch, frame.index), fitted(A[:300], batch[:300])[1]
    np.testing.assert_allclose(fitted(frame[:300], labels[::-1])[1], expected, atol=1e-9)
    by_part = pandas.concat({"one": labels[:100], "two": labels[100:300]})[::-1]
    found = fitted({"one": frame[:100], "two": frame[100:300]}, by_part)[1]
    np.testing.assert_allclose(found, expected, atol=1e-9)
    cube = open_matrix(A[:300].reshape(20, 15, -1), features=-1)
    maps = fitted(cube, batch[:300].reshape(20, 15))[1]
    np.testing.assert_allclose(maps.reshape(300, 3), expected, atol=1e-9)


def test_likely_slips_with_batches_get_a_warning():
    A, batch, *_ = planted()
    with pytest.warns(UserWarning, match="in one batch"):
        fitted(A, None, batch_key="file")
    with pytest.warns(UserWarning, match="'a' is taken as new, though the fit had 'A'"):
        fitted(A, np.array(list("ABC"))[batch])[0].transform(A, batch=np.array(list("aBC"))[batch])
    with pytest.warns(UserWarning, match="taken as one batch"):
        fitted([A[:100], A[100:]], None, batch_key="file")[0].transform(A)


def test_a_column_that_a_batch_hardly_had_does_not_swamp_its_later_rows():
    A, batch, *_ = planted()
    later = A[batch == 0][:20].copy()
    A[batch == 0, 0] *= 1e-6
    model, W = fitted(A, batch, preprocess="scale")
    assert model.transform(later, batch=[0] * 20).max() < 2 * W.max()


def preprocessed(counts, batch, steps, **keywords):
    model = NMF(2, preprocess=steps, **keywords)
    with model._placed(as_source(counts), 2, Beside(batch=batch)) as placed:
        rows = np.vstack(placed.shards.map(lambda shard: shard.data.matrix()))
        return placed.in_source_order(rows), model.kept_features_


@pytest.mark.parametrize("n_shards", [1, 4])
def test_steps_go_by_batch_as_in_scanpy_and_liger(n_shards):
    scanpy = pytest.importorskip("scanpy")
    A, batch, *_ = planted(width=400)
    rng = np.random.default_rng(0)
    counts = rng.poisson((1 + 10 * A) * rng.lognormal(0, 1, (3, 400))[batch]).astype(float)
    found, kept = preprocessed(
        counts, batch, "normalize,log1p,variable:60,scale", n_shards=n_shards
    )
    adata = anndata.AnnData(counts, {"batch": pandas.Categorical(batch)})
    scanpy.pp.normalize_total(adata, target_sum=1e4)
    scanpy.pp.log1p(adata)
    scanpy.pp.highly_variable_genes(adata, n_top_genes=60, batch_key="batch")
    assert kept.tolist() == np.flatnonzero(adata.var.highly_variable).tolist()
    for b in range(3):
        rows = adata.X[batch == b][:, kept]
        np.testing.assert_allclose(found[batch == b], rows / np.square(rows).mean(0) ** 0.5, 1e-9)


def test_a_batch_of_three_rows_does_no_harm():
    A, batch, *_ = planted((300, 300, 3), width=200)
    counts, is_large = np.random.default_rng(0).poisson(1 + 10 * A).astype(float), batch < 2
    keywords = {"preprocess": "normalize,variable:80,scale", "tol": 1e-6}
    model, W = fitted(counts, batch, **keywords)
    without, codes = fitted(counts[is_large], batch[is_large], **keywords)
    assert len(np.intersect1d(model.kept_features_, without.kept_features_)) >= 78
    assert cosines(W[is_large].T[None], codes.T[:, None]).max(axis=1).min() > 0.999
    as_first = model.transform(counts[~is_large], batch=[0, 0, 0])
    assert cosines(W[~is_large], as_first).min() > 0.9


@pytest.mark.filterwarnings("ignore:.*largest one tried")
def test_consensus_and_the_choice_of_rank_take_batches():
    A, batch, *_ = planted(noise=0.1)
    model = ConsensusNMF([2, 3, 5], n_init=6, batch_penalty=1.0, random_state=0)
    W = model.fit_transform(A, batch=batch)
    value = objective(A, batch, W, model.components_, model.batch_components_, 1)[0]
    assert model.objective_ == pytest.approx(value, rel=1e-6)
    assert value < 1.01 * NMF(len(W.T), batch_penalty=1.0).fit(A, batch=batch).objective_
    found = select_rank(A, [2, 3, 5], batch=batch, batch_penalty=0.05, random_state=0)
    assert found.errors[1] < min(0.3 * found.errors[0], 1.02 * min(found.errors))
    assert found.errors[1] < 0.6 * select_rank(A, [3], random_state=0).errors[0]


def test_the_report_has_what_is_shared_and_what_each_batch_adds(tmp_path):
    A, batch, *_ = planted()
    frame = pandas.DataFrame(A).add_prefix("gene ")
    model, _ = fitted(frame, np.array(["<b>", "two", "three"])[batch])
    model.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    for k, shared in enumerate(model.shared_):
        assert f"Component {k} <small>({shared:.0%} shared)" in page
        assert f"<b>&lt;b&gt;</b> adds gene {model.batch_components_[0, k].argmax()}," in page


@pytest.mark.parametrize(
    ("keywords", "batch", "message"),
    [
        ({}, [0, 1], "a label for each of the 360 rows"),
        ({}, "donor", "set batch_key"),
        ({}, np.arange(360), "360 different labels"),
        ({"batch_key": "donor"}, None, "no annotation 'donor'"),
        ({"batch_key": [0, 1]}, None, r"fit\(X, batch=\)"),
        ({"batch_penalty": 0}, None, "batch_penalty must be"),
        ({"beta_loss": "kullback-leibler", "batch_key": "file"}, None, "batch_penalty=inf"),
        ({"preprocess": "scale,log1p", "batch_key": "file"}, None, "must be the last step"),
    ],
)
def test_what_cannot_be_fitted_is_refused(keywords, batch, message):
    with pytest.raises(ValueError, match=message):
        fitted(planted()[0], batch, **keywords)


def test_mistakes_name_the_users_row_and_a_transform_needs_batches():
    A, batch, *_ = planted()
    with pytest.raises(ValueError, match="needs those of these rows too"):
        fitted(A, batch)[0].transform(A)
    A[201, 7] = -1
    with pytest.raises(ValueError, match="at row 201, column 7"):
        fitted(A, batch, n_shards=3)


def test_the_cell_lines_mix_and_a_line_of_one_protocol_stays_apart(data_file):
    folder = data_file("cell_lines")
    with warnings.catch_warnings(action="ignore"):
        source = open_matrix(folder / "*.count.csv.gz", transpose=True)
    tables = map(pandas.read_csv, sorted(folder.glob("*.metadata.csv.gz")))
    lines, batch = (
        pandas.concat(tables).cell_line_demuxlet.to_numpy(),
        source.groups("file").of_rows,
    )
    model = NMF(6, preprocess=CELLS, batch_key="file", random_state=0)
    codes = model.fit_transform(source)
    assert mixing(codes, batch) >= 0.9
    assert transfer(codes, batch, lines) >= 0.96
    kept = (lines != "H1975") | (batch == 0)
    codes = model.fit_transform(source.read(0, len(lines))[kept], batch=batch[kept])
    assert purity(codes, lines[kept] == "H1975") >= 0.9

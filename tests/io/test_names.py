"""Frames and labelled arrays keep their names, and whatever has names is matched by them."""

import decimal
import time

import numpy as np
import pandas
import polars
import pyarrow
import pytest
import scipy.sparse
import xarray
from numpy.testing import assert_allclose, assert_array_equal

from spring_dist import NMF, Block, SparsePCA, minimize, open_matrix

anndata = pytest.importorskip("anndata")

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

ROWS, COLUMNS = [f"site{i}" for i in range(40)], [f"gene{j}" for j in range(6)]
KINDS = {
    "polars": polars.from_pandas,
    "lazy polars": lambda frame: polars.from_pandas(frame).lazy(),
    "arrow": pyarrow.table,
    "arrow batch": pyarrow.RecordBatch.from_pandas,
    "xarray": xarray.DataArray,
    "chunked xarray": lambda frame: xarray.DataArray(frame).chunk(15),
}


@pytest.fixture
def frame(planted):
    return pandas.DataFrame(planted(40, 6, 2), ROWS, COLUMNS)


@pytest.fixture
def weights(frame):
    return pandas.DataFrame(np.random.default_rng(1).gamma(0.5, size=frame.shape), ROWS, COLUMNS)


def model(**keywords):
    return NMF(2, random_state=0, max_iter=3, backend="threads", **keywords)


def components(data, **given):
    return model(init="custom" if "H" in given else None).fit(data, **given).components_


@pytest.mark.parametrize("kind", KINDS)
def test_new_columns_are_matched_by_name(frame, kind):
    fitted = model().fit(KINDS[kind](frame))
    assert list(fitted.feature_names_in_) == COLUMNS
    assert_allclose(fitted.components_, components(frame), atol=1e-9)
    codes = fitted.transform(KINDS[kind](frame[COLUMNS[::-1]]))
    assert_allclose(codes, fitted.transform(frame), atol=1e-9)
    with pytest.warns(UserWarning, match="lacks 'gene0'"):
        fitted.transform(KINDS[kind](frame.rename(columns={"gene0": "other"})))


@pytest.mark.parametrize("make", [polars.DataFrame, pyarrow.table])
def test_nulls_are_missing_and_text_is_named(make):
    half = decimal.Decimal("0.5")
    columns = {"a": [1, None, 3], "b": [True, False, None], "c": [half, None, half]}
    plain = np.array([[1, 1, 0.5], [np.nan, 0, np.nan], [3, np.nan, 0.5]])
    assert_array_equal(components(make(columns)), components(plain))
    labelled = make({"name": ["x", "y", "z"], **columns})
    with pytest.raises(ValueError, match="not numeric: 'name'"):
        components(labelled)
    opened = open_matrix(labelled)
    assert (opened.row_names, opened.column_names) == (["x", "y", "z"], ["a", "b", "c"])
    assert_array_equal(opened.read(0, 3), plain)


@pytest.mark.parametrize("kind", ["pandas", "arrow", "xarray", "sparse", "file"])
def test_weights_are_matched_by_name(frame, weights, kind, tmp_path):
    if kind == "sparse":
        weights = weights.astype(pandas.SparseDtype(float, 0))
    for shuffled in (weights[COLUMNS[::-1]], weights.iloc[::-1], weights.iloc[::-1, ::-1]):
        if kind == "file":
            shuffled.to_parquet(given := tmp_path / "weights.parquet")
        else:
            given = KINDS.get(kind, pandas.DataFrame)(shuffled)
        assert_allclose(components(frame, weights=given), components(frame, weights=weights))


def test_weights_are_matched_in_transform_and_for_rows(frame, weights):
    fitted, each = model().fit(frame), weights["gene0"]
    codes = fitted.transform(frame[COLUMNS[::-1]], weights=weights)
    assert_allclose(codes, fitted.transform(frame, weights=weights), atol=1e-9)
    right = components(frame, sample_weight=each.to_numpy())
    for given in (each[::-1], xarray.DataArray(each[::-1])):
        assert_array_equal(components(frame, sample_weight=given), right)


def test_names_that_do_not_match_stop_the_fit_unless_none_is_shared(frame, weights):
    with pytest.raises(ValueError, match=r"columns of weights.*lacks 'gene1'.*lacks 'gen1'"):
        components(frame, weights=weights.rename(columns={"gene1": "gen1"}))
    with pytest.raises(ValueError, match=r"rows of weights.*lacks 'site3'"):
        components(frame, weights=weights.rename(index={"site3": "site4"}))
    with pytest.warns(UserWarning, match="columns are matched by position"):
        found = components(frame, weights=weights.add_suffix("_weight"))
    assert_array_equal(found, components(frame, weights=weights.to_numpy()))


def test_a_shuffled_default_index_is_ambiguous(frame, weights):
    frame, weights = frame.reset_index(drop=True), weights.reset_index(drop=True)
    with pytest.raises(ValueError, match="by number or by position"):
        components(frame[::-1], weights=weights)
    found = components(frame[::-1], weights=weights[::-1])
    assert_array_equal(found, components(frame[::-1], weights=weights.to_numpy()[::-1]))


def test_a_start_is_matched_by_name(frame, weights):
    H = pandas.DataFrame(weights.to_numpy()[:2], ["one", "two"], COLUMNS)
    W = pandas.DataFrame(weights.to_numpy()[:, :2], ROWS, ["one", "two"])
    right = components(frame, W=W.to_numpy(), H=H.to_numpy())
    assert_array_equal(components(frame, W=W.iloc[::-1, ::-1], H=H[COLUMNS[::-1]]), right)
    right = components(frame, H=H.to_numpy())
    assert_array_equal(components(frame, H=polars.from_pandas(H[COLUMNS[::-1]])), right)
    assert_array_equal(components(frame, H=scipy.sparse.csr_array(H.to_numpy())), right)
    fits = [SparsePCA(2, U_init=W, V_init=V, max_iter=2).fit(frame) for V in (H, H[COLUMNS[::-1]])]
    assert_array_equal(fits[0].components_, fits[1].components_)


@pytest.mark.filterwarnings("ignore")
def test_unknown_objects_are_refused_at_once(frame):
    cells = anndata.AnnData(frame)
    collection = anndata.experimental.AnnCollection([cells, cells], index_unique="-")
    began = time.process_time()
    for data in (collection, collection[:5], {"X": 1}, iter([frame])):
        with pytest.raises(TypeError, match="cannot take a matrix from"):
            components(data)
    with pytest.raises(TypeError, match="AnnCollection"):
        components(frame, weights=collection)
    with pytest.raises(TypeError, match="AnnCollection"):
        minimize(lambda x, rows: 0.0, {"x": Block(0.0, lambda x, rows: 0.0)}, collection)
    with pytest.raises(TypeError, match=r"one variable.*'counts'"):
        components(xarray.Dataset({"counts": frame}))
    assert time.process_time() - began < 2


def test_set_output_leaves_a_url_as_it_is(frame):
    fitted = model().set_output(transform="pandas")
    for method in (fitted.fit_transform, fitted.transform):
        url = f"memory://framed/{method.__name__}.npy"
        assert method(frame, out=url) == url
        codes = fitted.transform(frame)
        assert list(codes.index) == ROWS
        assert_allclose(open_matrix(url).read(0, 40), codes, atol=1e-6)


def test_open_matrix_names_the_columns_from_a_list_or_a_file(tmp_path):
    (tmp_path / "names.txt").write_text("a\nb\nc\n")
    for names in np.array(["a", "b", "c"]), tmp_path / "names.txt":
        assert open_matrix(np.ones((2, 3)), column_names=names).column_names == ["a", "b", "c"]
    with pytest.raises(ValueError, match="lists 2 names, and the data has 3 columns"):
        open_matrix(np.ones((2, 3)), column_names=["a", "b"])
    with pytest.raises(TypeError, match="get_feature_names_out"):
        open_matrix(np.ones((2, 3)), column_names={"b": 1, "a": 0, "c": 2})

"""Files that other programs wrote, against the libraries that are made for them."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

from spring_dist._io.files import open_file


def whole(source):
    return scipy.sparse.csr_array(source.read(0, source.shape[0]))


def assert_same(source, expected):
    assert source.shape == expected.shape
    assert not (whole(source) != scipy.sparse.csr_array(expected)).nnz


@pytest.mark.parametrize(
    "name",
    [
        "lund_a.mtx",
        "jgl009.mtx",
        "karate.mtx",
        "lp_afiro.mtx",
        "e05r0100.mtx.gz",
        "e05r0100_rhs1.mtx.gz",
    ],
)
def test_matrix_market(data_file, name):
    path = data_file(f"matrix_market/{name}")
    assert_same(open_file(path), scipy.io.mmread(path))


def test_terms_name_the_columns_of_transposed_counts(data_file):
    path, terms = data_file("bbc/bbc.mtx.gz"), data_file("bbc/bbc.terms")
    source = open_file(path, transpose=True, column_names=terms)
    assert_same(source, scipy.io.mmread(path).T)
    assert source.column_names[:2] == ["ad", "sale"]


def test_the_two_forms_of_cell_ranger_agree(data_file):
    pytest.importorskip("h5py")
    folder = data_file("tenx_v3_chr21")
    text, binary = open_file(folder), open_file(folder / "filtered_feature_bc_matrix.h5")
    for source in text, binary:
        assert_same(source, scipy.io.mmread(folder / "matrix.mtx.gz").T)
    assert (text.row_names, text.column_names) == (binary.row_names, binary.column_names)
    assert text.row_names[0] == "AAACCCAAGGAGAGTA-1"


@pytest.mark.filterwarnings("ignore")
def test_the_old_layout_of_anndata(data_file):
    path = data_file("pbmc68k_reduced.h5ad")
    data = pytest.importorskip("anndata").read_h5ad(path)
    for layer, expected in [(None, data), ("raw", data.raw)]:
        source = open_file(path, layer=layer)
        assert_same(source, expected.X)
        assert source.row_names == list(data.obs_names)
        assert source.column_names == list(expected.var_names)


def test_matlab(data_file):
    faces = open_file(data_file("orl_64x64.npz"))
    by_column = open_file(data_file("ORL_64x64.mat")).matrix.reshape(-1, *faces.image_shape)
    assert_array_equal(by_column.swapaxes(1, 2).reshape(faces.shape), faces.matrix)
    assert open_file(data_file("TDT2.mat")).n_stored == 1_224_135


@pytest.mark.parametrize(
    ("name", "key"), [("classic3", "terms"), ("pbmc3k", "genes"), ("movielens_small", "titles")]
)
def test_names_beside_a_sparse_matrix(data_file, name, key):
    path = data_file(f"{name}.npz")
    source = open_file(path)
    assert_same(source, scipy.sparse.load_npz(path))
    with np.load(path) as archive:
        assert source.column_names == archive[key].tolist()

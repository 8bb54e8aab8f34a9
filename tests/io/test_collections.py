"""Parts that are joined by their columns' names. AnnData's own `concat` is the reference."""

import pickle
from itertools import pairwise

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from spring_dist import NMF, open_matrix
from spring_dist._io.files.parts import short_names
from spring_dist._io.opening import as_source

anndata, h5py, pd = map(pytest.importorskip, ("anndata", "h5py", "pandas"))

pytestmark = pytest.mark.filterwarnings("ignore:.*(Matched by name|names are not unique)")

GENES = {"a": "ABCDEFGH", "b": "HGFEDCBAZ", "c": "BDEFY"}


def dense(rows):
    return rows.toarray() if scipy.sparse.issparse(rows) else rows


def sample(genes, n_cells, form=scipy.sparse.csr_matrix, **obs):
    counts = np.random.default_rng(n_cells).poisson(1, (n_cells, len(genes))).astype(np.float32)
    obs = pd.DataFrame(obs, [f"cell{n}" for n in range(n_cells)])
    return anndata.AnnData(form(counts), obs, pd.DataFrame(index=list(genes)))


@pytest.fixture(scope="module")
def cells():
    kinds = {"a": ["T", "B"] * 6, "b": ["T"] * 9 + ["NK"] * 4}
    return {
        "a": sample(GENES["a"], 12, kind=pd.Categorical(kinds["a"]), is_kept=True),
        "b": sample(GENES["b"], 13, scipy.sparse.csc_matrix, kind=pd.Categorical(kinds["b"])),
        "c": sample(GENES["c"], 14, np.asarray, depth=np.arange(14)),
    }


@pytest.fixture(scope="module")
def folder(tmp_path_factory, cells):
    folder = tmp_path_factory.mktemp("atlas")
    for name, data in cells.items():
        data.write_h5ad(folder / f"{name}.h5ad", compression="gzip")
    return folder


@pytest.fixture(params=["folder", "pattern", "paths", "objects", "mixed"])
def parts(request, folder, cells):
    paths = sorted(folder.iterdir())
    mixed = {"a": paths[0], "b": cells["b"], "c": cells["c"].to_df()}
    forms = {"folder": folder, "pattern": f"{folder}/*.h5ad", "paths": paths, "objects": cells}
    return (forms | {"mixed": mixed})[request.param]


@pytest.mark.parametrize("join", ["inner", "outer"])
def test_any_rows_are_those_of_anndatas_concat(parts, cells, join):
    source, expected = open_matrix(parts, join=join), anndata.concat(cells, join=join, fill_value=0)
    assert sorted(source.column_names) == sorted(expected.var_names)
    matrix = dense(expected[:, source.column_names].X)
    for start, stop in [(0, 39), (3, 5), (11, 26), (12, 25), (30, 39)]:
        part = pickle.loads(pickle.dumps(source.part(start, stop)))
        rows = part.read(0, stop - start)
        assert_array_equal(rows.toarray(), matrix[start:stop])
        assert all((np.diff(rows.indices[a:b]) > 0).all() for a, b in pairwise(rows.indptr))
        assert sum(map(len, part.row_lengths(0, stop - start))) == stop - start
    assert source.row_names == list(expected.obs_names)
    assert source.parts[:2] == (["a", "b", "c"], [0, 12, 25, 39])


def test_it_says_what_was_left_out_and_which_file_cost_the_most(folder):
    told = "4 of the 10 columns .* leaves out 6. c.h5ad costs the most: it alone lacks 4"
    with pytest.warns(UserWarning, match=told):
        assert open_matrix(folder).column_names == list("BDEF")
    assert "c.h5ad lacks the most: 5" in " ".join(open_matrix(folder, join="outer").notes)


def test_the_annotations_of_all_the_rows(folder, cells):
    for source in (open_matrix(folder), open_matrix(cells)):
        obs = source.obs()
        assert list(obs) == ["kind", "is_kept", "depth", "file"]
        assert list(obs.index) == source.row_names
        assert list(obs["file"]) == ["a"] * 12 + ["b"] * 13 + ["c"] * 14
        assert obs["is_kept"].sum() == 12
        assert_array_equal(source.obs_column("depth")[25:], np.arange(14))
        names, of_rows = source.groups("kind")
        assert names == ["B", "NK", "T", "(missing)"]
        assert np.bincount(of_rows).tolist() == [6, 4, 15, 14]
        with pytest.raises(ValueError, match="no annotation 'type': choose from 'file', 'kind'"):
            source.groups("type")
    for one in (folder / "b.h5ad", cells["b"], anndata.read_h5ad(folder / "b.h5ad", backed="r")):
        pd.testing.assert_frame_equal(as_source(one).obs(), cells["b"].obs, check_index_type=False)
        assert as_source(one).parts is None


@pytest.mark.filterwarnings("ignore:Writing zarr")
def test_the_annotations_in_zarr_and_in_an_old_file(tmp_path, cells):
    pytest.importorskip("zarr")
    cells["a"].write_zarr(tmp_path / "new.zarr")
    with h5py.File(tmp_path / "old.h5ad", "w") as file:
        file["X"], file["var"] = np.ones((2, 1)), np.array([("A",)], [("index", "S1")])
        file["obs"] = np.array([("u", 1), ("v", 0)], [("index", "S1"), ("kind", "i1")])
        file["uns/kind_categories"] = np.array(["NK", "T"], "S2")
    kinds = open_matrix([tmp_path / "new.zarr", tmp_path / "old.h5ad"]).obs_column("kind")
    assert list(kinds) == [*cells["a"].obs["kind"], "T", "NK"]


def test_opening_reads_no_entries_and_a_shard_is_sent_only_its_own_files(tmp_path, monkeypatch):
    genes = np.array([f"gene{n}" for n in range(2000)])
    for n in range(6):
        sample(np.roll(genes, n)[:-1], 10).write_h5ad(tmp_path / f"{n}.h5ad")
    reads, read = [], h5py.Dataset.__getitem__
    monkeypatch.setattr(
        h5py.Dataset, "__getitem__", lambda d, s: reads.append(d.name) or read(d, s)
    )
    source = open_matrix(tmp_path)
    assert source.bounds([1, 1, 1])[-1] == 60
    assert {*reads} == {"/var/_index", "/X/indptr"}
    message = pickle.dumps(source.part(20, 40))
    assert b"gene" not in message and b"1.h5ad" not in message
    assert len(message) < 2 * 4 * 2000 + 3000
    shard = pickle.loads(message)
    for row in range(20):
        shard.read(row, row + 1)
    assert reads.count("/X/data") == 2


def test_a_fit_on_any_backend_is_that_of_the_joined_matrix(folder, cells, backend):
    keywords = {"random_state": 0, "n_shards": 2, "method": "palm", "tol": 1e-6}
    source = open_matrix(folder, join="outer")
    expected = NMF(2, **keywords).fit(source.read(0, 39))
    for data in (source, open_matrix(cells, join="outer")):
        model = NMF(2, backend=backend, worker_memory=4000, **keywords).fit(data)
        assert_allclose(model.objective_, expected.objective_, rtol=1e-3)
        assert list(model.feature_names_in_) == source.column_names


def test_a_list_of_rows_is_still_one_matrix():
    for rows in ([[1, 2], [3, 4]], [np.array([1, 2]), np.array([3, 4])], ((1, 2), (3, 4))):
        assert (as_source(rows).shape, as_source(rows).parts) == ((2, 2), None)
    source = as_source([np.ones((2, 3), np.uint8), np.zeros((0, 3)), np.ones((1, 3), np.float32)])
    assert (source.shape, source.dtype, source.parts.names) == ((3, 3), np.float32, ["0", "2"])


def test_frames_with_gaps_other_spellings_and_repeats():
    one = pd.DataFrame([[1, 2, 3, np.nan]], columns=["é", "x", "x", "y"])
    two = pd.DataFrame([[5, 6, 7, 8]], columns=["x", "y", "e\u0301", "x"])
    with pytest.warns(UserWarning, match="repeat are matched in their order: 'x'"):
        source = open_matrix([one, two])
    assert_array_equal(source.read(0, 2), [[1, 2, 3, np.nan], [7, 5, 8, 6]])


def test_each_table_has_its_own_label_column(tmp_path):
    (tmp_path / "a.csv").write_text("id,x,y\n7,1.5,2.5\n3,3.5,4.5\n")
    (tmp_path / "b.csv").write_text("y,x,z\n0.5,6.5,1.2\n9.5,8.5,1.1\n")
    with pytest.warns(UserWarning):
        assert_array_equal(open_matrix(tmp_path).read(1, 3), [[3.5, 4.5], [6.5, 0.5]])


@pytest.mark.parametrize(
    ("second", "expected"),
    [
        ("gene,s3\ng2,7\ng1,5\n", [[1, 3], [2, 4], [5, 7]]),
        ("gene,s1,s2\ng2,7,8\ng1,5,6\n", [[1, 3], [2, 4], [5, 7], [6, 8]]),
        ("gene,s1,s2\ng3,5,6\n", [[1, 3, 5], [2, 4, 6]]),
    ],
    ids=["other samples", "the same wells of another plate", "more genes of the same samples"],
)
def test_files_with_a_sample_in_each_column(tmp_path, second, expected):
    (tmp_path / "a.csv").write_text("gene,s1,s2\ng1,1,2\ng2,3,4\n")
    (tmp_path / "b.csv").write_text(second)
    source = open_matrix(tmp_path, transpose=True)
    assert_array_equal(source.read(0, source.shape[0]), expected)
    assert source.column_names[:2] == ["g1", "g2"]


def test_a_list_may_hold_patterns_and_layers(folder, cells):
    source = open_matrix([f"{folder}/[ab].h5ad", f"{folder}/c.h5ad::X"])
    assert (source.parts.names, source.shape) == (["a", "b", "c"], (39, 4))
    doubled = anndata.AnnData(cells["a"].to_df(), layers={"twice": 2 * cells["a"].X})
    rows = open_matrix([doubled, doubled], layer="twice").read(12, 24)
    assert_array_equal(rows.toarray(), 2 * cells["a"].X.toarray())


@pytest.mark.parametrize(
    ("labels", "names"),
    [
        ("/d/s1.count.csv.gz /d/s2.count.csv.gz", "s1 s2"),
        ("/d/a/outs/matrix.mtx /d/b/outs/matrix.mtx", "a b"),
        ("/d/mon/1.npy /d/tue/1.npy /d/tue/2.npy", "mon/1 tue/1 tue/2"),
        ("a.csv a.h5ad", "a.csv a.h5ad"),
        ("/d/a.npy /d/a.npy", "a a_(2)"),
    ],
)
def test_names_are_short_and_distinct(labels, names):
    assert [name.replace(" ", "_") for name in short_names(labels.split())] == names.split()


def test_parts_that_cannot_be_joined(folder, cells):
    with pytest.raises(ValueError, match="part 1 has no names"):
        open_matrix([cells["a"], np.ones((2, 8)), cells["b"]])
    with pytest.raises(ValueError, match=r"no column is in every part.*transpose=True"):
        NMF(1).fit([cells["a"], sample("UV", 3)])
    with pytest.raises(ValueError, match="join= must be 'inner' or 'outer'"):
        open_matrix(folder, join="left")
    with pytest.raises(FileNotFoundError, match="absent"):
        open_matrix([folder / "a.h5ad", folder / "absent.h5ad"])

"""Tables with an entry on each line are recognised, and become the matrix that they list."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from spring_dist import NMF, open_matrix
from spring_dist._io.files import open_file
from spring_dist._io.files.messages import Caution

pandas, dask_frames, _ = map(pytest.importorskip, ["pandas", "dask.dataframe", "pyarrow"])
pytestmark = pytest.mark.filterwarnings("ignore:max_iter")

RATINGS = pandas.DataFrame(
    [(1, 31, 2.5, 1260759144), (1, 1029, 3.0, 1260759179), (2, 31, 4.0, 835355493)],
    columns=["userId", "movieId", "rating", "timestamp"],
)
COUNTS = pandas.DataFrame(
    [("c1", "AAA", 3), ("c1", "BBB", 1), ("c2", "AAA", 5)], columns=["cell", "gene", "count"]
)


def dense(source):
    return source.read(0, source.shape[0]).toarray()


def shuffled_ratings(n_entries):
    rng = np.random.default_rng(0)
    users, items = np.divmod(rng.permutation(60 * 90)[:n_entries], 90)
    stars, times = rng.integers(0, 6, n_entries), rng.integers(8e8, 9e8, n_entries)
    return pandas.DataFrame({"user": users + 1, "item": items + 1, "stars": stars, "time": times})


@pytest.fixture(params=["text", "Parquet", "text parts", "Parquet parts", "pandas", "Dask"])
def held(request, tmp_path):
    def hold(frame):
        if request.param in ("pandas", "Dask"):
            return frame if request.param == "pandas" else dask_frames.from_pandas(frame, 2)
        cut = len(frame) - ("parts" in request.param)
        for n, part in enumerate(filter(len, [frame[:cut], frame[cut:]])):
            write = part.to_csv if "text" in request.param else part.to_parquet
            write(tmp_path / f"{n}.{'csv' if 'text' in request.param else 'parquet'}", index=False)
        return tmp_path

    return hold


@pytest.mark.parametrize(
    ("frame", "values", "rows", "columns"),
    [
        (RATINGS, [[2.5, 3], [4, 0]], ["1", "2"], ["31", "1029"]),
        (COUNTS, [[3, 1], [5, 0]], ["c1", "c2"], ["AAA", "BBB"]),
    ],
)
def test_a_long_table_stops_until_its_columns_are_named(held, frame, values, rows, columns):
    data, names = held(frame), list(frame.columns[:3])
    with pytest.raises(
        ValueError, match=f"long table.* long={re.escape(str(names))} .*open_matrix"
    ):
        NMF(1).fit(data)
    source = open_matrix(data, long=names)
    assert_array_equal(dense(source), values)
    assert (source.row_names, source.column_names, source.n_stored) == (rows, columns, 3)


@pytest.mark.parametrize(
    ("row", "long", "message"),
    [
        (
            ("c1", "BBB", 2),
            [1, 2, 3],
            "pair 'c1', 'BBB' occurs more .* sum_repeats=True .* events=",
        ),
        ((None, "BBB", 2), [1, 2, 3], "no row id"),
        (("c3", "BBB", 2), [1, 3, 2], "not a number|not numbers"),
        (("c3", "BBB", 2), [1, 1, 3], "three columns"),
        (("c3", "BBB", 2), [1, "genes", 3], "long='genes' must be"),
    ],
)
def test_faults_are_named(held, row, long, message):
    frame = pandas.DataFrame([*COUNTS.to_numpy(), row], columns=COUNTS.columns)
    with pytest.raises(ValueError, match=message):
        dense(open_matrix(held(frame), long=long))


def test_repeated_pairs_are_summed_or_counted_on_request(held):
    data = held(pandas.concat([COUNTS, COUNTS[1:], COUNTS[2:]]))
    summed = open_matrix(data, long=["cell", "gene", "count"], sum_repeats=True)
    assert_array_equal(dense(summed), [[3, 2], [15, 0]])
    counted = open_matrix(data, events=["GENE", "cell"])
    assert_array_equal(dense(counted), [[1, 3], [2, 0]])
    assert (counted.row_names, counted.column_names) == (["AAA", "BBB"], ["c1", "c2"])


def test_an_id_in_two_unicode_spellings_is_one_id(held):
    frame = pandas.DataFrame(
        [("Jos\u00e9", "the\u0301", 1), ("Zoe", "th\u00e9", 2), ("Jose\u0301", "vin", 3)],
        columns=["user", "cafe\u0301", "count"],
    )
    source = open_matrix(held(frame), long=["user", "caf\u00e9", "count"])
    assert (source.row_names, source.column_names) == (["Jos\u00e9", "Zoe"], ["th\u00e9", "vin"])
    assert_array_equal(dense(source), [[1, 3], [2, 0]])


def test_the_matrix_is_pandas_pivot_and_keeps_its_zeros(held):
    frame = shuffled_ratings(500)
    expected = frame.pivot(index="user", columns="item", values="stars")
    source = open_matrix(held(frame), long=["user", "item", "stars"])
    assert_array_equal(dense(source), expected.fillna(0))
    assert source.column_names == list(map(str, expected.columns))
    assert source.read(0, source.shape[0]).nnz == 500


@pytest.mark.parametrize(("delimiter", "n_columns"), [("\t", 4), ("::", 4), (" ", 3)])
def test_ids_that_repeat_give_it_away_with_no_header(tmp_path, delimiter, n_columns):
    rows = shuffled_ratings(500).to_numpy()[:, :n_columns]
    np.savetxt(path := tmp_path / "u.data", rows, "%d", delimiter)
    with pytest.raises(ValueError, match=r"long=\[1, 2, 3\]"):
        open_file(path)
    assert open_file(path, long=[1, 2, 3]).n_stored == 500
    assert_array_equal(open_file(path, label_columns=[]).matrix, rows)


def test_a_few_lines_with_no_header_stop_or_warn(tmp_path):
    lines = "196\t242\t3\t881250949\n186\t302\t3\t891717742\n196\t302\t1\t878887116\n"
    (path := tmp_path / "u.data").write_text(lines)
    with pytest.raises(ValueError, match=r"long=\[1, 2, 3\]"):
        open_file(path)
    np.savetxt(path, shuffled_ratings(40).to_numpy()[:, :3], "%d")
    assert any(isinstance(n, Caution) and "long=[1, 2, 3]" in n for n in open_file(path).notes)


def test_keys_may_lie_in_the_index():
    source = open_matrix(COUNTS.set_index(["cell", "gene"]), long=["gene", "cell", "count"])
    assert_array_equal(dense(source), [[3, 5], [1, 0]])


def test_a_dask_table_is_fitted_on_its_cluster(dask_client):
    frame, long = shuffled_ratings(2000), ["user", "item", "stars"]
    settings = {"absent": "missing", "random_state": 0, "n_shards": 1, "max_iter": 3, "tol": 0}
    source = open_matrix(dask_client.persist(dask_frames.from_pandas(frame, 3)), long=long)
    model = NMF(2, backend=dask_client, **settings).fit(source)
    expected = NMF(2, **settings).fit(open_matrix(frame, long=long))
    assert_allclose(model.components_, expected.components_, atol=1e-8)
    assert list(model.feature_names_in_) == source.column_names


def test_a_model_knows_its_columns_in_either_spelling():
    frame = pandas.DataFrame({"the\u0301": [1.0, 2, 0], "caf\u00e9": [0.5, 0, 4]})
    model = NMF(2, random_state=0).fit(frame)
    other = frame.set_axis(["th\u00e9", "cafe\u0301"], axis=1).iloc[:, ::-1]
    assert_allclose(model.transform(other), model.transform(frame))

"""A log of events is never taken for a matrix of ids in silence, and is counted on request."""

import ast
import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from spring_dist import NMF, open_matrix

pandas, _ = map(pytest.importorskip, ["pandas", "pyarrow"])
pytestmark = pytest.mark.filterwarnings("ignore:max_iter")

RNG = np.random.default_rng(0)
USERS, ITEMS = RNG.integers(1, 30, 200), RNG.integers(100, 140, 200)
TIMES = 1_600_000_000 + np.cumsum(RNG.integers(1, 9000, 200))
PEOPLE, TITLES = [f"Ann {n}" for n in USERS], [f"Toy Story, part {n}" for n in ITEMS]
CLOCK = pandas.to_datetime(TIMES, unit="s")

LOGS = {
    "two ids": {"user": USERS, "item": ITEMS},
    "called ids": {"user_id": USERS, "item_id": ITEMS},
    "sorted": {"userId": np.sort(USERS), "movieId": ITEMS},
    "seconds": {"user": USERS, "item": ITEMS, "timestamp": TIMES},
    "clock": {"user": USERS, "item": ITEMS, "timestamp": CLOCK},
    "steps": {"user": USERS, "item": ITEMS, "time": np.arange(200) // 3},
    "fractions": {"user": USERS, "item": ITEMS, "timestamp": RNG.random(200)},
    "unknown names": {"Kunde": USERS, "Artikel": ITEMS, "Zeit": TIMES},
    "one known name": {"user": USERS, "venue": ITEMS},
    "text and numbers": {"who": PEOPLE, "what": ITEMS},
    "all text": {"user": PEOPLE, "item": TITLES},
    "all text, and a clock": {"user": PEOPLE, "item": TITLES, "timestamp": CLOCK},
    "ids of both kinds": {"user": PEOPLE, "isbn": [f"{n}{'X' * (n % 2)}" for n in ITEMS]},
    "kinds of event": {"visitorid": USERS, "itemid": ITEMS, "event": ["view", "buy"] * 100},
}


def assert_counts(source, rows, columns):
    expected = pandas.crosstab(np.array(rows, str), np.array(columns, str))
    assert source.shape == expected.shape
    expected = expected.loc[source.row_names, source.column_names]
    assert_array_equal(source.read(0, source.shape[0]).toarray(), expected)


@pytest.mark.parametrize("form", ["text", "Parquet", "frame"])
@pytest.mark.parametrize("name", LOGS)
def test_a_log_stops_with_the_option_that_counts_it(tmp_path, name, form):
    data = frame = pandas.DataFrame(LOGS[name])
    if form != "frame":
        (frame.to_csv if form == "text" else frame.to_parquet)(data := tmp_path / "a", index=False)
    with pytest.raises(ValueError, match="events=") as caught:
        open_matrix(data)
    keys = list(frame.columns[:2])
    if offered := re.search(r"events=(\[.*?\])", str(caught.value)):
        assert ast.literal_eval(offered[1]) == keys
    assert_counts(open_matrix(data, events=keys), *(frame[key] for key in keys))


@pytest.mark.parametrize("delimiter", [",", "\t", " ", "::"])
@pytest.mark.parametrize("columns", [(USERS, ITEMS), (USERS, ITEMS, TIMES)], ids=len)
def test_a_log_with_no_header(tmp_path, delimiter, columns):
    np.savetxt(path := tmp_path / "a.txt", np.transpose(columns), "%d", delimiter)
    with pytest.raises(ValueError, match=r"log of events.* events=\[1, 2\]"):
        open_matrix(path)
    assert_counts(open_matrix(path, events=[1, 2]), USERS, ITEMS)
    assert_array_equal(open_matrix(path, label_columns=[]).matrix.T, columns)


@pytest.mark.parametrize("head", ["", "Kunde,Artikel\n"])
def test_ids_that_do_not_yet_repeat_get_a_warning(tmp_path, head):
    lines = (f"{a},{b}\n" for a, b in RNG.permutation(10**6)[:60].reshape(-1, 2))
    (path := tmp_path / "a.csv").write_text(head + "".join(lines))
    with pytest.warns(UserWarning, match="could be a log of events.* events="):
        open_matrix(path)


def test_an_id_for_each_event_is_not_offered_as_a_key():
    frame = pandas.DataFrame({"event_id": 500 + np.arange(200)} | LOGS["called ids"])
    with pytest.raises(ValueError, match=r"events=\['user_id', 'item_id'\]"):
        open_matrix(frame)


def test_a_model_does_not_take_a_log_as_it_is():
    with pytest.raises(ValueError, match=r"events=\['user', 'item'\].*open_matrix"):
        NMF(1).fit(pandas.DataFrame(LOGS["seconds"]))


@pytest.mark.parametrize(
    "columns",
    [
        {"age": USERS, "height": ITEMS},
        {"name": [f"g{n}" for n in range(200)], "reads": ITEMS},
        {"date": CLOCK, "visits": ITEMS},
        {"a": USERS / 8, "b": ITEMS},
        {"goal": USERS % 3, "vote": ITEMS % 2},
    ],
    ids=" ".join,
)
def test_narrow_tables_of_measurements_are_not_taken_for_logs(tmp_path, recwarn, columns):
    pandas.DataFrame(columns).to_csv(tmp_path / "a.csv", index=False)
    assert open_matrix(tmp_path / "a.csv").shape[0] == 200
    assert not [warning for warning in recwarn if "events" in str(warning.message)]


@pytest.mark.parametrize(
    "content",
    [
        "user,item\nann b,#x\n#bo,y\nann b,#x\n",
        "Clicks in May\n\nuser;item\nann b;#x\n\n#bo;y\n;\nann b;#x\n\nSource: the shop\n",
        "# exported\nuser\titem\t\nann b\t#x\t\n#bo\ty\t\n# checked\nann b\t#x\t\n",
        "ann b,#x\n#bo,y\nann b,#x",
    ],
)
@pytest.mark.filterwarnings("ignore:.*Skipped")
def test_no_line_of_text_is_lost_or_gained(tmp_path, content):
    (path := tmp_path / "a.csv").write_text(content)
    assert_counts(open_matrix(path, events=[1, 2]), ["ann b", "#bo", "ann b"], ["#x", "y", "#x"])


def test_a_first_line_that_could_be_an_event_or_the_header_stops(tmp_path):
    (path := tmp_path / "a.csv").write_text("cy,z\nann,x\nbo,x\n")
    with pytest.raises(ValueError, match="header=1 for names, or header=0"):
        open_matrix(path, events=[1, 2])
    assert [open_matrix(path, events=[1, 2], header=n).n_stored for n in (0, 1)] == [3, 2]


def test_a_log_of_many_pieces(tmp_path):
    frame = pandas.DataFrame(LOGS["all text"])
    lines = frame.to_csv(index=False, header=False) * 300
    (path := tmp_path / "a.csv").write_text(f"user,item\n{lines},\n{lines}")
    counts = open_matrix(path, events=["user", "item"]).matrix
    assert (counts != 600 * open_matrix(frame, events=["user", "item"]).matrix).nnz == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"long": ["user", "item"]}, "three columns.* events="),
        ({"events": ["user"]}, "two columns"),
        ({"events": [1, 2], "long": [1, 2, 3]}, "not both"),
        ({"sum_repeats": True}, "needs long="),
    ],
)
def test_options_that_do_not_fit_are_named(tmp_path, options, message):
    pandas.DataFrame(LOGS["seconds"]).to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(ValueError, match=message):
        open_matrix(tmp_path / "a.csv", **options)

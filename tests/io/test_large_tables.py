"""In bulk and by byte range, a table reads as it does line by line. The sizes are scaled down."""

import gzip
import pickle
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from spring_dist._io.files import open_file, tables
from spring_dist._io.files.tables import body, bulk, pieces

pytest.importorskip("pyarrow")

A = np.random.default_rng(0).integers(0, 4000, (120, 3)) / 16
LINES = [f"é{i},{a},{b},{c}" for i, (a, b, c) in enumerate(A)]
PLAIN = "\n".join(["name,a,b,c", *LINES, ""])
LATE = LINES[70]

FORMS = {
    "plain": PLAIN,
    "Windows": PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
    "code page": PLAIN.encode("cp1252"),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "aligned": PLAIN.replace(",", "   ").replace("\n", " \n  "),
    "trailing delimiter": PLAIN.replace("\n", ",\n"),
    "missing": PLAIN.replace(LATE, "é70,NA,,nan"),
    "rare spellings": PLAIN.replace(LATE, 'é70,TRUE,"1,234.5",−2'),
    "blank rows": PLAIN.replace(LATE, f",,,\n\n{LATE}"),
    "comment": PLAIN.replace(LATE, f"# checked,,,\n{LATE}"),
    "quote after a space": PLAIN.replace("é70,", ' "é70",'),
    "footer": PLAIN + "Source: the survey,,,\n",
    "totals": PLAIN + "Total,{},{},{}\n".format(*A.sum(axis=0)),
    "tallies": PLAIN.replace(LATE, f"__no_feature,9,9,9\n{LATE}") + "__ambiguous,1,1,1\n",
    "no last ending": PLAIN.rstrip(),
    "gzip": gzip.compress(PLAIN.encode()),
    "UTF-16": PLAIN.encode("utf-16"),
    "old Mac": PLAIN.replace("\n", "\r"),
}
FORMS["quoted labels"] = "name,a,b,c\n" + "".join(
    '"{}",{}\n'.format(*x.split(",", 1)) for x in LINES
)
FORMS["cells of two lines"] = FORMS["quoted labels"].replace('"é', '"x\né')


@pytest.fixture
def write(tmp_path):
    def write(content):
        (tmp_path / "a.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "a.csv"

    return write


def scale_down(monkeypatch):
    monkeypatch.setattr(tables, "_LARGE", 0)
    monkeypatch.setattr(pieces, "_FIRST_BYTES", 100)
    monkeypatch.setattr(pieces, "_MOST_BYTES", 200)


@pytest.mark.parametrize("form", FORMS)
def test_pieces_read_as_the_whole_does(write, form, monkeypatch):
    expected = open_file(path := write(FORMS[form]))
    scale_down(monkeypatch)
    source = open_file(path)
    assert source.is_in_memory == (form in ("gzip", "UTF-16", "old Mac"))
    assert source.shape == A.shape and source.row_names == expected.row_names
    assert_array_equal(source.read(0, len(A)), expected.matrix)
    for start, stop in pairwise([0, 1, 17, 60, 71, 119, 120]):
        part = pickle.loads(pickle.dumps(source.part(start, stop)))
        assert_array_equal(part.read(0, stop - start), expected.matrix[start:stop])


@pytest.mark.parametrize("form", ["plain", "Windows", "quoted labels", "decimal commas", "missing"])
def test_the_coordinator_parses_only_the_ends_and_pyarrow_the_bulk(write, form, monkeypatch):
    scale_down(monkeypatch)
    calls = []
    for name in ("_in_bulk", "_line_by_line"):
        method = getattr(body.Body, name)
        monkeypatch.setattr(body.Body, name, lambda *a, m=method: calls.append(m.__name__) or m(*a))
    source = open_file(write(FORMS[form]))
    assert calls == ["_line_by_line", "_in_bulk"]
    source.read(0, len(A))
    assert calls.count("_line_by_line") == 2 and calls.count("_in_bulk") > 10


def test_pyarrow_is_not_needed(write, monkeypatch):
    scale_down(monkeypatch)
    monkeypatch.setattr(bulk, "_arrow", lambda: None)
    assert_array_equal(open_file(write(PLAIN)).read(0, len(A)), A)


def test_a_decimal_mark_that_comes_late_is_not_guessed(write, monkeypatch):
    scale_down(monkeypatch)
    whole_numbers = "7;3\n" * 100
    source = open_file(write(f"a;b\n{whole_numbers}1.234;2\n{whole_numbers}1,5;2\n{whole_numbers}"))
    assert_array_equal(source.read(0, 302)[[100, 201], 0], [1234, 1.5])


@pytest.mark.parametrize(
    ("line", "message"),
    [("é70,1,oops,3", "line 72, column 'b': 'oops'"), ("é70,1,2", "line 72 .* 3 cell")],
)
def test_a_worker_names_the_line_at_fault(write, monkeypatch, line, message):
    scale_down(monkeypatch)
    source = open_file(write(PLAIN.replace(LATE, line)))
    with pytest.raises(ValueError, match=f"a.csv: {message}"):
        source.part(60, 120).read(0, 60)

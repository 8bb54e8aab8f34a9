"""Tables as people save them give the clean table's result, or a message with the line at fault."""

import bz2
import gzip
import lzma

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from spring_dist._io.files import open_file
from spring_dist._io.files.messages import Caution
from spring_dist._io.opening import as_source

NAN = float("nan")
VALUES = [[1.5, 1234.25, 3], [0.25, 20.5, 1200], [3.75, -7.125, 0]]
ROWS, COLUMNS = ["Zoë", "José Luis", "NA"], ["Größe", "weight", "count"]
CLEAN = "name,Größe,weight,count\nZoë,1.5,1234.25,3\nJosé Luis,0.25,20.5,1200\nNA,3.75,-7.125,0\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return open_file(path, **options)

    return read


def cautions(source):
    return " ".join(note for note in source.notes if isinstance(note, Caution))


SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "big-endian UTF-16": f"\ufeff{CLEAN}".encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "Excel's Unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "code page": CLEAN.encode("cp1252"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "no last ending": CLEAN.rstrip(),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace("José Luis", '"José Luis"').replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "quoted decimal commas": "".join(
        ",".join(f'"{cell}"' for cell in line.split(";")) + "\n" for line in GERMAN.splitlines()
    ),
    "points for thousands": GERMAN.replace("1234", "1.234").replace("1200", "1.200"),
    "commas for thousands": CLEAN.replace("1234.25", '"1,234.25"').replace("1200", '"1,200"'),
    "spaces for thousands": GERMAN.replace("1234", "1\u202f234"),
    "real minus": CLEAN.replace("-", "−"),
    "Fortran": CLEAN.replace("1200", "1.2D+03"),
    "declared delimiter": "sep=;\n" + GERMAN,
    "title": "Growth in 2024\n" + CLEAN,
    "padded title": "Growth;;;\n;;;\n" + GERMAN,
    "title with commas": "Growth, by person\n" + CLEAN,
    "metadata": "Year,2024,,\nOperator,Kim,,\n\n" + CLEAN,
    "comments": "# made by hand, 1, 2\n" + CLEAN.replace("NA,", "# checked\nNA,"),
    "commented header": "# Made from a BIOM file\n#" + CLEAN,
    "blank rows": "\n" + CLEAN.replace("\n", "\n,,,\n \n"),
    "dashes for units": CLEAN.replace("count\n", "count\n,-,-,-\n"),
    "footer": CLEAN + "\nSource: the survey\n",
    "padded footer": CLEAN + "Source: the survey,,,\n",
    "totals": CLEAN + "Total,5.5,1247.625,1203\n",
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "trailing delimiter below the header": CLEAN.replace("\n", ",\n").replace("count,", "count"),
    "begins in column B": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "R's short header": CLEAN.removeprefix("name,"),
    "R's short header and a title": "Growth\n" + CLEAN.removeprefix("name,"),
    "blank corner": CLEAN.removeprefix("name"),
    "column of text": CLEAN.replace("\n", ",group a\n"),
    "column of dates": CLEAN.replace("\n", ",01.02.2024\n"),
}


@pytest.mark.parametrize("form", SAVED)
def test_saved_forms_read_as_the_clean_one(table, form):
    source = table(SAVED[form])
    assert_array_equal(source.matrix, VALUES)
    assert (source.row_names, source.column_names) == (ROWS, COLUMNS)


@pytest.mark.parametrize(
    ("form", "words"),
    [
        ("code page", "not UTF-8, and was read as Windows-1252"),
        ("points for thousands", "'1.234,25' is read as 1234.25"),
        ("totals", "'Total', is the sum"),
        ("footer", "line 6"),
        ("column of text", "left out: 'group a'"),
    ],
)
def test_guesses_are_told(table, form, words):
    assert words in cautions(table(SAVED[form]))
    assert not cautions(table(CLEAN))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("name", ["×", "°C", "Œuvre – €", "µg/m³", "it’s"])
@pytest.mark.parametrize("n_before", [0, 1500])
def test_one_accent_is_enough_wherever_it_stands(table, encoding, name, n_before):
    plain = f"{'r' * 200},1\n" * n_before
    source = table(f"name,count\n{plain}{name},2\n".encode(encoding))
    assert (source.row_names[-1], source.matrix[-1, 0]) == (name, 2)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("shift", range(4))
def test_long_names_in_other_scripts(table, encoding, shift):
    name = "x" * shift + "é日😀" * 200
    source = table(("name,count\n" + f"{name},2\n" * 90).encode(encoding))
    assert source.row_names == [name] * 90


def test_a_code_page_that_shows_only_after_16_mib_stops_with_the_option(table):
    content = ("name,count\n" + f"{'r' * 900},1\n" * 19000 + "é,2\n").encode("cp1252")
    with pytest.raises(ValueError, match=r"line 19002 is not text in utf-8.* encoding="):
        table(content)
    assert table(content, encoding="cp1252").row_names[-1] == "é"


def test_python_callers_get_guesses_as_warnings(tmp_path):
    (path := tmp_path / "a.csv").write_text("a,b,kind\n1,2,x\n4,3,x\n")
    with pytest.warns(UserWarning, match="left out: 'kind'"):
        assert as_source(path).shape == (2, 2)


@pytest.mark.parametrize("spelling", ["", "NA", "n/a", "#N/A", "NaN", "null", "-", "?", "."])
def test_spellings_of_missing(table, spelling):
    source = table(f"{spelling},2.5,1\n4,{spelling},0\n7,1,{spelling}\n")
    assert_array_equal(source.matrix, [[NAN, 2.5, 1], [4, NAN, 0], [7, 1, NAN]])


@pytest.mark.parametrize(
    ("content", "values", "rows", "columns"),
    [
        ("1,2\n3,4\n", [[1, 2], [3, 4]], None, None),
        ("0,1,2\n3,4,5\n", [[0, 1, 2], [3, 4, 5]], None, None),
        ("7\n", [[7]], None, None),
        ("x\n1.5\n2\n", [[1.5], [2]], None, ["x"]),
        ("1,5 2,5\n3,5 4\n", [[1.5, 2.5], [3.5, 4]], None, None),
        ("  1.0 \t 2.0  3\n 4.0 \t 5.0  1\n", [[1, 2, 3], [4, 5, 1]], None, None),
        ("# a b\n1e0 2e0\n3e0 4e0\n", [[1, 2], [3, 4]], None, ["a", "b"]),
        ("# a,b\n1,2\n3,4\n", [[1, 2], [3, 4]], None, ["a", "b"]),
        ("Title\n\n1,2,3\n6,5,4\n", [[1, 2, 3], [6, 5, 4]], None, None),
        (",0,1\n0,1.5,2\n1,4,3\n", [[1.5, 2], [4, 3]], ["0", "1"], ["0", "1"]),
        ("0,1,2\n1.5,2,1\n", [[1.5, 2, 1]], None, ["0", "1", "2"]),
        ('"a" "b"\n"1" 5 6\n"2" 8 7\n', [[5, 6], [8, 7]], ["1", "2"], ["a", "b"]),
        ("400,410\nx,1,2\ny,4,3\n", [[1, 2], [4, 3]], ["x", "y"], ["400", "410"]),
        (",400,410\nx,1,2\ny,4,3\n", [[1, 2], [4, 3]], ["x", "y"], ["400", "410"]),
        ("id,4,5,6\n7,1,3,2\n9,4,3,5\n", [[1, 3, 2], [4, 3, 5]], ["7", "9"], ["4", "5", "6"]),
        ("n,a\n1_1,5\n1_2,6\n", [[5], [6]], ["1_1", "1_2"], ["a"]),
        ("n,a\nRun 12 34 5,5\nRun 13 34 6,6\n", [[5], [6]], ["Run 12 34 5", "Run 13 34 6"], ["a"]),
        ("n\ta\nRun 12 34\t5\nRun 13 34\t6\n", [[5], [6]], ["Run 12 34", "Run 13 34"], ["a"]),
        ("n,a\nk;1;p,5\nk;2;q,6\n", [[5], [6]], ["k;1;p", "k;2;q"], ["a"]),
        ("n,a\n#1,5\n#2,6\nb,7\n", [[5], [6], [7]], ["#1", "#2", "b"], ["a"]),
        ('n,a\n"x,\ny",5\nz,6\n', [[5], [6]], ["x,\ny", "z"], ["a"]),
        ("n,a,b\nx y,,\nz,1,2\n", [[NAN, NAN], [1, 2]], ["x y", "z"], ["a", "b"]),
        ("a,b\nNA,NA\n1,2\n", [[NAN, NAN], [1, 2]], None, ["a", "b"]),
        ("a,b,c\n1,,\n,2,\n", [[1, NAN, NAN], [NAN, 2, NAN]], None, ["a", "b", "c"]),
        ("a,b\nTRUE,2\nFALSE,3\n", [[1, 2], [0, 3]], None, ["a", "b"]),
        ("a,n,b\n1,x,2\n4,y,3\n", [[1, 2], [4, 3]], ["x", "y"], ["a", "b"]),
        ("a;b\n1.234;2\n4;3,5\n", [[1234, 2], [4, 3.5]], None, ["a", "b"]),
    ],
)
def test_layouts(table, content, values, rows, columns):
    source = table(content)
    assert_array_equal(source.matrix, values)
    assert (source.row_names, source.column_names) == (rows, columns)


@pytest.mark.parametrize(
    ("content", "message", "options", "values"),
    [
        (
            "a;b\n1,234;2\n",
            "line 2: '1,234' could be 1234 or 1.234",
            {"decimal": ","},
            [[1.234, 2]],
        ),
        ("a\n1\n".encode("utf-16-be"), "line 1 .* encoding=", {"encoding": "utf-16-be"}, [[1]]),
        ("a;b\n1.234;2\n", "line 2: '1.234' could be", {"decimal": ","}, [[1234, 2]]),
        ("nm,4,5,6\nx,3,1,2\n", "line 1 .* names or data", {"header": 1}, [[3, 1, 2]]),
        ("x,4,5,6\ny,3,1,2\n", "line 1 .* names or data", {"header": 0}, [[4, 5, 6], [3, 1, 2]]),
        ("n,2019,2020,2021\nx,1,2,3\n", "line 1 .* names or data", {"header": 1}, [[1, 2, 3]]),
        ("0,1,2\n5,1,2\n", "line 1 .* names or data", {"header": 1}, [[5, 1, 2]]),
        ("a,b\nkg,m\n1,2\n", "line 1 .* and line 2 .* header=", {"header": 1}, [[1, 2]]),
        ("x\n1,5\n7,5\n", "line 1 .* one cell fewer", {"delimiter": "tab"}, [[1.5], [7.5]]),
        (
            "a,c\n5,1\n6,2\n7,X\n",
            "line 4, column 'c': 'X'",
            {"label_columns": ["c"]},
            [[5], [6], [7]],
        ),
        (
            "n,a\n日本　,1\n".encode("shift_jis"),
            "line 2 .* encoding=",
            {"encoding": "sjis"},
            [[1]],
        ),
    ],
)
def test_what_is_ambiguous_is_refused_until_an_option_settles_it(
    table, content, message, options, values
):
    with pytest.raises(ValueError, match=message):
        table(content)
    assert_array_equal(table(content, **options).matrix, values)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no numbers"),
        ("".encode("utf-16"), "no numbers"),
        (CLEAN[:-4], "line 4 .* cut off"),
        (gzip.compress(CLEAN.encode())[:-12], "cut off"),
        (CLEAN.encode("utf-16")[:-1], "cut off"),
        (CLEAN + "\0" * 9, "line 5 holds zero bytes"),
        (CLEAN.replace("20.5", "20,5"), "line 3 .* 5 cell"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", "line 1 .* 2 cells, and the rows below it have 4"),
        ("1,2\n3,4,5\n6,7,8\n", "line 1 .* 2 cell"),
        (CLEAN.replace("20.5", "oops"), "line 3, column 'weight': 'oops' is not a number"),
        (CLEAN.replace("20.5", "2_0"), "line 3, column 'weight'"),
        (CLEAN.replace("20.5", "<0.1"), "line 3, column 'weight': '<0.1' is not a plain"),
        ("a,b\n1,5%\n2,6%\n", "line 2, column 'b': '5%'"),
        (GERMAN.replace("20,5", "20.5"), "line 3, column 'weight': .* decimal mark"),
        ("#REF!,2,3\n4,5,1\n7,1,9\n", "line 1"),
        ("1,x\n2,3\n4,5\n", "line 1"),
        (CLEAN + CLEAN, "line 5"),
        (CLEAN + "\nSecond table\n" + CLEAN, "line 6"),
        ('a,n\n1,"x\n2,y\n3,z\n', "line 2 opens a quote"),
        ('n,a,b\n"x,1,2\ny",3,4\nz,5,6\n', "line 2 opens a quote"),
        ("a,b\n" + "1,2\n" * 1500 + "1,x\n", "line 1502, column 'b'"),
    ],
)
def test_faults_are_named(table, content, message):
    with pytest.raises(ValueError, match=f"table.csv.*{message}"):
        table(content)


def test_a_named_row_that_is_taken_for_units_is_told(table):
    source = table("user,item,n\nann,x,#DIV/0!\nbo,x,2\n", long=[1, 2, 3], header=1)
    assert "Skipped line 2" in cautions(source)


def test_label_columns(table):
    content = "id,class,a\n7,1,0.5\n9,0,2\n"
    assert "label_columns=[]" in cautions(table(content))
    assert table(content, label_columns=["0"]).column_names == ["id", "class", "a"]
    source = table(content, label_columns=["class", "1"])
    assert (source.row_names, source.column_names) == (["1", "0"], ["a"])


@pytest.mark.parametrize(
    "options",
    [
        {"label_columns": ["9"]},
        {"header": 9},
        {"header": -1},
        {"delimiter": "ab"},
        {"decimal": ";"},
        {"encoding": "hex"},
        {"key": "X"},
    ],
)
def test_bad_options_are_named(table, options):
    with pytest.raises(ValueError, match=f": {next(iter(options))}="):
        table(CLEAN, **options)


def test_transposing_swaps_the_names(table):
    source = table(CLEAN, transpose=True)
    assert_array_equal(source.matrix.T, VALUES)
    assert (source.row_names, source.column_names) == (COLUMNS, ROWS)


@given(
    st.integers(0, 2**32),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ","), ("|", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["", "NA"]),
    st.booleans(),
)
def test_what_pandas_writes_comes_back(table, seed, marks, encoding, missing, has_index):
    pandas = pytest.importorskip("pandas")
    rng = np.random.default_rng(seed)
    n_rows, n_columns = rng.integers(1, 9, 2)
    values = rng.normal(size=(n_rows, n_columns)) * 10.0 ** rng.integers(-20, 20)
    values[:, 1:][rng.random((n_rows, n_columns - 1)) < 0.3] = NAN
    rows, columns = [f'é "{i}"; x' for i in range(n_rows)], [f"ü, {j}" for j in range(n_columns)]
    frame = pandas.DataFrame(values, rows, columns)
    has_index |= n_columns == 1
    content = frame.to_csv(sep=marks[0], decimal=marks[1], na_rep=missing, index=has_index)
    source = table(content.encode(encoding))
    assert_array_equal(source.matrix, values)
    assert (source.row_names, source.column_names) == (rows if has_index else None, columns)


@given(st.text('0123456789,;\t .\n\n\n"#a-', max_size=40))
def test_any_text_is_read_or_refused_in_our_own_words(table, content):
    try:
        assert table(content).matrix.size
    except ValueError as error:
        assert error.__cause__ is None

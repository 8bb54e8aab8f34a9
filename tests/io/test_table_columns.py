"""Numbers that are not data are left out aloud or stop the reading. True data is never touched."""

import ast
import re

import numpy as np
import pytest
import sklearn.datasets
from numpy.testing import assert_array_equal

from spring_dist import NMF, open_matrix
from spring_dist._io.files import open_file
from spring_dist._io.files.messages import Caution
from spring_dist._io.opening import as_source

pandas, _ = map(pytest.importorskip, ["pandas", "pyarrow"])
pytestmark = pytest.mark.filterwarnings("ignore:max_iter")

N = 40
RNG = np.random.default_rng(0)
DATA = {f"s{j}": RNG.integers(0, 90, N) / 4 for j in range(3)}
STEPS, GENES = np.arange(N), [f"g{i}" for i in range(N)]
SCATTERED = RNG.permutation(9000)[:N] + 200
STARTS = np.sort(RNG.integers(10**4, 10**7, N))


def cautions(source):
    return " ".join(note for note in source.notes if isinstance(note, Caution))


def whole(source):
    return source.read(0, source.shape[0])


@pytest.fixture
def text(tmp_path):
    def read(content, **options):
        (tmp_path / "a.txt").write_text(content.replace("→", "\t").replace("⏎", "\n") + "\n")
        return open_file(tmp_path / "a.txt", **options)

    return read


@pytest.fixture(params=["text", "Parquet", "frame"])
def read(request, tmp_path, recwarn):
    def read(columns, **options):
        frame = pandas.DataFrame(columns)
        if request.param == "frame":
            return open_matrix(frame, **options)
        (frame.to_csv if request.param == "text" else frame.to_parquet)(tmp_path / "a", index=False)
        return open_matrix(tmp_path / "a", **options)

    return read


SAMPLES = {
    "cBioPortal": (
        "Hugo_Symbol→Entrez_Gene_Id→S1→S2⏎AAA→7157→3.5→1.2⏎BBB→672→0.4→2.2⏎CCC→1956→1.1→0.9",
        ([[3.5, 1.2], [0.4, 2.2], [1.1, 0.9]], "AAA BBB CCC", "S1 S2", "Entrez_Gene_Id"),
    ),
    "GEO table": (
        "ID_REF→GSM1→GSM2⏎7892501→5.1→4.9⏎7892502→6.3→6.0⏎7892503→2.2→2.9",
        ([[5.1, 4.9], [6.3, 6], [2.2, 2.9]], "7892501 7892502 7892503", "GSM1 GSM2", "ID_REF"),
    ),
    "featureCounts": (
        "# Program:featureCounts⏎Geneid→Chr→Start→End→Strand→Length→a.bam→b.bam⏎"
        "g1→1→11869→14409→+→1735→4→0⏎g2→1→14404→29570→-→1351→9→7",
        ([[4, 0], [9, 7]], "g1 g2", "a.bam b.bam", "'Chr', 'Start', 'End', 'Length'"),
    ),
    "featureCounts with exons": (
        "Geneid→Chr→Start→End→Strand→Length→a.bam→b.bam⏎g1→1;1;1→11;30;52→20;40;90→+;+;+→60→4→0⏎"
        "g2→1→144→295→-→151→9→7⏎g3→X;X→5;700→90;800→-;-→185→1→2",
        ([[4, 0], [9, 7], [1, 2]], "g1 g2 g3", "a.bam b.bam", "Length"),
    ),
    "BED": (
        "chr1→10000→10500→3→8⏎chr1→20400→20900→0→5⏎chr2→700→1200→6→1",
        ([[3, 8], [0, 5], [6, 1]], "chr1:10000-10500 chr1:20400-20900 chr2:700-1200", "", "2, 3"),
    ),
    "BED with scores and strands": (
        "1→1000→1500→a→900→+→3→8⏎1→2000→2900→b→650→-→0→5⏎X→700→1200→c→70→+→6→1",
        ([[3, 8], [0, 5], [6, 1]], "1:1000-1500 1:2000-2900 X:700-1200", "", "2, 3, 5"),
    ),
    "deepTools": (
        "#'chr'→'start'→'end'→'a'→'b'⏎chr1→0→500→3→8⏎chr1→500→1000→0→5",
        ([[3, 8], [0, 5]], "chr1:0-500 chr1:500-1000", "'a' 'b'", "start"),
    ),
    "htseq-count": (
        "g1→4→6⏎g2→0→3⏎__no_feature→90412→88007⏎__ambiguous→311→290",
        ([[4, 6], [0, 3]], "g1 g2", "", "'__no_feature', '__ambiguous'"),
    ),
    "STAR": (
        "N_unmapped→7→8→9⏎N_noFeature→90→95→99⏎g1→4→5→6⏎g2→0→3→1",
        ([[4, 5, 6], [0, 3, 1]], "g1 g2", "", "N_noFeature"),
    ),
    "mothur": (
        "label→Group→numOtus→Otu1→Otu2⏎0.03→A→2→10→4⏎0.03→B→2→0→7",
        ([[10, 4], [0, 7]], "A B", "Otu1 Otu2", "'label', 'numOtus'"),
    ),
    "mothur with numbered groups": (
        "label→Group→numOtus→Otu1→Otu2⏎0.03→7→2→10→4⏎0.03→3→2→0→7",
        ([[10, 4], [0, 7]], "7 3", "Otu1 Otu2", "'label', 'numOtus'"),
    ),
    "PLINK": (
        "FID IID PAT MAT SEX PHENOTYPE rs1_A rs2_G⏎1 11 0 0 1 -9 0 2⏎1 12 0 0 2 -9 1 1",
        ([[0, 2], [1, 1]], "11 12", "rs1_A rs2_G", "'SEX', 'PHENOTYPE'"),
    ),
    "xcms": (
        "mz,mzmin,mzmax,rt,rtmin,rtmax,npeaks,a,b⏎90.5,90.4,90.6,31,30,33,2,7,8⏎"
        "72.1,72.0,72.2,55,51,58,2,5,1",
        ([[7, 8], [5, 1]], "90.5 72.1", "a b", "'rtmax', 'npeaks'"),
    ),
    "Visium": (
        "spot,array_row,array_col,pxl_row_in_fullres,pxl_col_in_fullres,a,b⏎x,0,16,910,77,7,8⏎"
        "y,50,102,415,980,5,1",
        ([[7, 8], [5, 1]], "x y", "a b", "'pxl_col_in_fullres'"),
    ),
    "dated readings": (
        "Date,Fe,Zn⏎20200101,0.4,0.1⏎20200104,0.7,0.2⏎20200107,0.2,0.3",
        ([[0.4, 0.1], [0.7, 0.2], [0.2, 0.3]], "20200101 20200104 20200107", "Fe Zn", "Date"),
    ),
    "spectra in columns": (
        "Wavelength (nm),s1,s2⏎400.0,0.11,0.52⏎400.5,0.12,0.50⏎401.0,0.15,0.47",
        ([[0.11, 0.52], [0.12, 0.5], [0.15, 0.47]], "400.0 400.5 401.0", "s1 s2", "Wavelength"),
    ),
    "a true first column": (
        "age,height,weight⏎21,170,65⏎22,181,80⏎23,165,59",
        ([[21, 170, 65], [22, 181, 80], [23, 165, 59]], "", "age height weight", None),
    ),
}


@pytest.mark.parametrize("name", SAMPLES)
def test_what_programs_write(text, name):
    content, (values, rows, columns, told) = SAMPLES[name]
    source = text(content)
    assert_array_equal(whole(source), values)
    assert (source.row_names or [], source.column_names or []) == (rows.split(), columns.split())
    assert told in cautions(source) if told else not cautions(source)


NOT_DATA = [
    {"PatientID": SCATTERED},
    {"Sample No.": STEPS // 4 + 100},
    {"gene": SCATTERED},
    {"site_id": STEPS % 3},
    {"Unnamed: 0": STEPS},
    {"foo": STEPS + 1},
    {"when": 20240101 + STEPS % 28},
    {"timestamp": 1_600_000_000_000 + SCATTERED},
    {"Date": 45000 + STEPS},
    {"Year": 1990 + STEPS // 12, "Month": STEPS % 12 + 1},
    {"Time (s)": STEPS / 10},
    {"Raman shift": 3000 - STEPS**1.1},
    {"row m/z": SCATTERED / 7, "row retention time": SCATTERED[::-1] / 99},
    {"target_id": GENES, "length": SCATTERED, "eff_length": SCATTERED - 150.5},
    {"peak": GENES, "seqnames": STEPS // 20 + 1, "start": STARTS, "end": STARTS + 500},
    {"SNP": GENES, "CHR": STEPS // 20 + 1, "BP": STARTS},
    {"lat": SCATTERED / 200, "lon": SCATTERED[::-1] / 100},
    {"x_centroid": SCATTERED / 3, "y_centroid": SCATTERED[::-1] / 3},
]


@pytest.mark.parametrize("labels", NOT_DATA, ids=" ".join)
def test_numbers_that_are_not_data_are_left_out_aloud(read, labels, recwarn):
    source = read(labels | DATA)
    assert source.column_names == list(DATA) and len(source.row_names) == N
    assert_array_equal(whole(source).T, list(DATA.values()))
    assert repr(list(labels)[-1]) in str(recwarn.pop().message)


@pytest.mark.parametrize(
    "labels",
    [
        {"field": 3000 + 2.5 * STEPS},
        {"Affy": 7892501 + np.cumsum(SCATTERED % 7 + 1)},
        {"name": GENES, "Length": SCATTERED},
        {"name": GENES, "Chr": STEPS // 20 + 1, "Focus": SCATTERED / 7, "Nearest": GENES[::-1]},
        {"x": STEPS // 8, "y": STEPS % 8},
        {"wavelength": SCATTERED / 10},
    ],
    ids=" ".join,
)
def test_what_is_ambiguous_stops_with_the_options_that_settle_it(read, labels):
    with pytest.raises(ValueError, match="could be data or not") as caught:
        read(labels | DATA)
    choices = re.search(
        r"Give label_columns=(.*) to leave out, or label_columns=(.*) to keep", str(caught.value)
    ).groups()
    left, kept = (read(labels | DATA, label_columns=ast.literal_eval(c)) for c in choices)
    assert left.column_names == list(DATA)
    assert kept.column_names == [
        name for name in labels | DATA if name not in ("name", "Nearest", "Chr")
    ]


@pytest.mark.parametrize(
    "columns",
    [
        {"age": 21 + STEPS, "height": 150 + STEPS * 7 % 45},
        {"NO": SCATTERED, "NO2": SCATTERED[::-1]},
        {"BID": SCATTERED, "ID3": SCATTERED[::-1], "lipid": SCATTERED + 1, "ARID1A": SCATTERED},
        {"population": np.sort(SCATTERED) * 1000},
        {"time": SCATTERED, "body mass index": SCATTERED % 20 + 15, "sales to date": SCATTERED},
        {"fish": GENES, "Length": SCATTERED, "Weight": SCATTERED[::-1]},
        {"x": SCATTERED / 7, "y": SCATTERED[::-1] / 7},
        {word: RNG.poisson(0.8, N) for word in ("date", "id", "year", "start", "end", "index")},
    ],
    ids=" ".join,
)
def test_data_is_kept_without_a_word(read, columns, recwarn):
    assert read(columns | DATA).column_names == [c for c in columns | DATA if c != "fish"]
    assert not recwarn


@pytest.mark.parametrize(
    "name", ["iris", "wine", "breast_cancer", "diabetes", "digits", "linnerud"]
)
def test_the_tables_of_scikit_learn_are_all_data(read, text, name, recwarn):
    raw = {"scaled": False} if name == "diabetes" else {}
    frame = getattr(sklearn.datasets, f"load_{name}")(as_frame=True, **raw).data[:200]
    assert_array_equal(whole(read(frame)), frame)
    assert_array_equal(whole(text(frame.to_csv(index=False, header=False), header=0)), frame)
    assert not recwarn


def test_a_column_that_is_likelier_data_is_kept_with_a_caution(read, recwarn):
    assert read(DATA | {"target": STEPS % 3}).shape == (N, 4)
    assert "Taken as data: column 'target'" in str(recwarn.pop().message)


def test_a_counter_with_no_name(text):
    lines = [
        f"{i + 1},{a},{b}" for i, (a, b) in enumerate(zip(DATA["s0"], DATA["s1"], strict=True))
    ]
    assert text("⏎".join(lines)).row_names == list(map(str, STEPS + 1))
    with pytest.raises(ValueError, match=r"column 1 .* label_columns=\[1\] to leave out"):
        text("⏎".join(lines[:6]))


def test_the_first_part_decides_for_all(tmp_path):
    frame = pandas.DataFrame({"foo": STEPS + 1} | DATA)
    frame[:30].to_csv(tmp_path / "1.csv", index=False)
    frame[30:].to_csv(tmp_path / "2.csv", index=False)
    assert_array_equal(whole(open_file(tmp_path)).T, list(DATA.values()))


def test_an_empty_part_decides_nothing_and_odd_types_do_not_stand_in_the_way(tmp_path):
    odd = {"blob": [bytes([n]) for n in STEPS], "place": [{"x": "a"}] * N}
    frame = pandas.DataFrame(odd | {"gene_id": SCATTERED} | DATA)
    frame[:0].to_parquet(tmp_path / "1.parquet")
    frame.to_parquet(tmp_path / "2.parquet")
    source = open_file(tmp_path)
    assert (source.row_names, source.column_names) == (list(map(str, SCATTERED)), list(DATA))


def test_a_frame_that_is_passed_as_it_is_keeps_its_columns_with_a_warning():
    with pytest.warns(UserWarning, match="Taken as data: column 'gene_id'.*open_matrix"):
        model = NMF(1, max_iter=2).fit(pandas.DataFrame({"gene_id": SCATTERED} | DATA))
    assert model.n_features_in_ == 4


def test_dask_frames_are_judged_too():
    frame = pandas.DataFrame({"gene_id": SCATTERED} | DATA)
    frame = pytest.importorskip("dask.dataframe").from_pandas(frame, 2)
    with pytest.warns(UserWarning, match="Taken as data: column 'gene_id'"):
        assert as_source(frame).shape == (N, 4)
    with pytest.warns(UserWarning, match="Left out: column 'gene_id'"):
        assert_array_equal(whole(open_matrix(frame)).T, list(DATA.values()))
    assert open_matrix(frame, label_columns=[1, "s1"]).column_names == ["s0", "s2"]

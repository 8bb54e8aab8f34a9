"""The commands, run in this process. test_cli_process.py has what needs a process of its own."""

import csv
import dataclasses
import json
import shlex
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from spring_dist import NMF, RobustPCA, SparsePCA, load_model, select_rank
from spring_dist._cli import reading, writing
from spring_dist._cli.display import in_flags
from spring_dist._cli.flags import SolverFlags
from spring_dist._cli.folder import Folder
from spring_dist._cli.rank import parse_ranks
from spring_dist._solver.settings import Settings

FIT = "nmf a.npy --rank 4 --out out"


@pytest.fixture
def data(cli, planted):
    np.save("a.npy", matrix := planted())
    return matrix


def record(folder="out"):
    return json.loads(Path(folder, "result.json").read_text())


def contents(folder="."):
    return {str(p): p.is_file() and p.read_bytes() for p in Path(folder).rglob("*")}


def read_table(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    return header, [row[0] for row in rows], np.array([row[1:] for row in rows], float)


def write_table(path, matrix, rows, columns):
    with open(path, "w", encoding="utf-8", newline="") as file:
        lines = ([name, *values] for name, values in zip(rows, matrix.tolist(), strict=True))
        csv.writer(file).writerows([["id", *columns], *lines])


def test_every_solver_keyword_is_a_flag():
    flags, keywords = ({f.name for f in dataclasses.fields(c)} for c in (SolverFlags, Settings))
    assert flags == keywords - {"callback"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "model"),
    [
        ("nmf --max-nonzeros 12", NMF(4, max_nonzeros=12)),
        (
            "nmf --alpha-W 1e-4 --alpha-h 0 --l1-ratio .5",
            NMF(4, alpha_W=1e-4, alpha_H=0, l1_ratio=0.5),
        ),
        (
            "nmf --method sarah --batch-size 0.5 --restart 3 --no-warm-up --init random",
            NMF(4, method="sarah", batch_size=0.5, restart=3, warm_up=False, init="random"),
        ),
        (
            "nmf --batch-size 100 --n-shards 3 --n-init 2",
            NMF(4, batch_size=100, n_shards=3, n_init=2),
        ),
        ("spca --alpha 0.1", SparsePCA(4, alpha=0.1)),
        ("rpca --threshold 0.05", RobustPCA(4, threshold=0.05)),
    ],
)
def test_a_command_gives_what_python_gives(cli, data, line, model):
    cli(f"{line} a.npy --rank 4 --out deep/out --random-state 5")
    codes = model.set_params(random_state=5).fit_transform(data)
    np.testing.assert_allclose(np.load("deep/out/codes.npy"), codes, atol=1e-8)
    np.testing.assert_allclose(np.load("deep/out/components.npy"), model.components_, atol=1e-8)
    saved, result = load_model("deep/out/model.npz"), record("deep/out")
    assert type(saved) is type(model)
    np.testing.assert_allclose(saved.components_, model.components_, atol=1e-8)
    assert result["format_version"] == 1
    assert result["status"] == model.status_
    assert result["objective"] == pytest.approx(model.objective_)
    assert len(result["history"]) == len(model.history_)
    assert sum(worker["rows"] for worker in result["workers"]) == len(data)
    assert result["files"] == sorted(path.name for path in Path("deep/out").iterdir())


def test_the_files_of_spca_and_rpca_add_up_to_the_data(cli, data, monkeypatch):
    monkeypatch.setattr(writing, "_ENTRIES_PER_BLOCK", 1000)
    is_spoilt = np.random.default_rng(0).random(data.shape) < 0.02
    data[is_spoilt] += 9
    np.save("b.npy", data)
    cli("rpca b.npy --rank 4 --out r --threshold 0.05 --image-shape 5x6")
    outliers = np.load("r/outliers.npy")
    rest = data - np.load("r/codes.npy") @ np.load("r/components.npy") - outliers
    assert np.abs(rest).max() <= 0.05 + 1e-9
    assert outliers[is_spoilt].min() > 8
    assert record("r")["n_outliers"] == np.count_nonzero(outliers)
    assert "Background and outliers" in Path("r/report.html").read_text("utf-8")
    cli("spca a.npy --rank 4 --out s --alpha 0.01")
    fitted = np.load("s/mean.npy") + np.load("s/codes.npy") @ np.load("s/components.npy")
    assert np.abs(np.load("a.npy") - fitted).max() < 0.1


def test_outliers_of_a_huge_sparse_matrix_are_left_out(cli, data, monkeypatch):
    monkeypatch.setattr(writing, "_MOST_BYTES_DENSIFIED", 1000)
    scipy.sparse.save_npz("s.npz", scipy.sparse.csr_array(data))
    assert "outliers.npy is left out" in cli("rpca s.npz --rank 4 --out out").err[-1]
    assert "outliers.npy" not in record()["files"]


def test_the_recorded_command_repeats_the_run(cli, data):
    cli(f"{FIT} --init random --n-workers 2")
    first = np.load("out/components.npy")
    cli(shlex.join([*record()["arguments"], "--overwrite", "--n-workers", "1"]))
    np.testing.assert_allclose(np.load("out/components.npy"), first, atol=1e-9)


def test_it_says_what_it_read_and_logs_plain_lines(cli, data):
    scipy.sparse.save_npz("s.npz", scipy.sparse.csr_array(data * (np.arange(30) < 15)))
    Path("names").write_text("\n".join(f"w{i}" for i in range(400)))
    out = cli("nmf s.npz --rank 2 --out out --transpose --column-names names --verbose").out
    assert "30 rows (samples) x 400 columns" in out
    assert "6,000 stored entries (50%)" in out
    assert "Column names: w0, w1, w2, ..." in out
    assert sum(line.startswith("epoch") for line in out.splitlines()) == len(record()["history"])
    assert "\x1b" not in out


def test_a_warning_is_one_line_and_is_recorded(cli, data):
    (line,) = cli(f"{FIT} --max-iter 1").err
    assert line.startswith("warning: --max-iter")
    assert record()["warnings"] == [line.removeprefix("warning: ")]
    assert record()["warnings"][0] in Path("out/report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("line", "code", "cause"),
    [
        ("nmf gone.npy --rank 2 --out out", 1, "gone.npy"),
        ("nmf negative.npy --rank 2 --out new/out", 1, "row 1, column 0"),
        ("nmf cut.npy --rank 2 --out out", 1, "cut.npy"),
        ("nmf gone.npy --rank 0 --out out", 1, "--rank must be"),
        ("nmf a.npy --rank 2 --out cut.npy", 1, "must be a folder"),
        ("nmf a.npy --rank 2 --out cut.npy/out", 1, "cannot write to"),
        ("nmf a.npy --rank many --out out", 2, "--rank"),
        ("nmf a.npy --out out", 2, "--rank"),
        ("nmf a.npy --rank 2 --out out --frobnicate", 2, "--frobnicate"),
        (f"{FIT} --batch-size 1.5", 1, "--batch-size must be"),
        (f"{FIT} --backend mpi", 1, "threads, processes, dask, ray"),
        (f"{FIT} --image-shape big", 2, "32x32"),
        (f"{FIT} --image-shape 7x7", 1, "49 values"),
        (f"{FIT} --init custom", 2, "Python"),
        ("rank a.npy --ranks 9-2 --out out", 2, "9-2"),
        ("transform a.npy a.npy --out out", 1, "not written by spring_dist"),
    ],
)
def test_an_error_is_one_line_and_leaves_nothing(cli, data, line, code, cause):
    np.save("negative.npy", [[1.0, 2], [-3, 4]])
    Path("cut.npy").write_bytes(Path("a.npy").read_bytes()[:500])
    before = contents()
    (message,) = cli(line, code).err
    assert message.startswith("error: ")
    assert cause in message
    assert contents() == before


def test_keywords_become_flags_but_the_users_words_do_not():
    assert in_flags("Raise max_iter or tol.") == "Raise --max-iter or --tol."
    for text in ("data/max_iter is gone", "max_iter.csv is cut off", "no column 'n_init'"):
        assert in_flags(text) == text


def test_results_are_replaced_only_when_asked(cli, data):
    cli("rpca a.npy --rank 2 --out out")
    Path("out/mine.txt").write_text("keep")
    before = contents()
    refusal = cli(FIT, 1)
    assert "--overwrite" in refusal.err[0]
    assert not refusal.out  # Not even read.
    cli("nmf gone.npy --rank 4 --out out --overwrite", 1)
    for line in ("nmf out/codes.npy --rank 1", "transform out a.npy"):
        assert "an input" in cli(f"{line} --out out --overwrite", 1).err[0]
    assert contents() == before
    cli(f"{FIT} --overwrite")
    assert np.load("out/codes.npy").shape == (400, 4)
    assert "outliers.npy" not in record()["files"]
    assert {path.name for path in Path("out").iterdir()} == {"mine.txt", *record()["files"]}


def test_a_write_that_is_cut_short_keeps_the_old_results(cli, data):
    resource = pytest.importorskip("resource")
    cli(FIT)
    before, limits = contents(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (5000, limits[1]))
    try:
        (message,) = cli(f"{FIT} --overwrite --random-state 1", 1).err
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert message.startswith("error: cannot write the results to out")
    assert contents() == before


@pytest.mark.parametrize("failing_move", range(4))
def test_a_failed_overwrite_keeps_the_old_results(tmp_path, monkeypatch, failing_move):
    for name in ("result.json", "codes.npy"):
        (tmp_path / name).write_text("old")
    before, folder = contents(tmp_path), Folder(tmp_path, ["codes.npy"])
    folder.open(may_replace=True, inputs=[])
    for name in ("result.json", "codes.npy"):
        (folder.draft / name).write_text("new")
    replace, moves = Path.replace, iter(range(99))

    def unreliable(source, target):
        if next(moves) == failing_move:
            raise OSError("no space left")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", unreliable)
    with pytest.raises(OSError, match="no space"):
        folder.publish()
    folder.discard()
    assert contents(tmp_path) == before


def test_two_runs_into_one_folder_both_keep_their_results(tmp_path):
    folders = [Folder(tmp_path / "out", []) for _ in range(2)]
    for index, folder in enumerate(folders):
        folder.open(may_replace=False, inputs=[])
        (folder.draft / "result.json").write_text(str(index))
    folders[0].publish()
    with pytest.raises(FileExistsError, match="another run"):
        folders[1].publish()
    folders[1].discard()
    assert (tmp_path / "out/result.json").read_text() == "0"
    assert [path.read_text() for path in tmp_path.glob("out/*/result.json")] == ["1"]


def test_an_unfinished_fit_resumes_into_the_same_folder(cli, data):
    line = f"{FIT} --checkpoint out/saved"
    cli(f"{line} --max-iter 2")
    cli(f"{FIT} --checkpoint other", 1)
    assert "epoch    1" not in cli(line).out
    assert record()["status"] == "converged"
    assert record()["history"][0]["epoch"] <= 2
    cli(line, 1)


def test_labelled_input_gives_labelled_tables(cli, planted, monkeypatch):
    monkeypatch.setattr(writing, "_ENTRIES_PER_BLOCK", 16)
    rows = ["=1+1", "Zoë", 'a "b", c; d', *(f"s{i}" for i in range(17))]
    columns = ["@SUM(A1)", "-x", "<b>bold</b>", "\x1b[2J", "plain"]
    write_table("t.csv", planted(20, 5, 2), rows, columns)
    cli("nmf t.csv --rank 2 --out out")
    header, names, values = read_table("out/codes.csv")
    assert header == ["sample", "component_0", "component_1"]
    assert names == ["'=1+1", *rows[1:]]
    np.testing.assert_array_equal(values, np.load("out/codes.npy"))
    _, names, values = read_table("out/components.csv")
    assert names == ["'@SUM(A1)", "'-x", *columns[2:]]
    np.testing.assert_array_equal(values.T, np.load("out/components.npy"))
    assert "<b>" not in Path("out/report.html").read_text("utf-8")


def test_a_name_cannot_command_the_terminal(cli, data):
    Path("names").write_text("\n".join(f"\x1b[2J{i}" for i in range(30)))
    out = cli(f"{FIT} --column-names names").out
    assert "\\x1b[2J0" in out
    assert "\x1b" not in out


def test_a_very_tall_file_gets_no_table_of_codes(cli, data, monkeypatch):
    monkeypatch.setattr(reading, "_SPREADSHEET_ROWS", 100)
    Path("names").write_text("\n".join(f"c{i}" for i in range(30)))
    assert "too many rows for codes.csv" in cli(f"{FIT} --column-names names").out
    assert [path.name for path in Path("out").glob("*.csv")] == ["components.csv"]


def test_transform_matches_columns_by_name(cli, planted):
    matrix, rows, columns = planted(30, 6, 2), [f"s{i}" for i in range(30)], list("abcdef")
    write_table("t.csv", matrix, rows, columns)
    write_table("turned.csv", matrix[:10, ::-1], rows[:10], columns[::-1])
    write_table("other.csv", matrix, rows, list("abcdeZ"))
    cli("nmf t.csv --rank 2 --out out")
    cli("transform out turned.csv --out new")
    _, names, codes = read_table("new/codes.csv")
    assert names == rows[:10]
    np.testing.assert_allclose(codes, np.load("out/codes.npy")[:10], atol=1e-2)
    assert "The data lacks 'f'" in cli("transform out/model.npz other.csv --out most").err[0]
    write_table("other.csv", matrix, rows, list("aVWXYZ"))
    assert "'Z'" in cli("transform out/model.npz other.csv --out bad", 1).err[0]


def test_rank_finds_the_planted_rank(cli, data):
    out = cli("rank a.npy --ranks 2-4,7 --holdout 0.2 --out out").out
    found = select_rank(data, [2, 3, 4, 7], holdout=0.2, random_state=0)
    assert record()["rank"] == found.rank == 4
    assert "Best rank: 4" in out
    assert "rank 7  epoch" in out
    _, ranks, errors = read_table("out/ranks.csv")
    assert ranks == ["2", "3", "4", "7"]
    np.testing.assert_allclose(errors.T, [found.errors, found.training_errors])


@given(st.integers(1, 50), st.integers(0, 50), st.integers(1, 9), st.integers(1, 200))
def test_ranks_are_parsed(first, length, step, single):
    expected = sorted({*range(first, first + length + 1, step), single})
    assert parse_ranks(f"{first}-{first + length}:{step}, {single}") == expected


@pytest.mark.slow
def test_the_fit_is_kept_where_workers_cannot_see_the_folder(cli, data, tmp_path):
    distributed = pytest.importorskip("distributed")

    def hide_drafts():
        """As on a machine that has the data and not the folder."""
        exists = Path.exists
        Path.exists = lambda path: ".partial" not in str(path) and exists(path)

    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        client.run(hide_drafts)
        out = cli(f"{FIT} --backend {cluster.scheduler_address}").out
    assert "cannot see --out" in out
    error = np.linalg.norm(data - np.load("out/codes.npy") @ np.load("out/components.npy"))
    assert error == pytest.approx(record()["reconstruction_err"], rel=1e-3)


@pytest.mark.slow
def test_the_demo_draws_a_picture_in_a_new_folder(cli):
    Path("spring-dist-demo").mkdir()
    cli("demo --rank 4 --tol 0.1 --n-workers 1")
    assert record("spring-dist-demo-2")["settings"]["backend"] == "processes"
    with Image.open("spring-dist-demo-2/demo.png") as picture:
        parts, curve = np.split(np.asarray(picture), [picture.height], axis=1)
    assert parts.std() > 20
    assert (curve[..., 2].astype(int) - curve[..., 0] > 50).any()


def test_benchmark_times_each_number_of_threads(cli, data):
    lines = cli("benchmark a.npy --rank 4 --n-workers 3").out
    assert [line.split()[1] for line in lines.splitlines() if "speed-up" in line] == ["1", "2", "3"]


@pytest.mark.slow
def test_one_command_takes_raw_files_to_labelled_results(cli, data_file):
    files = data_file("cell_lines") / "*.count.csv.gz"
    steps = "normalize,log1p,variable:2000,scale"
    cli(f"nmf '{files}' --transpose --preprocess {steps} --rank 6 --out out")
    codes = pytest.importorskip("pandas").read_csv("out/codes.csv")
    assert codes["file"].value_counts().to_dict() == {"sc_celseq2": 274, "sc_dropseq": 225}
    assert np.load("out/components.npy").any(axis=0).sum() == 2000
    cli(f"transform out '{files}' --transpose --out again")
    np.testing.assert_allclose(np.load("again/codes.npy"), np.load("out/codes.npy"), atol=1e-4)

"""What every model gives beside its arrays: labels, names, a score, a report and a figure."""

import io
import pickle
import re
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from bs4 import BeautifulSoup
from numpy.testing import assert_allclose, assert_array_equal

from spring_dist import NMF, ConsensusNMF, RobustPCA, SparsePCA, load_model, open_matrix

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

MODELS = {
    "nmf": lambda: NMF(2, random_state=0),
    "spca": lambda: SparsePCA(2, random_state=0),
    "rpca": lambda: RobustPCA(2, random_state=0),
    "consensus": lambda: ConsensusNMF(2, n_init=2, random_state=0),
}
GENES = ["common", "<b>$a_$", "a2", "b1", "b2"]


@pytest.fixture
def samples():
    """Two samples with the same barcodes, each with a program of its own and a gene of its own."""
    anndata, pd = pytest.importorskip("anndata"), pytest.importorskip("pandas")
    rng, parts = np.random.default_rng(0), {}
    for name, program in (("left", [9, 4, 2, 0, 0]), ("right", [9, 0, 0, 4, 2])):
        frame = pd.DataFrame(rng.uniform(1, 2, (10, 1)) * program, list("ABCDEFGHIJ"), GENES)
        frame[name] = 1.0
        obs = pd.DataFrame({"side": name[0], "half": list("uv") * 5}, frame.index)
        parts[name] = anndata.AnnData(frame if name == "left" else frame.iloc[:, ::-1], obs)
    return parts


def report_of(model, path, *arguments, **keywords):
    model.report(path / "report.html", *arguments, **keywords)
    return BeautifulSoup((path / "report.html").read_text("utf-8"), "html.parser")


def shares_in(page):
    return {
        line.th.text: [cell.text for cell in line.select("td")]
        for line in page.select(".use tr")[1:]
    }


@pytest.mark.parametrize("kind", MODELS)
def test_codes_keep_their_names_and_files(samples, kind):
    model, key = MODELS[kind](), kind.replace("consensus", "nmf")
    codes = model.set_output(transform="pandas").fit_transform(samples)
    assert codes.index.names == ["file", "sample"]
    assert codes.index[12] == ("right", "C")
    model.annotate(samples)
    for name, adata in samples.items():
        assert_allclose(adata.obsm[f"X_{key}"], codes.loc[name], atol=1e-3)
        weights = dict(zip(adata.var_names, adata.varm[key], strict=True))
        assert_array_equal([weights[gene] for gene in GENES], model.components_.T)
        assert not weights[name].any()
    shared = samples["right"][:, GENES].copy()
    assert list(model.transform(shared).index) == list("ABCDEFGHIJ")
    model.annotate(shared, "mine")
    assert_allclose(shared.obsm["X_mine"], codes.loc["right"], atol=1e-3)


def test_top_features_are_the_reports_and_not_the_heaviest(samples, tmp_path):
    model = MODELS["nmf"]().fit(samples)
    top = model.top_features(2)
    assert sorted(top.tolist()) == [GENES[1:3], GENES[3:]]
    cards = report_of(model, tmp_path).select(".card")
    assert [[item.text for item in card.select("li")[:2]] for card in cards] == top.tolist()


def test_top_features_without_names_or_with_too_few():
    model = SparsePCA()
    model.components_ = np.array([[0, 1.0, -2], [3, 0, 0]])
    assert model.top_features(9).tolist() == [["x2", "x1", ""], ["x0", "", ""]]
    with pytest.raises(ValueError, match="n must be a whole number"):
        model.top_features(0)


def test_the_report_shows_the_use_by_file_and_by_obs(samples, tmp_path):
    model = MODELS["nmf"]().set_params(n_shards=3).fit(samples)
    page = report_of(pickle.loads(pickle.dumps(model)), tmp_path)
    by_file = shares_in(page)
    assert sorted(by_file.values()) == [["10", "0%", "100%"], ["10", "100%", "0%"]]
    assert "leaves out 2" in page.select_one(".warning").text
    assert shares_in(report_of(model, tmp_path, samples, group_by="side"))["l"] == by_file["left"]
    halves = shares_in(report_of(model, tmp_path, samples, group_by="half"))
    assert halves == {half: ["10", "50%", "50%"] for half in "uv"}
    with pytest.raises(ValueError, match="needs the data"):
        model.report(tmp_path / "other.html", group_by="half")
    assert not shares_in(report_of(model.fit(samples["left"]), tmp_path))


@pytest.mark.parametrize("kind", MODELS)
def test_each_model_reports_the_same_use_from_its_fit_and_after_loading(samples, tmp_path, kind):
    (model := MODELS[kind]().fit(samples)).save(tmp_path / "model.npz")
    loaded = load_model(tmp_path / "model.npz")
    assert shares_in(report_of(model, tmp_path)) == shares_in(report_of(loaded, tmp_path, samples))
    page = report_of(loaded, tmp_path)
    assert len(page.select(".card")) == 2 and "Convergence" in page.text and not page.b


def test_pictures_and_maps(planted, tmp_path):
    cube = open_matrix(planted(48, 30).reshape(6, 8, 30), features=2)
    model = NMF(3, random_state=0).fit(cube)
    page = report_of(model, tmp_path, cube)
    assert len(page.select(".card img")) == len(page.select(".profile")) == 3
    assert len(report_of(model, tmp_path, image_shape=(5, 6)).select("figure img")) == 3
    with pytest.raises(ValueError, match="picture of the 30 columns"):
        model.report(tmp_path / "other.html", image_shape=(5, 5))


def test_the_figure_shows_what_the_report_does(samples, planted):
    pytest.importorskip("matplotlib").use("agg")
    model = MODELS["nmf"]().fit(samples)
    figure = model.plot(n=2)
    figure.savefig(io.BytesIO())  # A dollar sign in a name would stop it.
    labels = [[label.get_text() for label in axes.get_yticklabels()] for axes in figure.axes]
    assert labels[:3] == [*model.top_features(2).tolist(), ["left", "right"]]
    cube = open_matrix(planted(48, 30).reshape(6, 8, 30), features=2)
    first, second = model.fit(cube).plot(cube).axes[:2]
    assert first.images[0].get_array().shape[:2] == (6, 8)
    assert_array_equal(second.lines[0].get_ydata(), model.components_[0])
    sys.modules["matplotlib.pyplot"].close("all")


@pytest.mark.parametrize(
    "make",
    [
        NMF,
        lambda rank: NMF(rank, beta_loss="kullback-leibler"),
        lambda rank: SparsePCA(rank, alpha=0.01),
        lambda rank: RobustPCA(rank, alpha=0.1),
    ],
    ids=["nmf", "counts", "spca", "rpca"],
)
def test_the_score_peaks_at_the_true_rank(planted, make):
    counts = np.random.default_rng(0).poisson(30 * planted(300, 30, 3, noise=0)).astype(float)
    models = [make(r).set_params(random_state=0, max_iter=30).fit(counts[:200]) for r in (1, 3, 12)]
    assert np.argmax([model.score(counts[200:]) for model in models]) == 1


def test_the_score_is_the_error_of_codes_that_did_not_see_the_entry(planted):
    data = planted(40, 5, 2)  # Each column is a fold.
    model, errors = NMF(2, random_state=0, shrinkage=0).fit(data), []
    for column in range(5):
        others = np.delete(model.components_, column, 1).T
        codes = [scipy.optimize.nnls(others, np.delete(row, column))[0] for row in data]
        errors.append(data[:, column] - codes @ model.components_[:, column])
    for rows in (data, scipy.sparse.csr_array(data), [data[:9], data[9:]]):
        assert_allclose(model.score(rows), -np.square(errors).mean() / 2, rtol=1e-5)
    assert_allclose(model.score(np.r_[data, np.full((3, 5), np.nan)]), model.score(data), rtol=1e-5)


def test_verbose_gives_lines_in_a_log_and_a_bar_in_a_terminal(planted, capsys, monkeypatch):
    model = NMF(3, verbose=1, random_state=0).fit(planted())
    assert len(capsys.readouterr().out.splitlines()) == len(model.history_)
    screen = type("Screen", (io.StringIO,), {"isatty": lambda _: True})()
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stdout", screen)
    model.set_params(n_init=2, n_shards=1).fit(planted())
    assert re.search(r"rank 3  start 2 of 2  [a-z]+  epoch +\d+  objective", screen.getvalue())
    assert screen.getvalue().count("\n") == 1


def test_a_notebook_gets_one_output_that_names_each_phase(planted, monkeypatch):
    shown = []

    def display(bundle, **_):
        return SimpleNamespace(update=lambda bundle, **_: shown.append(bundle))

    shell, module = SimpleNamespace(kernel=None), SimpleNamespace(display=display)
    monkeypatch.setitem(
        sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell, display=module)
    )
    monkeypatch.setattr("spring_dist._solver.progress_bar._SECONDS_BETWEEN_UPDATES", 0)
    model = ConsensusNMF([2, 3], n_init=2, n_shards=1, verbose=1, random_state=0).fit(planted())
    texts = "\n".join(bundle["text/plain"] for bundle in shown)
    assert f"rank 3  start 2 of 2  {model.phases_[0].name}" in texts
    assert "rank 2  start 1 of 2" in texts
    assert '<progress max="4" value="4">' in shown[-1]["text/html"]

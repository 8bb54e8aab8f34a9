"""The manual's code runs, and the docstrings are complete. scripts/docs.sh checks the links."""

import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from manual import GUIDES, ROOT, examples, run_python
from PIL import Image

import spring_dist

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_python(page)


@pytest.fixture
def follow(tmp_path, monkeypatch):
    """Runs a guide's Python and its commands in an empty folder, and checks its picture."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)

    def run(name, data=None):
        if data is not None:
            Path("data").symlink_to(data.parent)
        names = run_python(page := GUIDES / f"{name}.md")
        for commands in examples(page, "sh"):
            if commands.startswith("spring-dist"):  # The others are benchmarks.
                subprocess.run(["bash", "-ec", commands], check=True)
        with Image.open(f"{name}.png") as picture:
            assert np.asarray(picture.convert("L")).std() > 10
        return names

    return run


def test_the_guide_to_cells(follow, data_file):
    found = follow("cells", data_file("cell_lines"))
    celseq, dropseq = (found["table"].xs(name, level="file") for name in found["files"])
    assert np.abs(celseq - dropseq).max(axis=None) < 0.1
    assert celseq.idxmax(axis=1).nunique() == 3
    np.testing.assert_allclose(np.load("programs/codes.npy"), found["codes"], atol=1e-6)


def test_the_guide_to_topics(follow, data_file):
    found = follow("topics", data_file("bbc"))
    table = found["pandas"].crosstab(found["section"], found["topic"])
    assert table.idxmax(axis=1).nunique() == 5 and table.max(axis=1).sum() > 0.85 * 2225
    assert found["selection"].rank == 5
    assert "oscar" in Path("topics/report.html").read_text()


def test_the_guide_to_unmixing(follow, data_file):
    found = follow("unmixing", data_file("jasper_ridge.npz"))
    assert found["angles"][found["rows"], found["order"]].mean() <= 0.12
    np.testing.assert_allclose(found["abundances"].sum(axis=1), 1, 1e-5)


@pytest.mark.slow
def test_the_guide_to_a_model_of_your_own(follow):
    found = follow("own-model")
    plain, smooth = (found["differences"] @ found[name]["down"] for name in ("plain", "smooth"))
    assert np.linalg.norm(smooth) < 0.5 * np.linalg.norm(plain)
    assert found["plain"].objective < 0.02 * np.square(found["patches"]).sum()


@pytest.mark.ray
@pytest.mark.lengthy
def test_the_guide_to_clusters(follow, ray_cluster):
    found = follow("cluster")
    error = np.linalg.norm(np.load("patches.npy") - found["codes"] @ found["model"].components_)
    assert found["on_ray"].reconstruction_err_ == pytest.approx(error, rel=0.02)


def described(target):
    """The names that its docstring lists, and those of the public classes that it extends."""
    owners = target.__mro__ if inspect.isclass(target) else [target]
    text = "\n".join(inspect.getdoc(own) for own in owners if own.__name__ in spring_dist.__all__)
    return set(re.findall(r"\w+", " ".join(re.findall(r"^([\w, *]+?)(?: :.*)?$", text, re.M))))


@pytest.mark.parametrize("name", sorted({*spring_dist.__all__} - {"prox", "Status"}))
def test_the_docstring_lists_each_parameter_and_is_in_the_reference(name):
    target = getattr(spring_dist, name)
    parameters = inspect.signature(target).parameters.values()
    named = {own.name for own in parameters if own.kind != own.VAR_KEYWORD and own.name[0] != "_"}
    assert named <= described(target)
    assert re.search(rf":: {name}\b", (ROOT / "docs" / "reference.md").read_text())


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("name", ["NMF", "ConsensusNMF", "SparsePCA", "RobustPCA"])
def test_the_docstring_lists_each_fitted_attribute(name, planted):
    model = getattr(spring_dist, name)(2, n_init=2, max_iter=2, preprocess="scale")
    model.fit(planted(60, 8), **{"batch": np.arange(60) % 2} if "NMF" in name else {})
    assert {own for own in vars(model) if own[-1] == "_"} <= described(type(model))

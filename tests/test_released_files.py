"""Files in each released format must open for good. Never rewrite `released/`: add to it."""

import json
import pickle
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import spring_dist
from spring_dist import NMF, Block, load_model, minimize

RELEASED = Path(__file__).parent / "released"
# Whole numbers by a formula, since random streams may change with NumPy.
DATA = np.fromfunction(lambda i, j: (i % 5) * (j % 3) + (i % 7) * (j % 4) + i * j % 2, (60, 8))

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def factorization(**settings):
    model = NMF(2, batch_size=20, n_shards=2, tol=0, random_state=0, **settings)
    return model.fit(DATA).history_


def own_problem(**settings):
    def loss(blocks, rows):
        return np.square(rows - blocks["centre"]).sum() / 2

    blocks = {"centre": Block(np.zeros(8), lambda b, rows: (b["centre"] - rows).sum(axis=0))}
    settings |= {"method": "saga", "batch_size": 20, "n_shards": 2, "tol": 0, "random_state": 0}
    return minimize(loss, blocks, DATA, **settings).history


@pytest.mark.parametrize("name", ["NMF", "SparsePCA", "RobustPCA"])
def test_a_model_of_version_1_opens_whole(name):
    model = load_model(RELEASED / "model-1" / f"{name}.npz")
    assert type(model).__name__ == name and model.random_state == 7
    with np.load(RELEASED / "model-1" / f"{name}-expected.npz") as expected:
        np.testing.assert_allclose(model.transform(DATA), expected["codes"], atol=1e-3)
        for attribute in set(expected) - {"codes"}:
            np.testing.assert_array_equal(getattr(model, attribute), expected[attribute])
    assert model.history_[-1].epoch == model.n_iter_


@pytest.mark.parametrize("fit", [factorization, own_problem])
def test_a_checkpoint_of_version_1_resumes(fit, tmp_path):
    folder = shutil.copytree(RELEASED / "checkpoint-1" / fit.__name__, tmp_path / "saved")
    seen = []
    history = fit(checkpoint=folder, max_iter=8, callback=seen.append)
    assert seen[0].epoch == 5 and history[4:] == seen
    assert history[-1].objective <= history[3].objective


@pytest.mark.parametrize("name", ["NMF", "SparsePCA", "RobustPCA"])
def test_a_released_pickle_opens_whole_and_is_written_again_with_public_names(name):
    model = pickle.loads((RELEASED / "pickles-1" / f"{name}.pickle").read_bytes())
    assert type(model) is getattr(spring_dist, name) and model.get_params()["random_state"] == 7
    with np.load(RELEASED / "pickles-1" / f"{name}-expected.npz") as expected:
        np.testing.assert_allclose(model.transform(DATA), expected["codes"], atol=1e-3)
        np.testing.assert_array_equal(model.components_, expected["components_"])
        assert model.objective_ == expected["objective_"]
    assert model.history_[-1].epoch == model.n_iter_ and model.status_.message
    assert not re.search(rb"spring_dist\._", pickle.dumps(model.fit(DATA)))


@pytest.mark.slow
def test_released_pickles_of_results_open_in_a_new_process():
    script = "import pickle, sys; pickle.dump(pickle.load(sys.stdin.buffer), sys.stdout.buffer)"
    old = (RELEASED / "pickles-1" / "results.pickle").read_bytes()
    new = subprocess.check_output([sys.executable, "-c", script], input=old)
    assert not re.search(rb"spring_dist\._", new)
    result, deblurred, selection, block = pickle.loads(new)
    np.testing.assert_allclose(result["c"], DATA.mean(axis=0), rtol=0.1)
    assert deblurred.image.shape == (16, 16) and repr(deblurred)
    assert (selection.rank, selection.ranks, block.prox.weight) == (2, [1, 2], 1)


def test_a_result_folder_of_version_1_is_read_and_guarded(tmp_path, capsys, monkeypatch):
    from spring_dist._cli import main

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["spring-dist", *map(str, arguments)])
        with pytest.raises(SystemExit) as ending:
            main()
        return ending.value.code

    old, data = shutil.copytree(RELEASED / "result-1", tmp_path / "old"), tmp_path / "data.npy"
    np.save(data, DATA)
    assert not run("transform", old, data, "--out", tmp_path / "new")
    codes = np.load(tmp_path / "new" / "codes.npy")
    np.testing.assert_allclose(codes, np.load(old / "codes.npy"), atol=1e-3)
    before = json.loads((old / "result.json").read_text())
    assert run("nmf", data, "--rank", 2, "--out", old)
    assert "already holds results" in capsys.readouterr().err
    assert not run("nmf", data, "--rank", 2, "--out", old, "--overwrite")
    assert set(json.loads((old / "result.json").read_text())) >= set(before)

"""Files in each released format must open for good. Never rewrite `released/`: add to it."""

import json
import pickle
import re
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from scipy import ndimage

import spring_dist
from spring_dist import NMF, Block, ConsensusNMF, deblur, load_model, minimize
from spring_dist._deblur import refinement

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


def tall(**settings):
    """Version 2 was stopped while its sample was still growing."""
    return (
        NMF(2, n_shards=2, tol=0, random_state=0, **settings).fit(np.tile(DATA, (20, 1))).history_
    )


def counts(**settings):
    keywords = {"beta_loss": 1, "method": "saga", "batch_size": 20, "tol": 0, "random_state": 0}
    return NMF(2, n_shards=2, **keywords | settings).fit(DATA).history_


def consensus(**settings):
    return ConsensusNMF(2, n_init=3, random_state=0, **settings).fit(DATA)


def photograph():
    rows, columns = np.indices((48, 52))
    scene = sum(
        (np.hypot(rows - 7 * k % 48, columns - 11 * k % 52) < 4 + k % 5) * (-1) ** k
        for k in range(16)
    )
    return (ndimage.convolve(0.5 + scene / 7, np.eye(5) / 5) * 255).round().astype(np.uint8)


STORED = [(1, name) for name in ("NMF", "SparsePCA", "RobustPCA")]
STORED += [(2, name) for name in ("NMF", "SparsePCA", "RobustPCA", "ConsensusNMF", "MiniBatchNMF")]


@pytest.mark.parametrize(("version", "name"), STORED)
def test_a_released_model_opens_whole(version, name):
    model = load_model(RELEASED / f"model-{version}" / f"{name}.npz")
    assert type(model).__name__ == name and model.random_state == 7
    with np.load(RELEASED / f"model-{version}" / f"{name}-expected.npz") as expected:
        np.testing.assert_allclose(model.transform(DATA), expected["codes"], atol=1e-3)
        for attribute in set(expected) - {"codes"}:
            np.testing.assert_array_equal(getattr(model, attribute), expected[attribute])
    assert model.history_[-1].epoch == model.n_iter_


@pytest.mark.parametrize(
    ("version", "fit"),
    [
        (1, factorization),
        (1, own_problem),
        *((2, f) for f in (factorization, own_problem, tall, counts)),
    ],
)
def test_a_released_checkpoint_resumes(version, fit, tmp_path):
    folder = shutil.copytree(RELEASED / f"checkpoint-{version}" / fit.__name__, tmp_path / "saved")
    saved, seen = json.loads((folder / "checkpoint.json").read_text())["state"]["history"], []
    history = fit(checkpoint=folder, max_iter=8, callback=seen.append)
    assert seen[0].epoch == 5 and history[4:] == seen
    assert [vars(progress) for progress in history[:4]] == saved
    assert history[-1].objective <= history[3].objective


def test_the_finished_starts_of_version_2_are_not_fitted_again(tmp_path):
    folder, seen = shutil.copytree(RELEASED / "checkpoint-2" / "consensus", tmp_path / "saved"), []
    resumed = consensus(checkpoint=folder, callback=seen.append)
    assert not seen
    assert resumed.objective_ == pytest.approx(consensus().objective_, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("version", "name"), [(1, "deblurring"), (2, "blind-deblurring")])
def test_a_blind_deblurring_checkpoint_goes_on_from_its_kernel(version, name, tmp_path):
    folder = shutil.copytree(RELEASED / f"checkpoint-{version}" / name, tmp_path / "saved")
    with mock.patch.object(refinement, "refined", wraps=refinement.refined) as refined:
        result = deblur(photograph(), 7, checkpoint=folder)
    first = refined.call_args_list[0].args[1]
    saved = np.load(RELEASED / f"checkpoint-{version}" / f"{name}-kernel.npy")
    np.testing.assert_allclose(np.sort(first, None), np.sort(saved, None), atol=1e-3)
    assert max(np.trace(result.kernel, offset) for offset in range(-2, 3)) > 0.7
    with pytest.raises(ValueError, match="another fit: image"):
        deblur(photograph()[::-1], 7, checkpoint=shutil.copytree(folder, tmp_path / "other"))


@pytest.mark.slow
def test_a_deblurring_checkpoint_of_version_2_resumes(tmp_path):
    folder, seen = shutil.copytree(RELEASED / "checkpoint-2" / "deblurring", tmp_path / "saved"), []
    result = deblur(photograph(), kernel=np.eye(5), checkpoint=folder, callback=seen.append)
    assert seen[0].epoch == 5 and result.status == "converged"


@pytest.mark.parametrize(("version", "name"), STORED)
def test_a_released_pickle_opens_whole_and_is_written_again_with_public_names(version, name):
    model = pickle.loads((RELEASED / f"pickles-{version}" / f"{name}.pickle").read_bytes())
    assert type(model) is getattr(spring_dist, name) and model.get_params()["random_state"] == 7
    with np.load(RELEASED / f"pickles-{version}" / f"{name}-expected.npz") as expected:
        np.testing.assert_allclose(model.transform(DATA), expected["codes"], atol=1e-3)
        np.testing.assert_array_equal(model.components_, expected["components_"])
        assert model.objective_ == expected["objective_"]
    assert model.history_[-1].epoch == model.n_iter_ and model.status_.message
    assert not re.search(rb"spring_dist\._", pickle.dumps(model.fit(DATA)))


@pytest.mark.slow
@pytest.mark.parametrize("version", [1, 2])
def test_released_pickles_of_results_open_in_a_new_process(version):
    script = "import pickle, sys; pickle.dump(pickle.load(sys.stdin.buffer), sys.stdout.buffer)"
    old = (RELEASED / f"pickles-{version}" / "results.pickle").read_bytes()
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

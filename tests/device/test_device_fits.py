"""Fits on a device are those of the CPU, to rounding."""

import json
import pickle

import numpy as np
import pytest
import scipy.sparse
from typer.testing import CliRunner

import spring_dist as sd
from spring_dist import prox

pytestmark = [
    pytest.mark.lengthy,
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning"),
]

KL = {"beta_loss": "kullback-leibler"}
LOSSES = pytest.mark.parametrize("loss", [{}, KL], ids=["squares", "kl"])
LAYOUTS = pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
PENALTIES = {"alpha_W": 2e-3, "alpha_H": 1e-4, "l1_ratio": 0.5}


def counts(n_rows=300, n_columns=60, rank=4, dtype=np.float32):
    rng = np.random.default_rng(0)
    rates = rng.gamma(0.5, 2, (n_rows, rank)) @ rng.gamma(0.3, 2, (rank, n_columns))
    rates[7], rates[:, 5] = 0, 0
    return rng.poisson(rates).astype(dtype)


def fitted(A, rank=4, weights=None, **keywords):
    model = sd.NMF(rank, **{"random_state": 0, "n_workers": 1} | keywords)
    return model, model.fit_transform(A, sample_weight=weights)


def assert_alike(ours, theirs, tolerance=1e-3):
    assert ours[0].objective_ == pytest.approx(theirs[0].objective_, rel=tolerance)
    products = [codes @ model.components_ for model, codes in (ours, theirs)]
    assert np.linalg.norm(products[0] - products[1]) < 30 * tolerance * np.linalg.norm(products[1])
    assert (ours[1].dtype, type(ours[1])) == (theirs[1].dtype, np.ndarray)


@LOSSES
@LAYOUTS
@pytest.mark.parametrize("penalties", [{}, PENALTIES], ids=["free", "penalised"])
def test_a_fit_ends_where_the_cpus_does(device, loss, layout, penalties):
    A, keywords = layout(counts()), loss | penalties | {"tol": 1e-5}
    assert_alike(fitted(A, device=device, **keywords), fitted(A, **keywords))


@pytest.mark.parametrize("method", ["auto", "saga", "sarah", "svrg"])
def test_the_phases_and_estimators_are_the_cpus(device, method):
    A, keywords = counts(12_000, dtype=np.float64), {"method": method, "max_iter": 4}
    weights = np.arange(len(A)) % 3
    ours, theirs = (fitted(A, 4, weights, device=where, **keywords) for where in (device, "cpu"))
    assert [(p.name, p.rounds) for p in ours[0].phases_] == [
        (p.name, p.rounds) for p in theirs[0].phases_
    ]
    assert_alike(ours, theirs, 1e-6)


@LAYOUTS
def test_multiplicative_updates_are_the_cpus(device, layout):
    """Above rank 32 they take the place of Newton's method."""
    A, keywords = layout(counts(dtype=np.float64)), KL | PENALTIES | {"max_iter": 6}
    assert_alike(fitted(A, 33, device=device, **keywords), fitted(A, 33, **keywords), 1e-6)


@LOSSES
@LAYOUTS
def test_transform_is_exact_for_nearly_parallel_components(device, loss, layout):
    rng = np.random.default_rng(1)
    model = sd.NMF(6, **loss)
    model.components_ = rng.random(60) + 0.02 * rng.random((6, 60))
    A = layout(rng.poisson(300 * rng.random((50, 6)) @ model.components_).astype(float))
    expected = model.transform(A)
    np.testing.assert_allclose(model.transform(A, device=device), expected, atol=1e-3)
    assert model.device == "cpu"


def test_data_that_is_fitted_almost_exactly_goes_on_in_float64(device, planted):
    A = planted(noise=0, dtype=np.float32)
    model, codes = fitted(A, device=device, tol=1e-6, max_iter=500)
    assert np.linalg.norm(A - codes @ model.components_) < 1e-4 * np.linalg.norm(A)


@LOSSES
@LAYOUTS
def test_rows_on_disk_give_the_same_fit(device, loss, layout, tmp_path):
    A, path = layout(counts(2000)), tmp_path / "counts.npz"
    (scipy.sparse.save_npz if scipy.sparse.issparse(A) else np.savez)(path, A)
    keywords = loss | {"device": device, "max_iter": 3}
    assert_alike(fitted(path, worker_memory="800kB", **keywords), fitted(A, **keywords), 1e-4)


@LOSSES
@LAYOUTS
def test_rows_that_exceed_the_gpus_memory_are_streamed(torch, gpu, loss, layout):
    A, keywords = layout(np.tile(counts(4000, 1000), (40, 1))), loss | {"max_iter": 2}
    expected, room = fitted(A, device=gpu, **keywords), 300e6
    assert (A.nbytes if layout is np.asarray else 2 * A.data.nbytes) > 2 * room
    torch.cuda.empty_cache()
    torch.cuda.set_per_process_memory_fraction(room / torch.cuda.mem_get_info()[1])
    try:
        assert_alike(fitted(A, device=gpu, **keywords), expected, 1e-4)
    finally:
        torch.cuda.set_per_process_memory_fraction(1.0)


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("kind", ["to_dense", "to_sparse_csr", "to_sparse_coo", "half"])
def test_a_tensor_is_data_for_any_device(torch, device, kind, tmp_path):
    A = counts()
    tensor = getattr(torch.tensor(A, device=device), kind)()
    expected = fitted(scipy.sparse.csr_array(A) if "sparse" in kind else A)
    assert_alike(fitted(tensor, device=device, checkpoint=tmp_path), expected)
    assert_alike(fitted(tensor, n_shards=3), expected)


def test_a_tensor_on_the_gpu_is_not_copied(torch, gpu):
    tensor = torch.tensor(counts(4000, 1000), device=gpu).repeat(600, 1)
    torch.cuda.reset_peak_memory_stats()
    sd.NMF(4, device=gpu).fit(tensor)
    assert torch.cuda.max_memory_allocated() < 1.5 * tensor.nbytes


@pytest.mark.filterwarnings("ignore:Sparse")
def test_a_damaged_sparse_tensor_is_refused(torch, device):
    tensor = torch.sparse_csr_tensor([0, 1, 2], [0, 9], [1.0, 1.0], (2, 3), device=device)
    with pytest.raises(ValueError, match="sparse tensor is damaged"):
        sd.NMF(1, device=device).fit(tensor)


@pytest.mark.parametrize("after", ["device", "cpu"])
def test_a_checkpoint_resumes_on_either(device, after, tmp_path):
    A, keywords = counts(dtype=np.float64), {"method": "saga", "batch_size": 0.2, "tol": 0}
    fitted(A, device=device, max_iter=3, checkpoint=tmp_path, **keywords)
    where = device if after == "device" else after
    resumed = fitted(A, device=where, max_iter=6, checkpoint=tmp_path, **keywords)
    assert_alike(resumed, fitted(A, device=device, max_iter=6, **keywords), 1e-8)


@pytest.mark.parametrize("resample", [None, "rows", "counts"])
def test_a_consensus_finds_the_cpus_components(device, resample):
    A, keywords = scipy.sparse.csr_array(counts()), {"n_init": 4, "n_genes": 40, "n_shards": 1}
    ours, theirs = (
        sd.ConsensusNMF(4, device=where, resample=resample, random_state=0, **keywords).fit(A)
        for where in (device, "cpu")
    )
    np.testing.assert_allclose(ours.components_, theirs.components_, atol=2e-3)


def test_workers_in_other_processes_hold_the_device(device, fresh_backend):
    ours = fitted(A := counts(), device=device, backend=fresh_backend, n_workers=2)
    assert_alike(ours, fitted(A))
    if device == "cuda":
        import torch

        assert len(ours[0]._workers) == min(2, torch.cuda.device_count())


def test_a_saved_model_needs_no_device(device, tmp_path):
    model, codes = fitted(A := counts(), device=device)
    model.save(tmp_path / "model.npz")
    loaded = sd.load_model(tmp_path / "model.npz")
    assert (loaded.device, pickle.loads(pickle.dumps(model)).device) == ("cpu", device)
    np.testing.assert_allclose(loaded.transform(A), codes, atol=1e-3 * codes.max())


def test_the_commands_take_a_device(device, tmp_path):
    from spring_dist._cli import app

    np.save(data := tmp_path / "data.npy", counts())
    for words in (["nmf", data, "--rank", 4], ["transform", tmp_path / "nmf", data]):
        out = tmp_path / words[0]
        result = CliRunner().invoke(app, [*map(str, words), "--device", device, "--out", str(out)])
        assert result.exit_code == 0, result.output
        assert json.loads((out / "result.json").read_text())["settings"]["device"] == device


@pytest.mark.parametrize(
    "keywords",
    [
        {"beta_loss": "itakura-saito"},
        {"max_nonzeros": 3},
        {"code_prox": prox.Simplex()},
        {"component_prox": prox.TopS(2)},
        {"absent": "missing"},
        {"shrinkage": 1.0},
        {"step": "lipschitz"},
    ],
    ids=lambda keywords: next(iter(keywords)),
)
def test_the_rest_is_refused_by_name_before_the_data_is_read(keywords):
    with pytest.raises(ValueError, match=f"device='cuda' cannot take {next(iter(keywords))}="):
        sd.NMF(2, device="cuda", **keywords).fit("no such file.npy")


def test_so_are_weights_rank_selection_and_unknown_devices():
    with pytest.raises(ValueError, match="cannot take weights"):
        sd.NMF(2, device="cuda").fit("no such file.npy", weights=np.ones((2, 2)))
    with pytest.raises(ValueError, match="cannot hide entries"):
        sd.select_rank("no such file.npy", [2], device="cuda")
    with pytest.raises(ValueError, match="device must be 'cpu', 'cuda'"):
        sd.NMF(2, device="gpu").fit("no such file.npy")


@LAYOUTS
@pytest.mark.parametrize(
    ("value", "words"), [(np.nan, "on device.*NaN"), (-1, "Negative"), (np.inf, "infinity")]
)
def test_bad_entries_are_found_on_the_device(device, layout, value, words):
    A = counts()
    A[11, 13] = value
    with pytest.raises(ValueError, match=f"{words}.* at row 11, column 13"):
        sd.NMF(2, device=device).fit(layout(A))


def test_a_gpu_that_is_not_there_is_named(torch):
    with pytest.raises(RuntimeError, match="'cuda:99'"):
        sd.NMF(2, device="cuda:99").fit(counts())

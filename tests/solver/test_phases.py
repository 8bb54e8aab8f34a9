"""What a fit says that it ran, and the promises of the loop."""

import itertools
import json
import shlex
import time
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

from spring_dist import NMF, RobustPCA, SparsePCA, load_model
from spring_dist._cli import main
from spring_dist._solver import fast, loop

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

NAMES = {"Estimator": "ipalm", "SgdWithoutReplacement": "sgd"}


@pytest.fixture(scope="module")
def tall(planted):
    return planted(30_000, 120, 6)


@pytest.fixture
def rounds(monkeypatch):
    """The name and the rows of each round, as seen from below the reports."""
    seen, advance, solve_codes = [], loop.BlockUpdate.advance, fast.exact_ending

    def advancing(update, shards, *rest):
        move, kind = advance(update, shards, *rest), type(update.estimator).__name__
        is_sketch = type(shards).__name__ == "LocalShard"
        seen.append(("sketch" if is_sketch else NAMES.get(kind, kind.lower()), move.rows))
        return move

    def solving(shards, *rest):
        seen.append(("codes", shards.bounds[-1]))
        return solve_codes(shards, *rest)

    monkeypatch.setattr(loop.BlockUpdate, "advance", advancing)
    for module in "_solver.fast", "_fitting.factorize":
        monkeypatch.setattr(f"spring_dist.{module}.exact_ending", solving)
    return seen


def totals(parts):
    """For each run of one name, that name and the sums of the numbers that follow it."""
    runs = itertools.groupby(parts, lambda part: part[0])
    return [(name, *np.sum([part[1:] for part in run], axis=0).tolist()) for name, run in runs]


@pytest.mark.parametrize(
    ("n_rows", "keywords", "expected"),
    [
        (30_000, {}, {"sketch", "sgd"}),
        (30_000, {"method": "saga"}, {"sketch", "sgd", "saga"}),
        (30_000, {"method": "sarah", "tol": 1e-6, "max_iter": 9}, {"sketch", "sgd", "sarah"}),
        (30_000, {"method": "svrg", "warm_up": False, "init": "random"}, {"svrg"}),
        (30_000, {"method": "ipalm"}, {"sketch", "ipalm"}),
        (200, {"init": "nndsvda"}, {"ipalm"}),
    ],
)
def test_the_reported_phases_are_those_that_ran(tall, rounds, n_rows, keywords, expected):
    phases = NMF(6, random_state=0, **keywords).fit(tall[:n_rows]).phases_
    names = ["codes" if p.name in ("full pass", "exact codes") else p.name for p in phases]
    reported = [(name, p.rounds, p.rows) for name, p in zip(names, phases, strict=True)]
    assert totals(reported) == totals([(name, 1, rows) for name, rows in rounds])
    assert expected <= set(names) and names[-1] == "codes"
    assert all(p.seconds > 0 and len(p.times) == len(p.objectives) for p in phases)


@pytest.mark.parametrize("method", ["saga", "sarah", "svrg"])
def test_the_method_changes_neither_the_start_nor_the_warm_up(tall, method):
    default, named = (NMF(6, method=m, random_state=0).fit(tall).phases_ for m in ("auto", method))
    assert [phase.name for phase in named[:3]] == ["sketch", "sgd", method]
    for ours, theirs in zip(named[:2], default, strict=False):
        assert (ours.rounds, ours.objectives) == (theirs.rounds, theirs.objectives)


def test_inertia_changes_neither_the_start_nor_the_batches(tall, rounds):
    NMF(6, random_state=0).fit(tall)
    default = rounds.copy()
    rounds.clear()
    NMF(6, random_state=0, inertia=0.5).fit(tall)
    count = sum(name == "sketch" for name, _ in default) + 10
    assert rounds[:count] == default[:count] and rounds[count - 1][0] == "sgd"


@pytest.mark.parametrize("kind", [NMF, SparsePCA, RobustPCA])
@pytest.mark.parametrize("n_init", [1, 2])
def test_a_model_and_its_file_end_with_one_pass_for_the_codes(planted, tmp_path, kind, n_init):
    model = kind(3, n_init=n_init, max_iter=5, random_state=0).fit(planted())
    assert [phase.name for phase in model.phases_][-2:] == ["ipalm", "exact codes"]
    assert model.phases_[-1].objectives == [model.objective_]
    model.save(tmp_path / "model.npz")
    assert load_model(tmp_path / "model.npz").phases_ == model.phases_


@pytest.mark.slow
def test_the_command_says_what_ran(tall, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", shlex.split("x nmf a.npy --rank 6 --random-state 0 --out out"))
    np.save("a.npy", tall)
    with pytest.raises(SystemExit, match="0"):
        main()
    record, phases = json.loads(Path("out/result.json").read_text()), load_model("out/model.npz")
    ran = [(phase.name, phase.rounds) for phase in phases.phases_]
    assert [(phase["name"], phase["rounds"]) for phase in record["phases"]] == ran
    assert record["method"] == "sgd" and "saga" not in dict(ran)
    for text in "".join(capsys.readouterr()), Path("out/report.html").read_text():
        assert all(name in text for name, _ in ran) and "saga" not in text


@pytest.mark.parametrize("method", ["auto", "saga", "sarah"])
@pytest.mark.parametrize("is_sparse", [False, True], ids=["dense", "sparse"])
def test_rows_that_stream_give_the_same_factors(tall, tmp_path, method, is_sparse):
    A, path = tall[:12_000], tmp_path / ("a.npz" if is_sparse else "a.npy")
    if is_sparse:
        scipy.sparse.save_npz(path, scipy.sparse.csr_array(A * (np.median(A) < A)), False)
    else:
        np.save(path, A)
    fixed = {"method": method, "n_shards": 2, "max_iter": 6, "random_state": 0}
    fixed["batch_size"] = 1000 if is_sparse else "auto"
    held, streamed = (NMF(6, worker_memory=m, **fixed).fit(path) for m in (None, "3MB"))
    assert any(phase.rows < phase.rounds * len(A) for phase in held.phases_[1:])
    np.testing.assert_allclose(
        streamed.components_, held.components_, atol=1e-6 * held.components_.max()
    )


@pytest.fixture
def clock(monkeypatch):
    """Each round takes a hundredth of a second, but those that the test gives another time."""
    now, held_up, numbers, advance = [0.0], {}, itertools.count(), loop.BlockUpdate.advance

    def advancing(*arguments):
        now[0] += held_up.get(next(numbers), 0.01)
        return advance(*arguments)

    monkeypatch.setattr(loop.BlockUpdate, "advance", advancing)
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    return held_up


@pytest.mark.parametrize("late_round", [0, 1, 7, 30])
def test_one_slow_round_does_not_end_a_fit_that_has_time(tall, clock, late_round):
    clock[late_round] = 5.0
    limited, free = (
        NMF(6, init="random", n_shards=1, max_time=seconds, random_state=0).fit(tall)
        for seconds in (60, None)
    )
    assert limited.status_ == "converged"
    np.testing.assert_array_equal(limited.components_, free.components_)


@pytest.mark.parametrize("n_shards", [None, 1], ids=["copies", "shards"])
def test_many_starts_keep_to_the_time_and_say_so(planted, clock, n_shards):
    counts = np.random.default_rng(0).poisson(3 * planted())
    model = NMF(4, beta_loss="kullback-leibler", n_init=30, max_time=2, random_state=0)
    assert model.set_params(n_workers=1, n_shards=n_shards).fit(counts).status_ == "max_time"
    assert 1.5 < time.perf_counter() < 3

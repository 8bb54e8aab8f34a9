"""The check before a fit. scripts/benchmarks/memory.py measures every loss and shape."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import scipy.sparse

from spring_dist import NMF, SparsePCA, open_matrix
from spring_dist._fitting import needs
from spring_dist._fitting.needs import kind_of_fit, memory_needs
from spring_dist._io.source import InMemory

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def wide(n_rows, n_columns, length=20):
    rng = np.random.default_rng(0)
    places = np.repeat(np.arange(n_rows), length), rng.integers(n_columns, size=n_rows * length)
    return scipy.sparse.csr_array((np.ones(n_rows * length, "f"), places), (n_rows, n_columns))


@pytest.fixture
def allow(monkeypatch):
    """Sets the bytes that the process may use."""
    return lambda size: monkeypatch.setattr(needs, "allowed_memory", lambda **_: size)


@pytest.mark.lengthy
@pytest.mark.parametrize(
    ("model", "has_gaps"),
    [
        (NMF(20), False),
        (NMF(20, beta_loss="kullback-leibler"), False),
        (NMF(20, absent="missing", shrinkage=0), True),
        (SparsePCA(20), False),
    ],
    ids=["squares", "counts", "gaps", "sparse PCA"],
)
def test_the_estimate_is_near_the_peak(model, has_gaps):
    source = InMemory(wide(500, 100_000))
    model.set_params(n_workers=1, max_iter=3, random_state=0).fit(wide(100, 200))  # It compiles.
    kind = kind_of_fit(type(model).__name__, model.get_params(), has_gaps)
    estimate = sum(memory_needs(source, 20, model, kind).values())
    tracemalloc.start()
    try:
        model.fit(source)
        assert 0.8 < estimate / tracemalloc.get_traced_memory()[1] < 1.6
    finally:
        tracemalloc.stop()


THREE_MILLION_COLUMNS = """
import resource, psutil, scipy.sparse
from spring_dist import NMF
A = scipy.sparse.eye_array(20_000, 3_000_000, dtype="f", format="csr")
limit = psutil.Process().memory_info().vms + 2 * 10**9
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
try:
    NMF(20, n_workers=2, n_shards=2).fit(A)
except MemoryError as error:
    print(error)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs ulimit -v")
def test_a_fit_that_would_die_in_numpy_is_refused():
    said = subprocess.check_output([sys.executable, "-c", THREE_MILLION_COLUMNS], text=True)
    assert "20 × 3,000,000 components" in said and "Lower n_components or n_workers" in said


def test_gaps_that_reading_finds_are_allowed_for(allow):
    data = np.ones((20, 100_000), "f")
    data[3, 5], model = np.nan, NMF(16, n_workers=1)
    plain, gaps = (
        sum(memory_needs(InMemory(data), 16, model, k).values()) for k in ("squares", "gaps")
    )
    allow((plain + gaps) / 2)
    with pytest.raises(MemoryError, match=f"needs about {gaps / 1e9:.1f} GB"):
        model.fit(data)


def test_rows_that_leave_no_room_are_told_to_go_to_disk(allow, tmp_path):
    np.save(tmp_path / "data.npy", data := np.ones((50, 100_000), "f"))
    source, model = open_matrix(tmp_path / "data.npy"), NMF(16, n_workers=1)
    allow(sum(memory_needs(source, 16, model).values()) + data.nbytes / 2)
    with pytest.raises(MemoryError, match="Set worker_memory, so that the rows go to disk"):
        model.fit(source)
    needs.check_memory(source, 16, model.set_params(worker_memory="10MB"))


def test_threads_that_would_have_no_work_are_not_counted(monkeypatch):
    monkeypatch.setattr(needs, "allowed_cpus", lambda wanted: min(wanted, 64))
    source = InMemory(wide(500, 100_000))
    assert memory_needs(source, 20, NMF()) == memory_needs(source, 20, NMF(n_workers=1))

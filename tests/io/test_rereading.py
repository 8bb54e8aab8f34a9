"""Files that change while a fit runs."""

import functools
import http.server
import os
import signal
import threading
from contextlib import contextmanager
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from spring_dist import NMF, Block, minimize, open_matrix
from spring_dist._backends.cluster import Cluster
from spring_dist._fitting.placement import Allowed, place
from spring_dist._fitting.weights import Weights
from spring_dist._io.rereading import checksum_of
from spring_dist._io.source import Source
from spring_dist._solver.settings import Settings

h5py = pytest.importorskip("h5py")

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

A = np.random.default_rng(0).integers(1, 200, (60, 8)).astype(np.float32)
EDITED = A.copy()
EDITED[41, 3] += 1


def write_npy(folder, matrix):
    np.save(folder / "data.npy", matrix)
    return folder / "data.npy"


def write_hdf5(folder, matrix):
    with h5py.File(folder / "data.h5", "w") as file:
        file["X"] = matrix
    return folder / "data.h5"


def write_sparse(folder, matrix):
    csr = scipy.sparse.csr_array(matrix)
    with h5py.File(folder / "data.h5", "w") as file:
        group = file.create_group("X")
        group.attrs.update({"encoding-type": "csr_matrix", "shape": csr.shape})
        group.update(data=csr.data, indices=csr.indices, indptr=csr.indptr)
    return folder / "data.h5"


def write_zarr(folder, matrix):
    zarr = pytest.importorskip("zarr")
    zarr.create_array(folder / "data.zarr", data=matrix, chunks=(16, 8), overwrite=True)
    return folder / "data.zarr"


def write_parquet(folder, matrix):
    pd.DataFrame(matrix + 0.5).rename(columns="c{}".format).to_parquet(folder / "data.parquet")
    return folder / "data.parquet"


def write_parts(folder, matrix):
    """Only a part that differs is written again."""
    (folder := folder / "data").mkdir(exist_ok=True)
    for number, part in enumerate(np.split(matrix, 3)):
        path = folder / f"part-{number}.npy"
        if not (path.exists() and np.array_equal(np.load(path), part)):
            np.save(path, part)
    return folder


def write_pictures(folder, matrix):
    (folder := folder / "data").mkdir(exist_ok=True)
    for number, row in enumerate(matrix.astype(np.uint8)):
        Image.fromarray(row.reshape(2, 4)).save(folder / f"{number}.png")
    return folder


WRITERS = [
    write_npy,
    write_hdf5,
    write_sparse,
    write_zarr,
    write_parquet,
    write_parts,
    write_pictures,
]


@contextmanager
def placing(data, weights=None, **settings):
    settings = Settings(n_workers=2, n_shards=3, **settings)
    with place(open_matrix(data), settings, Allowed("NMF", False, False), weights) as placed:
        yield placed


def cut_anew(placed):
    """As when a worker has joined or lags."""
    placed.cluster.cut_anew(dict.fromkeys(placed.cluster.workers, 1))


@given(st.lists(st.integers(1, 59), unique=True), st.sampled_from("fdBq"))
def test_the_checksums_of_any_pieces_add_up(cuts, dtype):
    matrix = (A * (A > 100)).astype(dtype)
    pieces = [
        checksum_of(scipy.sparse.csr_array(matrix[a:b]) if a % 2 else matrix[a:b], a)
        for a, b in pairwise([0, *sorted(cuts), 60])
    ]
    assert sum(pieces) % 2**64 == checksum_of(matrix, 0)


@pytest.mark.parametrize("dtype", "fd")
def test_any_change_shows_in_the_checksum(dtype):
    matrix = A.astype(dtype)
    changed = [matrix, -matrix, matrix[::-1], matrix[:, ::-1], np.roll(matrix, 1, 0), 2 * matrix]
    for place_of in np.ndindex(matrix.shape):
        changed.append(one := matrix.copy())
        one[place_of] = np.nextafter(one[place_of], 0)
    assert len({checksum_of(own, 0) for own in changed}) == len(changed)


@pytest.mark.parametrize("memory", [None, "1kB"])
@pytest.mark.parametrize("write", WRITERS)
def test_rows_that_move_must_be_the_same_rows(write, memory, tmp_path):
    with placing(path := write(tmp_path, A), worker_memory=memory) as placed:
        write(tmp_path, A)  # The same content, written anew, is no change.
        cut_anew(placed)
        assert len(placed.bounds) != 4
        write(tmp_path, EDITED)
        with pytest.raises(RuntimeError, match="has changed during the fit") as caught:
            cut_anew(placed)
    assert str(path / "part-2.npy" if write is write_parts else path) in str(caught.value)


def test_a_change_that_keeps_the_size_and_the_time_is_found(tmp_path):
    with placing(path := write_npy(tmp_path, A)) as placed:
        before = path.stat()
        write_npy(tmp_path, EDITED)
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
        with pytest.raises(RuntimeError, match=r"data\.npy has changed"):
            cut_anew(placed)


def test_a_file_of_weights_is_named_when_it_changes(tmp_path):
    weights = Weights(None, open_matrix(write_hdf5(tmp_path, A)))
    with placing(write_npy(tmp_path, A), weights) as placed:
        write_hdf5(tmp_path, EDITED)
        with pytest.raises(RuntimeError, match=r"data\.h5 has changed"):
            cut_anew(placed)


@pytest.fixture(params=["memory", "http"])
def publish(request, tmp_path):
    """Puts a matrix at one URL, which it returns."""
    fsspec = pytest.importorskip("fsspec")
    if request.param == "memory":
        url, store = f"memory://{tmp_path.name}/data.npy", fsspec.filesystem("memory")
        yield lambda matrix: store.pipe(url, write_npy(tmp_path, matrix).read_bytes()) or url
        store.rm(url)
        return
    pytest.importorskip("aiohttp")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}"
        yield lambda matrix: f"{address}/{write_npy(tmp_path, matrix).name}?signature=secret"
        server.shutdown()


def test_a_file_in_a_store_is_checked_too(publish):
    with placing(url := publish(A)) as placed:
        cut_anew(placed)
        publish(EDITED)
        with pytest.raises(RuntimeError, match="has changed during the fit") as caught:
            cut_anew(placed)
    assert url.partition("?")[0] in str(caught.value) and "secret" not in str(caught.value)


class Watched(Source):
    """A file that calls `on_part` with the number of each part that is asked of it."""

    def __init__(self, path, on_part):
        self._file, self._on_part, self._count = open_matrix(path), on_part, 0
        self.shape, self.dtype, self.files = self._file.shape, self._file.dtype, self._file.files

    @property
    def origin(self):
        return self._file.origin

    def read(self, start, stop):
        return self._file.read(start, stop)

    def part(self, start, stop):
        self._count += 1
        self._on_part(self._count)
        return self._file.part(start, stop)


@pytest.mark.parametrize("write", [write_npy, write_zarr, write_parts])
def test_a_file_that_is_replaced_while_it_is_first_read_is_refused(write, tmp_path):
    path = write(tmp_path, A)
    for file in path, *path.rglob("*"):
        os.utime(file, (0, 0))
    source = Watched(path, lambda number: number == 2 and write(tmp_path, EDITED))
    with pytest.raises(RuntimeError, match=f"{path.name}.* changed while it was being read"):
        NMF(2, n_shards=2).fit(source)


def test_the_copies_of_many_fits_must_be_the_same_rows(tmp_path):
    path, model = write_npy(tmp_path, A), NMF(2, n_init=3, n_workers=1, random_state=0)
    assert model.fit(path).objective_ == model.fit(A).objective_
    with pytest.raises(RuntimeError, match=r"data\.npy has changed during the fit"):
        model.fit(Watched(path, lambda number: number == 2 and write_npy(tmp_path, EDITED)))


def test_streamed_rows_stay_as_they_were_read(tmp_path):
    settings = {"worker_memory": "1kB", "n_shards": 2, "max_iter": 4, "tol": 0, "random_state": 0}
    expected = NMF(2, **settings).fit_transform(path := write_npy(tmp_path, A))
    model = NMF(2, callback=lambda _: write_npy(tmp_path, A[::-1]) and None, **settings)
    np.testing.assert_array_equal(model.fit_transform(path), expected)


@pytest.mark.lengthy
@pytest.mark.filterwarnings("ignore:.*its rows are loaded again")
@pytest.mark.parametrize("is_own_problem", [False, True])
def test_a_lost_worker_does_not_bring_in_another_file(is_own_problem, tmp_path, monkeypatch):
    path, clusters, make = write_npy(tmp_path, A), [], Cluster.place
    monkeypatch.setattr(Cluster, "place", lambda c, *rest: clusters.append(c) or make(c, *rest))

    def replace_and_kill(progress):
        if clusters:
            write_npy(tmp_path, EDITED)
            os.kill(clusters.pop().map(lambda shard: os.getpid())[1], signal.SIGKILL)

    def squares_about_mean(blocks, rows):
        return np.square(blocks["mean"] - rows).sum() / 2

    settings = {"backend": "processes", "n_workers": 2, "tol": 0, "callback": replace_and_kill}
    with pytest.raises(RuntimeError, match=r"data\.npy has changed during the fit"):
        if is_own_problem:
            mean = Block(np.zeros(8), lambda blocks, rows: (blocks["mean"] - rows).sum(axis=0))
            minimize(squares_about_mean, {"mean": mean}, path, **settings)
        else:
            NMF(2, **settings).fit(path)

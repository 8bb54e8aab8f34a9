"""Files that are hard to reach: on a web server, in an archive, held open, or too large."""

import gzip
import http.server
import io
import pickle
import re
import shutil
import struct
import threading

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from spring_dist import NMF
from spring_dist._io.files import messages, open_file
from spring_dist._io.opening import as_source

anndata, h5py, hdf5plugin, pandas, zarr, _ = map(
    pytest.importorskip, ["anndata", "h5py", "hdf5plugin", "pandas", "zarr", "aiohttp"]
)
pytestmark = pytest.mark.filterwarnings("ignore:::anndata", "ignore:::zarr", "ignore:max_iter")

A = np.random.default_rng(0).integers(1, 9, (12, 4)).astype(np.float64)
SIGNATURE = "?X-Credential=key%2F2024%2Fs3&X-Signature=a%3Db"
SETTINGS = {"n_components": 2, "random_state": 0, "n_shards": 2, "max_iter": 3, "tol": 0}


def sent(source):
    """Its rows as a worker would get them."""
    rows = pickle.loads(pickle.dumps(source.part(0, source.shape[0]))).read(0, source.shape[0])
    return rows.toarray() if scipy.sparse.issparse(rows) else rows


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    np.save(folder / "a.npy", A)
    np.savez(folder / "a.npz", X=A)
    np.savetxt(folder / "a.csv.gz", A, delimiter=",")
    pandas.DataFrame(A, columns=list("abcd")).to_parquet(folder / "a.parquet")
    zarr.create_array(folder / "array.zarr", data=A, chunks=(5, 4))
    zarr.save_group(folder / "group.zarr", X=A, zarr_format=2)
    cells = anndata.AnnData(scipy.sparse.csr_matrix(A), layers={"same": A})
    cells.write_zarr(folder / "cells.zarr")
    cells.write_h5ad(folder / "cells.h5ad")
    shutil.make_archive(folder / "top.zarr", "zip", folder / "array.zarr")
    shutil.make_archive(folder / "inner", "zip", folder, "cells.zarr")
    return folder


@pytest.fixture(scope="module")
def server(folder):
    """Like an object store: it serves ranges, lists nothing, and checks what is under /signed."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            path, mark, query = self.path.partition("?")
            file = folder / path.removeprefix("/signed").lstrip("/")
            if path.startswith("/signed") and mark + query != SIGNATURE:
                return self.send_error(403)
            if not file.is_file():
                return self.send_error(404)
            content, span = file.read_bytes(), re.findall(r"\d+", self.headers.get("Range", ""))
            content = content[int(span[0]) : int(span[1]) + 1] if span else content
            self.send_response(206 if span else 200)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            return self.wfile.write(content)

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.parametrize(
    "name",
    [
        *("array.zarr", "group.zarr::X", "cells.zarr", "cells.zarr::same", "top.zarr.zip"),
        *(f"signed/a.{suffix}{SIGNATURE}" for suffix in ("npy", "npz", "csv.gz", "parquet")),
        f"signed/cells.h5ad{SIGNATURE}::same",
        f"signed/top.zarr.zip{SIGNATURE}",
    ],
)
def test_over_http(server, name):
    assert_array_equal(sent(open_file(f"{server}/{name}")), A)


def test_what_a_server_cannot_give_is_named_without_the_signature(server):
    with pytest.raises(ValueError, match=r"does not list its arrays.* key="):
        open_file(f"{server}/group.zarr")
    for name, error in [("absent.npy", FileNotFoundError), ("inner.zip", ValueError)]:
        with pytest.raises(error) as caught:
            open_file(f"{server}/signed/{name}{SIGNATURE}", key="absent")
        assert "Signature" not in str(caught.value)


@pytest.mark.parametrize(
    "path",
    [
        "{}/top.zarr.zip",
        "{}/inner.zip",
        "zip://cells.zarr::file://{}/inner.zip",
        "zip://::{}/top.zarr.zip",
    ],
)
def test_zarr_in_a_zip(folder, path):
    assert_array_equal(sent(open_file(path.format(folder))), A)


@pytest.mark.slow
def test_worker_processes_read_plugin_filters_in_a_file_that_is_open_for_writing(tmp_path):
    anndata.AnnData(A).write_h5ad(
        path := tmp_path / "a.h5ad", compression=hdf5plugin.FILTERS["zstd"]
    )
    data, changed = anndata.read_h5ad(path, backed="r+"), A.copy()
    data.X[0, 0] = changed[0, 0] = 50
    model = NMF(**SETTINGS, backend="processes", n_workers=1).fit(data)
    data.file.close()
    assert_allclose(model.components_, NMF(**SETTINGS).fit(changed).components_, atol=1e-9)


def test_a_backed_object_has_the_names_that_it_was_given(folder):
    data = anndata.read_h5ad(folder / "cells.h5ad", backed="r")
    data.var_names, data.obs_names = list("wxyz"), list("abcdefghijkl")
    source = as_source(data)
    assert (source.row_names, source.column_names) == (list("abcdefghijkl"), list("wxyz"))
    assert not source.is_in_memory
    data.file.close()


def test_a_declared_size_is_judged_against_what_the_process_may_use(tmp_path, monkeypatch):
    n = 10**8
    market = f"%%MatrixMarket matrix coordinate real general\n{n} {n} 1\n1 1 1\n"
    (tmp_path / "a.mtx.gz").write_bytes(gzip.compress(market.encode()))
    scipy.sparse.save_npz(tmp_path / "a.npz", scipy.sparse.coo_array((n, n)))
    scipy.io.savemat(tmp_path / "a.mat", {"s": {"A": scipy.sparse.csc_array((2 * n, 2))}})
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(data=[1.0], indices=[0], indptr=[0, 1, 1])
        file.attrs.update({"encoding-type": "csr_matrix", "shape": (2, n)})
    monkeypatch.setattr(messages, "allowed_memory", lambda: 4e9)
    for path in tmp_path.iterdir():
        with pytest.raises(MemoryError, match=r"00,000,000.* may use 4\.0 GB.* split the rows"):
            open_file(path)


@pytest.mark.parametrize(
    ("offset", "word"), [(176, 8), (176, 14), (176, 200), (144, 6 | 1 << 11), (144, 5), (144, 1)]
)
def test_a_matlab_file_with_an_altered_tag_raises(tmp_path, offset, word):
    scipy.io.savemat(stream := io.BytesIO(), {"X": A, "Y": A[0]})
    struct.pack_into("=I", stream.getbuffer(), offset, word)
    (tmp_path / "a.mat").write_bytes(stream.getvalue())
    with pytest.raises(ValueError, match="cut off or damaged: an"):
        open_file(tmp_path / "a.mat")

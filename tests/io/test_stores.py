"""Inputs and results on servers: what is fetched, what is listed, and what is never shown."""

import http.server
import io
import logging
import pickle
import re
import shlex
import sys
import threading
import traceback
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from spring_dist import NMF, _cli, load_model, open_matrix
from spring_dist._paths import hide_secrets

deltalake, fsspec, moto, pandas, zarr, sftp_server, _ = map(
    pytest.importorskip,
    ["deltalake", "fsspec", "moto.server", "pandas", "zarr", "sftp_server", "s3fs"],
)
pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning"),
]

SECRET = "hunter2"
FIT = {"n_components": 2, "random_state": 0, "n_shards": 2, "n_workers": 2, "max_iter": 2}
A = np.random.default_rng(0).random((60, 5))


def whole(source, n_shards=4):
    """Its rows, as that many workers in other processes would get them."""
    edges = source.bounds([1] * n_shards)
    parts = (pickle.loads(pickle.dumps(part)) for part in map(source.part, edges, edges[1:]))
    return np.vstack([part.read(0, part.shape[0]) for part in parts])


def content_of(matrix, suffix):
    file, frame = io.BytesIO(), pandas.DataFrame(matrix).add_prefix("gene")
    if suffix == "npy":
        np.save(file, matrix)
    else:
        getattr(frame, f"to_{suffix}")(file, index=False)
    return file.getvalue()


@pytest.fixture(scope="module")
def s3():
    """`other` stands for another program, and `sent` has the length of each answer."""
    from werkzeug.serving import make_server

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    application, sent = moto.DomainDispatcherApplication(moto.create_backend_app), []

    def counted(environment, start):
        pieces = list(application(environment, start))
        sent.append(sum(map(len, pieces)))
        return pieces

    with make_server("127.0.0.1", 0, counted, True) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        endpoint = f"http://127.0.0.1:{server.server_port}"
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
            settings = {"endpoint_url": endpoint, "key": "dummy", "secret": "dummy"}
            patch.setitem(fsspec.config.conf, "s3", settings)
            (other := fsspec.filesystem("s3", skip_instance_cache=True)).mkdir("inputs")
            yield SimpleNamespace(other=other, sent=sent)
        server.shutdown()


@pytest.mark.parametrize("suffix", ["npy", "parquet", "csv"])
@pytest.mark.parametrize("n_files", [1, 5])
def test_little_more_is_fetched_than_is_read(s3, suffix, n_files):
    matrix, folder = np.random.default_rng(0).random((10_000, 20)), f"inputs/{suffix}{n_files}"
    contents = [content_of(part, suffix) for part in np.split(matrix, n_files)]
    s3.other.pipe({f"{folder}/{n}.{suffix}": content for n, content in enumerate(contents)})
    s3.sent.clear()
    source = open_matrix(f"s3://{folder}" + f"/0.{suffix}" * (n_files == 1))
    assert_array_equal(whole(source), matrix)
    assert 1 <= sum(s3.sent) / sum(map(len, contents)) < 1.2


def test_parquet_under_another_name_is_read_by_the_workers(s3):
    s3.other.pipe("inputs/unnamed", content_of(A, "parquet"))
    source = open_matrix("s3://inputs/unnamed")
    assert not source.is_in_memory
    assert_array_equal(whole(source), A)


@pytest.mark.parametrize("name", ["growing", "spreading/*.npy"])
def test_a_folder_is_listed_anew(s3, name):
    for n in range(1, 4):
        s3.other.pipe(f"inputs/{name.partition('/')[0]}/{n}.npy", content_of(n * A, "npy"))
        assert_array_equal(whole(open_matrix(f"s3://inputs/{name}"))[-60:], n * A)


def test_a_delta_table_in_a_store(s3, tmp_path):
    frame = pandas.DataFrame(A).add_prefix("gene").assign(site=["a b", "c"] * 30)
    for n in (3, 2, 1):
        scaled = frame.assign(gene0=n * frame.gene0)
        deltalake.write_deltalake(tmp_path, scaled, partition_by="site", mode="overwrite")
        if n == 2:
            deltalake.DeltaTable(tmp_path).create_checkpoint()
    for file in filter(lambda path: path.is_file(), tmp_path.rglob("*")):
        s3.other.pipe(f"inputs/lake/{file.relative_to(tmp_path)}", file.read_bytes())
    assert_array_equal(whole(open_matrix("s3://inputs/lake")), np.vstack([A[::2], A[1::2]]))
    assert_array_equal(whole(open_matrix("s3://inputs/lake/site=c")), A[1::2])


@pytest.fixture
def served(tmp_path, monkeypatch):
    keyless = {"allow_agent": False, "look_for_keys": False}
    monkeypatch.setitem(fsspec.config.conf, "sftp", keyless)
    (folder := tmp_path / "served").mkdir()
    np.save(folder / "a.npy", A)
    (folder / "bad.npz").write_bytes(b"PK\3\4" + bytes(99))
    (folder / "ids.csv").write_text("gene_id,a,b\n7157,1.5,2\n672,2.5,1\n1956,0.5,4\n")
    return folder


@pytest.fixture
def sftp(served):
    with sftp_server.serving(served, SECRET) as url:
        yield url


@pytest.fixture
def web(served):
    """It serves no ranges, and refuses all but the first two requests for a name with "lapse"."""
    asked = []

    class Handler(http.server.SimpleHTTPRequestHandler):
        def __init__(self, *arguments):
            super().__init__(*arguments, directory=served)

        def send_head(self):
            asked.extend(["lapse"] * ("lapse" in self.path))
            return self.send_error(403) if len(asked) > 3 else super().send_head()

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield f"http://ada:{SECRET}@127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.fixture
def cli(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)

    def run(line, code=0):
        monkeypatch.setattr(sys, "argv", ["spring-dist", *shlex.split(line)])
        with pytest.raises(SystemExit) as stop:
            _cli.main()
        printed = "".join(capsys.readouterr())
        assert stop.value.code == code and SECRET not in printed, printed
        return printed

    return run


def assert_holds_no_secret(folder):
    for file in filter(lambda path: path.is_file(), folder.rglob("*")):
        content = file.read_bytes()
        assert SECRET.encode() not in content and SECRET.encode("utf-32-le") not in content, file


def test_a_fit_reads_resumes_and_writes_over_sftp(sftp, served):
    model = NMF(**FIT, checkpoint=f"{sftp}/saved").fit(f"{sftp}/a.npy")
    epochs, out = [], f"{sftp}/new/c[1].npy"
    model.set_params(max_iter=4, tol=0, callback=epochs.append)
    assert model.fit_transform(f"{sftp}/a.npy", out=out) == out
    model.save(f"{sftp}/model.npz")
    assert epochs[0].epoch > 2
    assert_allclose(np.load(served / "new/c[1].npy"), model.transform(A), atol=1e-6)
    assert_array_equal(load_model(f"{sftp}/model.npz").components_, model.components_)
    assert not list(served.rglob("*.partial")) and len(list(served.glob("saved/save-*"))) == 1


def test_an_sftp_connection_that_has_ended_is_made_again(sftp, served):
    model = NMF(**FIT).fit(f"{sftp}/a.npy")
    fsspec.core.url_to_fs(sftp)[0].client.close()
    model.save(f"{sftp}/model.npz")
    assert_array_equal(load_model(served / "model.npz").components_, model.components_)


def test_threads_share_one_sftp_connection(sftp, served):
    zarr.create_array(served / "a.zarr", data=A, chunks=(2, 5))
    for name in ("a.zarr", "a.npy"):
        model = NMF(**FIT | {"n_shards": 8, "n_workers": 8})
        assert_array_equal(model.fit(f"{sftp}/{name}").components_, model.fit(A).components_)


def test_a_server_that_cannot_rename_is_refused_before_the_fit(served):
    epochs = []
    with (
        sftp_server.serving(served, SECRET, can_rename=False) as url,
        pytest.raises(OSError, match=r"cannot write to sftp://ada:\*\*\*@.*unsupported"),
    ):
        NMF(**FIT, callback=epochs.append).fit_transform(A, out=f"{url}/codes.npy")
    assert not epochs


def test_the_commands_work_over_sftp_and_record_no_secret(sftp, web, served, cli):
    places = f"--out {sftp}/out --checkpoint={sftp}/saved"
    cli(f"nmf {web}/ids.csv?sig={SECRET} --rank 2 {places} --max-iter 1")
    assert f"{sftp}/out".replace(SECRET, "***") in cli(f"nmf {sftp}/ids.csv --rank 2 {places}")
    cli(f"transform {sftp}/out {sftp}/ids.csv --out {sftp}/codes")
    assert np.load(served / "codes/codes.npy").shape == (3, 2)
    assert_holds_no_secret(served)


def test_no_record_holds_a_secret(web, served, cli, tmp_path):
    np.save(served / "fixed.npy", A[:1])
    model = NMF(**FIT, fixed_components=f"{web}/fixed.npy?sig={SECRET}", checkpoint="saved")
    model.fit(A).save(served / "model.npz")
    cli(f"nmf {web}/ids.csv?sig={SECRET} --rank 2 --max-iter 1 --out fit --checkpoint more")
    cli(f"transform {web}/model.npz?sig={SECRET} {web}/a.npy --out codes")
    assert "ada:***@" in (tmp_path / "fit/report.html").read_text()
    assert_holds_no_secret(tmp_path)


@pytest.mark.parametrize(
    "url",
    [
        *("{web}/absent.npy", "{web}/bad.npz?sig={secret}", "{web}/absent.zarr"),
        *("{web}/a.npy?lapse={secret}", "{web}/a.npy?sig={secret}::X", "{sftp}/bad.npz"),
        *("zip://x.npy::{web}/bad.npz?sig={secret}", "{sftp}/absent/*.npy", "{wrong}/a.npy"),
        *("nowhere://ada:{secret}@127.0.0.1/a.npy", "s3://key:{secret}@inputs/a.npy"),
        *("{slashed}/a.npy", "http:/ada:{secret}@127.0.0.1/a.npy?sig={secret}"),
    ],
)
def test_no_error_holds_a_secret(url, s3, web, sftp, cli):
    wrong, slashed = (sftp.replace(SECRET, SECRET + more) for more in ("x", "/x"))
    url = url.format(web=web, sftp=sftp, secret=SECRET, wrong=wrong, slashed=slashed)
    for attempt in (NMF(**FIT).fit, load_model):
        with pytest.raises((OSError, ValueError)) as caught:
            attempt(url)
        assert SECRET not in "".join(traceback.format_exception(caught.value))
    cli(f"nmf {url} --rank 2 --out results --verbose", 1)
    cli(f"nmf absent.npy --rank 2 --out {url} --verbose", 1)
    cli(f"nmf absent.npy {url} --rank 2", 2)


def test_a_warning_holds_no_secret(web):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        open_matrix(f"{web}/ids.csv?sig={SECRET}")
    (message,) = (str(w.message) for w in caught if w.category is UserWarning)
    assert re.match(r"http://ada:\*\*\*@[\d.:]+/ids.csv\?\*\*\*: ", message)


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("sftp://ada:p@ss w:rd@host:22/a", "sftp://ada:***@host:22/a"),
        ("https://h/a?token is gone", "https://h/a?*** is gone"),
        ("ftp://ada:12345@host/a", "ftp://ada:***@host/a"),
        ("'https://h/a b.h5?x=1&y=%2F::X': gone", "'https://h/a b.h5?***::X': gone"),
        ("zip://a.npz::https://:key@h/b.zip?s=1", "zip://a.npz::https://:***@h/b.zip?***"),
        *((text, text) for text in ("s3://b/part-?.npy", "http://h:80/a@2x.png", "a?b=c.npy")),
        *((text, text) for text in ("abfs://box@account/a", "tcp://[::1]:8786 ada@host")),
        ("s3://b/year=202?/month=1", "s3://b/year=202?/month=1"),
    ],
)
def test_only_the_secrets_are_hidden(text, shown):
    assert hide_secrets(text) == shown

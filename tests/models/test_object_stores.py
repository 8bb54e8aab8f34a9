"""Checkpoints, codes, models and results at URLs: in memory://, and on a real S3 server."""

import io
import json
import logging
import secrets
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from spring_dist import NMF, _cli, deblur, load_model
from spring_dist._paths import Url

fsspec = pytest.importorskip("fsspec")
pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning"),
]

FIT = {"n_shards": 2, "random_state": 0, "tol": 0}


@pytest.fixture(autouse=True)
def _no_folder_named_after_a_protocol(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    assert not list(tmp_path.glob("*:"))


@pytest.fixture(scope="module")
def s3_server():
    pytest.importorskip("s3fs")
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        settings = {"endpoint_url": endpoint, "key": "dummy", "secret": "dummy"}
        patch.setitem(fsspec.config.conf, "s3", settings)
        yield fsspec.filesystem("s3")
    server.stop()


@pytest.fixture
def s3(s3_server):
    bucket = secrets.token_hex(8)
    s3_server.mkdir(bucket)
    return f"s3://{bucket}"


@pytest.fixture
def memory():
    return f"memory://{secrets.token_hex(8)}"


@pytest.fixture(params=["memory", "s3"])
def store(request):
    return request.getfixturevalue(request.param)


def files(url):
    """The content of all that is under `url`, by name."""
    filesystem, root = fsspec.core.url_to_fs(url)
    filesystem.invalidate_cache()
    return {path[len(root) + 1 :]: filesystem.cat_file(path) for path in filesystem.find(root)}


def array(content):
    return np.load(io.BytesIO(content))


def never(progress):
    raise AssertionError("the fit began")


@pytest.fixture
def cli(monkeypatch, capsys, planted):
    np.save("data.npy", planted())

    def run(line, code=0):
        monkeypatch.setattr(sys, "argv", ["spring-dist", *shlex.split(line)])
        with pytest.raises(SystemExit) as stop:
            _cli.main()
        printed = "".join(capsys.readouterr())
        assert stop.value.code == code, printed
        return printed

    return run


@pytest.fixture
def fail(monkeypatch):
    """Makes the uploads of one name fail, before the store has it or after."""
    upload = Url.upload

    def arrange(name, has_landed=False):
        def unreliable(url, source):
            if url.name != name or has_landed:
                upload(url, source)
            if url.name == name:
                raise OSError("the link is down")

        monkeypatch.setattr(Url, "upload", unreliable)

    return arrange


@pytest.mark.parametrize(("name", "backend"), [("memory", "threads"), ("s3", "processes")])
def test_a_fit_resumes_and_writes_there(name, backend, planted, request):
    store, data = request.getfixturevalue(name), planted()
    NMF(4, checkpoint=f"{store}/saved", max_iter=3, **FIT).fit(data)
    epochs = []
    model = NMF(4, checkpoint=f"{store}/saved/", max_iter=6, callback=epochs.append, **FIT)
    model.set_params(backend=backend, n_workers=2)
    assert model.fit_transform(data, out=f"{store}/c[1].npy").endswith("/c[1].npy")
    model.save(f"{store}/model.npz")

    unbroken, found = NMF(4, max_iter=6, **FIT), files(store)
    assert epochs[0].epoch > 3
    np.testing.assert_array_equal(array(found["c[1].npy"]), unbroken.fit_transform(data))
    np.testing.assert_array_equal(load_model(f"{store}/model.npz").components_, model.components_)
    save = f"saved/save-{json.loads(found['saved/checkpoint.json'])['number']:06d}"
    parts = {f"{save}/{part}.npz" for part in ("coordinator", "shard-0", "shard-1")}
    assert set(found) == {"c[1].npy", "model.npz", "saved/lock", "saved/checkpoint.json", *parts}
    with pytest.raises(FileExistsError, match="exists already"):
        model.transform(data, out=f"{store}/c[1].npy")
    with pytest.raises(FileNotFoundError, match=r"absent\.npz"):
        load_model(f"{store}/absent.npz")


def test_a_checkpoint_moves_between_a_disk_and_a_store(memory, planted):
    NMF(4, checkpoint="saved", max_iter=3, n_init=2, **FIT).fit(planted())
    fsspec.filesystem("memory").put("saved", memory, recursive=True)
    epochs = []
    model = NMF(4, checkpoint=memory, max_iter=5, n_init=2, callback=epochs.append, **FIT)
    model.set_params(n_shards=3).fit(planted())
    assert min(progress.epoch for progress in epochs) > 3


def test_the_store_joins_large_parts_itself(s3, planted, monkeypatch):
    model = NMF(16, max_iter=2, **FIT).fit(planted(50, 16))
    data = planted(90_000, 16)
    with monkeypatch.context() as patch:
        patch.delattr(Url, "open")  # Nothing may come back through this process.
        model.transform(data, out=f"{s3}/codes.npy")
    (content,) = files(s3).values()
    np.testing.assert_array_equal(array(content), model.transform(data))


def test_codes_are_whole_or_absent(store, planted, fail):
    fail("rows-from-200")
    with pytest.raises(OSError, match="link is down"):
        NMF(4, max_iter=2, **FIT).fit_transform(planted(), out=f"{store}/codes.npy")
    assert not files(store)


@pytest.mark.parametrize(
    ("name", "has_landed", "epochs_saved"),
    [("shard-1.npz", False, 2), ("checkpoint.json", False, 2), ("checkpoint.json", True, 4)],
)
def test_a_failed_save_leaves_a_whole_checkpoint(
    memory, planted, fail, name, has_landed, epochs_saved
):
    model, epochs = NMF(4, checkpoint=memory, max_iter=2, **FIT).fit(planted()), []
    fail(name, has_landed)
    with pytest.warns(UserWarning, match="no new checkpoint.*link is down"):
        model.set_params(max_iter=4).fit(planted())
    fail(None)
    model.set_params(max_iter=6, callback=epochs.append).fit(planted())
    assert epochs_saved < epochs[0].epoch <= epochs_saved + 2
    unbroken = NMF(4, max_iter=6, **FIT).fit(planted())
    np.testing.assert_array_equal(model.components_, unbroken.components_)


def test_the_later_of_two_fits_takes_the_folder_over(memory, planted):
    left = {}

    def start_another(progress):
        if not left:
            NMF(4, checkpoint=memory, max_iter=5, **FIT).fit(planted())
            left.update(files(memory))

    with pytest.warns(UserWarning, match="another fit has taken over"):
        NMF(4, checkpoint=memory, max_iter=3, callback=start_another, **FIT).fit(planted())
    assert files(memory) == left


def test_a_store_that_the_workers_do_not_share_is_refused_before_the_fit(memory, planted):
    model = NMF(4, backend="processes", n_workers=1, callback=never)
    with pytest.raises(FileNotFoundError, match="a worker cannot see the folder for the codes"):
        model.fit_transform(planted(), out=f"{memory}/codes.npy")
    with pytest.raises(FileNotFoundError, match="a worker cannot see the checkpoint folder"):
        model.set_params(checkpoint=memory).fit(planted())
    assert not files(memory)


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("s3://no-such-bucket/x", "bucket does not exist"),
        ("nowhere://x/y", "nowhere"),
        ("zip://x::archive.zip", "no cache or archive"),
        ("data://,x", "Read only"),
        ("http://127.0.0.1:1/x", "can only be read"),
        (Path("s3://bucket/x"), "lost a slash"),
    ],
)
def test_what_cannot_be_written_is_refused_before_the_fit(url, cause, s3_server, planted, cli):
    model = NMF(4, max_iter=1).fit(planted()).set_params(callback=never)
    for attempt in (
        lambda: model.save(url),
        lambda: model.fit_transform(planted(), out=url),
        lambda: model.set_params(checkpoint=url).fit(planted()),
    ):
        with pytest.raises((OSError, ValueError), match=cause):
            attempt()
    for flags in (f"--out {url}", f"--out results --checkpoint {url}"):
        assert cause in " ".join(cli(f"nmf absent.npy --rank 4 {flags}", 1).split())
    assert not s3_server.exists("no-such-bucket")


def test_a_file_url_is_a_local_path(tmp_path, planted):
    model = NMF(4, max_iter=2, checkpoint=f"file://{tmp_path}/saved")
    codes = model.fit_transform(planted(), out=f"file://{tmp_path}/codes.npy")
    assert isinstance(codes, np.memmap) and (tmp_path / "saved/checkpoint.json").exists()


def test_the_command_line_resumes_replaces_and_transforms(store, cli):
    line = f"nmf data.npy --rank 4 --out {store}/out --checkpoint {store}/saved"
    cli(f"{line} --max-iter 2")
    cli(line)
    assert "already holds results" in cli(line, 1)
    cli("nmf data.npy --rank 4 --out local --checkpoint 2024")
    found = files(f"{store}/out")
    assert sorted(found) == json.loads(found["result.json"])["files"]
    assert Path("2024/checkpoint.json").exists()
    np.testing.assert_array_equal(array(found["codes.npy"]), np.load("local/codes.npy"))
    fsspec.core.url_to_fs(store)[0].copy(f"{store}/out/model.npz", f"{store}/model.npz")
    assert "is an input" in cli(f"transform {store}/out data.npy --out {store}/out --overwrite", 1)
    cli(f"transform {store}/model.npz data.npy --out {store}/out --overwrite")
    assert sorted(files(f"{store}/out")) == ["codes.npy", "report.html", "result.json"]


def test_a_failed_upload_loses_no_results(memory, cli, fail, monkeypatch, tmp_path):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    cli(f"nmf data.npy --rank 4 --out {memory}")
    before = files(memory)
    fail("report.html")
    printed = cli(f"nmf data.npy --rank 3 --out {memory} --overwrite", 1)
    (kept,) = tmp_path.glob("spring-dist-*")
    assert files(memory) == before
    assert kept.name in printed and len(np.load(kept / "components.npy")) == 3


def test_deblurring(memory, cli):
    pixels = np.random.default_rng(0).integers(256, size=(40, 40), dtype=np.uint8)
    Image.fromarray(pixels).save("in.png")
    flags = f"--kernel-size 3 --max-iter 2 --single-scale --checkpoint {memory}/saved"
    cli(f"deblur in.png --out {memory}/sharp.png {flags}")
    assert "exists" in cli(f"deblur in.png --out {memory}/sharp.png {flags}", 1)
    cli(f"deblur in.png --out {memory}/folder {flags}")
    found = files(memory)
    expected = deblur(pixels, kernel_size=3, max_iter=2, single_scale=True, random_state=0).image
    for name in ("sharp.png", "folder/image.png"):
        np.testing.assert_array_equal(Image.open(io.BytesIO(found[name])), expected)
    assert any(name.endswith("checkpoint.json") for name in found)

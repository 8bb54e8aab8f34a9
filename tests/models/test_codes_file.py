"""`out=` on a file system that many nodes share, or that is full."""

import errno
import os
import shutil
import tempfile
from collections import Counter
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spring_dist import NMF
from spring_dist._fitting import shared_file

PAGE = 1 << 16  # The largest in use, on ARM and POWER.
SETTINGS = {"n_shards": 5, "n_workers": 1, "random_state": 0, "tol": 0.1}


@pytest.fixture(scope="module")
def data(planted):
    return planted(20_001, 6, 3)


@pytest.fixture
def writes(monkeypatch):
    """For each time that a draft is opened to be written, the ranges of bytes."""
    found, open_ = [], Path.open

    class Watched:
        def __init__(self, file):
            self.file, self.ranges = file, []
            found.append(self.ranges)

        def __getattr__(self, name):
            return getattr(self.file, name)

        def __enter__(self):
            return self

        def __exit__(self, *_):
            self.file.close()

        def write(self, content):
            start = self.file.tell()
            self.ranges.append((start, start + self.file.write(content)))

    def watched(path, mode="r", *rest, **options):
        file = open_(path, mode, *rest, **options)
        return Watched(file) if path.name.startswith(".codes") and mode != "rb" else file

    monkeypatch.setattr(Path, "open", watched)
    return found


def test_no_page_has_two_writers_and_none_is_written_in_part(data, tmp_path, writes):
    codes = NMF(3, **SETTINGS).fit_transform(data, out=tmp_path / "codes.npy")
    np.testing.assert_array_equal(codes, NMF(3, **SETTINGS).fit_transform(data))
    size, ranges = (tmp_path / "codes.npy").stat().st_size, [r for own in writes for r in own]
    assert sum(map(bool, writes)) >= 3  # Workers wrote, and not just the coordinator.
    assert all(start % PAGE == 0 and (stop % PAGE == 0 or stop == size) for start, stop in ranges)
    pages = Counter(page for start, stop in ranges for page in range(start, stop, PAGE))
    assert pages == Counter(range(0, size, PAGE))


LENGTHS = st.sampled_from([1, 128, PAGE - 128, PAGE - 1, PAGE, PAGE + 1, 3 * PAGE, 200_001])


@given(st.lists(LENGTHS, min_size=1, max_size=6), st.sampled_from([1000, PAGE, 10**6]))
def test_ranges_of_any_length_join_up(lengths, piece):
    bounds = np.cumsum([128, *lengths]).tolist()
    content = memoryview(np.random.default_rng(0).bytes(bounds[-1]))
    with tempfile.TemporaryDirectory() as folder:
        shared_file.create(path := Path(folder, "file"), len(content))
        ranges = []
        for start, stop in pairwise(bounds):
            pieces = (content[at : min(at + piece, stop)] for at in range(start, stop, piece))
            ranges.append(shared_file.write_range(path, start, pieces))
        shared_file.finish(path, bytes(content[:128]), ranges)
        assert path.read_bytes() == content


# The second shard begins at byte 96,128, and the third has the block from 196,608 to itself.
@pytest.mark.parametrize("offset", [96_100, 96_140, 196_700])
def test_damage_at_a_seam_is_found_before_the_file_appears(data, tmp_path, monkeypatch, offset):
    def flush_and_damage(descriptor):
        os.pwrite(descriptor, bytes(24), offset)

    monkeypatch.setattr(os, "fsync", flush_and_damage)
    with pytest.raises(OSError, match="does not give back what was written"):
        NMF(3, **SETTINGS).fit_transform(data, out=tmp_path / "codes.npy")
    assert not os.listdir(tmp_path)


def test_a_disk_with_no_room_is_refused_before_the_fit(data, tmp_path, monkeypatch):
    fitted, heard = NMF(3, **SETTINGS).fit(data), []
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=10**9, free=300_000))
    for call in (NMF(3, callback=heard.append).fit_transform, fitted.transform):
        with pytest.raises(OSError, match=r"need 0\.5 MB, and the disk has 0\.3 MB") as refusal:
            call(data, out=tmp_path / "codes.npy")
        assert refusal.value.errno == errno.ENOSPC
    assert not heard and not os.listdir(tmp_path)


def test_a_disk_that_tells_no_size_is_tried(data, tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=0, free=0))
    assert NMF(3, **SETTINGS).fit_transform(data, out=tmp_path / "codes.npy").shape == (20_001, 3)


def test_a_failed_write_keeps_the_model(data, tmp_path):
    resource = pytest.importorskip("resource")
    expected, model = NMF(3, **SETTINGS).fit(data), NMF(3, **SETTINGS)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        with pytest.raises(OSError, match="The model is fitted"):
            model.fit_transform(data, out=tmp_path / "codes.npy")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not os.listdir(tmp_path)
    np.testing.assert_array_equal(model.components_, expected.components_)
    codes = model.transform(data, out=tmp_path / "codes.npy")
    np.testing.assert_array_equal(codes, expected.transform(data))

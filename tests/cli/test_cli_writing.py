"""The command's tables, and what it does when the disk is full."""

import csv
import os
import re
import shutil
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from spring_dist._cli.writing import write_csv

FIT = "nmf a.npy --rank 3 --tol 0.1 --out"


def test_labels_are_quoted_and_read_back(tmp_path):
    names, path = ["plain", 'a "b", c', "two\nlines", ""], tmp_path / "table.csv"
    write_csv(path, ["sample", "x", "y"], names, np.arange(8.0).reshape(4, 2))
    assert path.read_bytes().startswith(b'sample,x,y\r\n"plain",0.0,1.0\r\n"a ""b"", c",2.0,')
    with path.open(newline="") as file:
        assert [row[0] for row in csv.reader(file)] == ["sample", *names]
    write_csv(path, ["sample", "x"], None, np.ones((1, 1)))
    assert path.read_bytes() == b"sample,x\r\n0,1.0\r\n"


def test_a_disk_with_no_room_is_refused_before_the_fit(cli, planted, monkeypatch):
    np.save("a.npy", planted(20_000, 6, 3))
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=10**9, free=300_000))
    refusal = cli(f"{FIT} out", 1)
    assert "the codes need 0.5 MB, and the disk has 0.3 MB free" in refusal.err[0]
    assert "epoch" not in refusal.out and os.listdir() == ["a.npy"]


def test_a_failed_write_keeps_the_model(cli, planted, monkeypatch):
    resource = pytest.importorskip("resource")
    np.save("a.npy", planted(20_000, 6, 3))
    cli(f"{FIT} whole")
    (scratch := Path("scratch").absolute()).mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        (message,) = cli(f"{FIT} out", 1).err
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert sorted(os.listdir()) == ["a.npy", "scratch", "whole"]
    cli(f"transform {re.search('kept in (.*), for', message)[1]} a.npy --out out")
    np.testing.assert_allclose(np.load("out/codes.npy"), np.load("whole/codes.npy"), atol=1e-6)

"""The default path on Linux made to look like Windows or macOS. Neither is really run."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from spring_dist import NMF

pytestmark = [
    pytest.mark.lengthy,
    pytest.mark.skipif(sys.platform != "linux", reason="the simulation reads /proc"),
]


@pytest.mark.parametrize("system", ["windows", "macos"])
def test_the_default_path(system, planted, tmp_path):
    np.save(tmp_path / "data.npy", data := planted(60, 12, 3))
    np.save(tmp_path / "tall.npy", tall := planted(20_000, 12, 3))
    names = [f"gène_{n}" for n in range(12)]
    np.savetxt(
        tmp_path / "table.csv",
        data,
        delimiter=",",
        header=",".join(names),
        comments="",
        encoding="utf-8",
    )
    # No UTF-8 by default, as on Windows.
    env = os.environ | {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    script = Path(__file__).with_name("other_systems.py")
    subprocess.run([sys.executable, script, system], cwd=tmp_path, env=env, check=True)

    def record(name):
        return json.loads((tmp_path / name / "result.json").read_text())

    workers = [worker["name"] for worker in record("consensus")["workers"]]
    assert all(("process" if system == "macos" else "thread") in name for name in workers)
    least = NMF(3, random_state=0).fit(data).reconstruction_err_
    assert record("consensus")["reconstruction_err"] < 2 * least
    assert names[0] in (tmp_path / "table" / "components.csv").read_text("utf-8")
    codes, components = (
        np.load(tmp_path / "streamed" / f"{n}.npy") for n in ("codes", "components")
    )
    error = np.linalg.norm(tall - codes @ components)
    assert error == pytest.approx(NMF(3, random_state=0).fit(tall).reconstruction_err_, rel=0.02)
    np.testing.assert_allclose(np.load(tmp_path / "again" / "codes.npy"), codes, atol=1e-6)

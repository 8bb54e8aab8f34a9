"""Nodes that share a home folder, and so one folder of compiled kernels."""

import os
import shutil
import subprocess
import sys

import pytest

SCRIPT = """
import sys, numpy as np
from spring_dist._kernels.scan import _scan, scan_rows
from spring_dist._kernels.simd import VECTOR_BYTES

squares = np.empty(1)
scan_rows(np.array([1, -2], sys.argv[1]), np.array([0, 2]), squares)
print(squares[0], len(_scan.launcher.stats.cache_hits), VECTOR_BYTES)
"""


def run(cache, dtype, **cpu):
    env = os.environ | cpu | {"NUMBA_CACHE_DIR": str(cache)}
    printed = subprocess.check_output([sys.executable, "-c", SCRIPT, dtype], env=env)
    return tuple(map(float, printed.split()))


@pytest.mark.slow
def test_no_node_loads_what_another_compiled_at_the_same_moment(tmp_path):
    nodes = [("f8", {"NUMBA_CPU_NAME": "generic"}), ("f8", {}), ("f4", {})]
    written = []
    for index, (dtype, cpu) in enumerate(nodes):
        # Each finds the cache empty, and the last to write a file wins.
        own = tmp_path / str(index)
        assert run(own, dtype, **cpu)[:2] == (5, 0)
        written += [path.relative_to(own) for path in own.rglob("*.nb?")]
        shutil.copytree(own, tmp_path / "shared", dirs_exist_ok=True)
    assert len(set(written)) == len(written) == 2 * len(nodes)
    # The width of vectors is in the code, so it may depend on the target alone and not the host.
    assert run(tmp_path / "shared", "f8", NUMBA_CPU_NAME="generic") == (5, 1, 32)

"""Compiled kernels on disk, after an upgrade of this package or of Numba."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import spring_dist

pytestmark = pytest.mark.slow

HELPER = "from .jit import inner\n@inner\ndef offset():\n    return {}\n"
CALLER = (
    "from .helper import offset\nfrom .jit import bare\n@bare\ndef run():\n    return offset()\n"
)
RUN = "from package.caller import run; print(run(), len(run.stats.cache_hits))"


@pytest.fixture
def package(tmp_path):
    """Our way of compiling, with a kernel whose helper lies in another file."""
    (folder := tmp_path / "package").mkdir()
    for name in ("__init__.py", "jit.py", "cache.py"):
        shutil.copy(Path(spring_dist.__file__).parent / "_kernels" / name, folder)
    (folder / "caller.py").write_text(CALLER)
    (folder / "helper.py").write_text(HELPER.format(1))
    return folder


def result_and_hits(package, prelude=""):
    command = [sys.executable, "-Bc", f"{prelude}\n{RUN}"]
    env = os.environ | {"NUMBA_CACHE_DIR": str(package.parent / "cache")}
    return tuple(map(int, subprocess.check_output(command, cwd=package.parent, env=env).split()))


def test_a_changed_helper_is_compiled_into_its_callers(package):
    assert result_and_hits(package) == (1, 0)
    assert result_and_hits(package) == (1, 1)
    (package / "helper.py").write_text(HELPER.format(2))
    assert result_and_hits(package) == (2, 0)


RENAMED_ATTRIBUTE = """
from numba.core.caching import Cache
original = Cache.__init__
def renaming(self, function):
    original(self, function)
    self._files = vars(self).pop("_cache_file")
Cache.__init__ = renaming
"""
REMOVED_CLASS = "import numba.core.caching as caching; del caching.IndexDataCacheFile"


@pytest.mark.parametrize("change", [RENAMED_ATTRIBUTE, REMOVED_CLASS], ids=["renamed", "removed"])
def test_a_numba_whose_private_parts_have_changed_costs_only_the_cache(package, change):
    assert result_and_hits(package, change) == (1, 0)
    assert not list(package.parent.rglob("*.nb?"))

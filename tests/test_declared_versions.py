"""pyproject.toml's lower bounds. scripts/setup/check_lowest_versions.sh runs the code on them."""

import runpy
from pathlib import Path

import pytest
from packaging.version import Version

SCRIPT = Path(__file__).parents[1] / "scripts" / "setup" / "lowest_versions.py"


@pytest.fixture(scope="module")
def lowest():
    """This fails if a dependency has no lower bound."""
    found = runpy.run_path(str(SCRIPT))["lowest_versions"]()
    return {name: Version(version) for name, version in found.items()}


@pytest.mark.parametrize(
    ("name", "needed"), [("ray", "2.52"), ("dask", "2025.5.1"), ("anndata", "0.12")]
)
def test_versions_that_are_known_to_fail_are_ruled_out(lowest, name, needed):
    assert lowest[name] >= Version(needed)


def test_s3fs_and_fsspec_are_released_in_step(lowest):
    assert lowest["s3fs"] == lowest["fsspec"]

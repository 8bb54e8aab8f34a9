"""The installed scikit-learn's tests of NMF and sparse PCA, with our classes in place of theirs."""

import inspect
import re
import tempfile
from collections import Counter

import pytest
import sklearn.decomposition
from sklearn.decomposition import _nmf, _sparse_pca

import spring_dist

NAMES = ["NMF", "MiniBatchNMF", "non_negative_factorization", "SparsePCA", "MiniBatchSparsePCA"]
MODULES = [f"sklearn.decomposition.tests.test_{name}" for name in ("nmf", "sparse_pca")]


class Tally:
    def __init__(self):
        self.passed, self.failed = 0, Counter()

    def pytest_collection_modifyitems(self, items):
        """The others test scikit-learn's private functions, and would pass without us."""
        pattern = re.compile(rf"\b({'|'.join(NAMES)})\b")
        items[:] = [item for item in items if pattern.search(inspect.getsource(item.function))]

    def pytest_runtest_logreport(self, report):
        self.passed += report.passed and report.when == "call"
        if report.failed:
            self.failed[report.nodeid.partition("::")[2].partition("[")[0]] += 1


def main():
    ours = {name: getattr(spring_dist, name) for name in NAMES}
    for module in (sklearn.decomposition, _nmf, _sparse_pca):
        vars(module).update({name: ours[name] for name in NAMES if hasattr(module, name)})
    tally = Tally()
    with tempfile.NamedTemporaryFile(suffix=".ini") as empty:
        options = ["-q", "--tb=line", "-c", empty.name, "-p", "no:cacheprovider"]
        pytest.main([*options, "--disable-warnings", "--pyargs", *MODULES], [tally])
    for name, count in tally.failed.most_common():
        print(f"{count:4d}  {name}")
    total = tally.passed + tally.failed.total()
    print(f"scikit-learn {sklearn.__version__}: {tally.passed} of {total} pass")
    return tally.passed < 0.8 * total


if __name__ == "__main__":
    raise SystemExit(main())

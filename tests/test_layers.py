import ast
import subprocess
import sys
import tempfile
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import spring_dist

PACKAGE = Path(spring_dist.__file__).parent
LAYERS = [
    *(
        "_types",
        "_docstrings",
        "_extras",
        "_paths",
        "_files",
        "_losses",
        "_kernels",
        "_backends",
        "_rows",
        "_io",
    ),
    *("prox", "_subproblems", "_datafits", "_problems", "_device", "_solver", "_fitting"),
    *("_report", "_models", "_deblur", "_cli", "__main__", "__init__"),
]


def import_graph(package):
    """What each module imports from the package, inside functions and for type checks too."""
    paths = {
        path.relative_to(package).with_suffix("").parts: path for path in package.rglob("*.py")
    }
    graph = {module: set() for module in paths}
    for module, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom) and not getattr(node, "level", 0):
                assert "spring_dist" not in ast.unparse(node), f"{path}: use a relative import"
            elif isinstance(node, ast.ImportFrom):
                base = (*module[: -node.level], *(node.module.split(".") if node.module else ()))
                for alias in node.names:
                    homes = (*base, alias.name), (*base, alias.name, "__init__"), base
                    graph[module].add(next((h for h in homes if h in paths), (*base, "__init__")))
    return graph


def test_imports_point_one_way():
    for module, imported in import_graph(PACKAGE).items():
        assert {other[0] for other in imported} <= set(LAYERS[: LAYERS.index(module[0]) + 1]), (
            module
        )


def test_no_imports_form_a_circle():
    graph = import_graph(PACKAGE)
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph)


def test_a_circle_through_a_function_would_be_found(tmp_path):
    (tmp_path / "a.py").write_text("from .b import f")
    (tmp_path / "b.py").write_text("def f():\n    from . import a")
    with pytest.raises(CycleError):
        TopologicalSorter(import_graph(tmp_path)).prepare()


@pytest.mark.slow
def test_workers_import_neither_scikit_learn_nor_plotting():
    script = """
import sys, numpy as np
import spring_dist as sd
from spring_dist._backends import cluster

def check_then_close(self, *_, close=cluster.Cluster.__exit__):
    print(*self.map(lambda shard: sorted({"sklearn", "matplotlib"} & set(sys.modules))))
    close(self)

cluster.Cluster.__exit__ = check_then_close
A, settings = np.random.rand(20, 6), dict(backend="processes", n_workers=1, max_iter=2)
for kind in (sd.NMF, sd.SparsePCA, sd.RobustPCA):
    kind(2, checkpoint=sys.argv[1] + kind.__name__, **settings).fit_transform(A)
sd.select_rank(A, [1], **settings)
sd.minimize(lambda x, rows: 0.0, {"x": sd.Block(0.0, lambda x, rows: 0.0)}, A, **settings)
"""

    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-Wignore", "-c", script, f"{folder}/"]
        assert subprocess.check_output(command, text=True).split() == ["[]"] * 5

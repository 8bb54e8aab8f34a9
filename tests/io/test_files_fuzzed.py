"""A quick share of `python -m scripts.benchmarks.reading fuzz`."""

import pytest
from mutation import mutated, originals, outcome


@pytest.mark.parametrize(
    ("name", "content", "options"), originals(), ids=[o[0] for o in originals()]
)
def test_a_mutated_file_gives_a_matrix_or_a_clear_error(tmp_path, name, content, options):
    (path := tmp_path / name).write_bytes(content)
    assert outcome(path, options) == ("refused" if name == "ratings.csv" else "matrix")
    outcomes = set()
    for seed in range(12):
        path.write_bytes(mutated(content, f"{name} {seed}"))
        outcomes.add(outcome(path, options))
    assert outcomes - {"matrix"}

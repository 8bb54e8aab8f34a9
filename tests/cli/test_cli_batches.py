"""--batch-key on each command that takes it."""

import json
from pathlib import Path

import numpy as np
import pandas
import pytest

from spring_dist import NMF

anndata = pytest.importorskip("anndata")


@pytest.fixture
def cells(cli, planted):
    """Their batches are in a column whose name looks like a number."""
    A, sites = planted(200, 20, 3), np.arange(200) % 2
    A[sites == 1, :5] *= 2
    adata = anndata.AnnData(A, pandas.DataFrame({"2024": sites}, list(map(str, range(200)))))
    adata.write_h5ad("cells.h5ad")
    return adata


def test_a_fit_and_a_transform_by_batch(cli, cells):
    said = cli("nmf cells.h5ad --rank 3 --batch-key 2024 --batch-penalty 2 --out fit").out
    model = NMF(3, batch_key="2024", batch_penalty=2, random_state=0)
    codes, record = model.fit_transform(cells), json.loads(Path("fit/result.json").read_text())
    np.testing.assert_allclose(np.load("fit/codes.npy"), codes, atol=1e-6)
    assert record["batches"] == ["0", "1"] and "Batches: 2." in said
    np.testing.assert_allclose(record["shared"], model.shared_, 1e-6)
    assert "What the batches add" in Path("fit/report.html").read_text()
    cells.obs.columns = ["site"]
    cells[::-1].write_h5ad("new.h5ad")
    assert "of which 0 are new" in cli("transform fit new.h5ad --batch-key site --out new").out
    np.testing.assert_allclose(np.load("new/codes.npy"), codes[::-1], atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*rank")
@pytest.mark.parametrize("command", ["rank", "consensus --n-init 3"])
def test_the_choice_of_rank_goes_by_batch(cli, cells, command):
    def error(flags, out):
        cli(f"{command} cells.h5ad --ranks 3 {flags} --out {out}")
        record = json.loads(Path(out, "result.json").read_text())
        return record.get("reconstruction_err") or record["errors"][0]

    assert error("--batch-key 2024 --batch-penalty 0.1", "by-batch") < 0.7 * error("", "plain")

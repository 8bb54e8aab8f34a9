import json
from pathlib import Path

import numpy as np
import pytest

from spring_dist import ConsensusNMF, load_model

pd = pytest.importorskip("pandas")

RUN = "consensus counts.csv --n-init 6 --out out"
NAMES = ["=cmd|x", "<script>alert(1)</script>", "SBS5"]


@pytest.fixture
def counts(cli):
    rng, genes = np.random.default_rng(0), [f"gene{number}" for number in range(30)]
    truth = pd.DataFrame(np.kron(np.eye(3), np.ones(10)) + 0.05, NAMES, genes)
    truth.to_csv("rows.csv")
    truth.T[::-1].to_csv("columns.csv")
    cells = [f"cell{number}" for number in range(200)]
    frame = pd.DataFrame(rng.poisson(9 * rng.dirichlet([0.2] * 3, 200) @ truth), cells, genes)
    frame.to_csv("counts.csv")
    return frame


@pytest.mark.parametrize("reference", ["rows.csv", "columns.csv"])
def test_from_counts_to_tables_and_a_report(cli, counts, reference):
    assert not cli(f"{RUN} --ranks 2:5 --resample rows --reference {reference}").err
    model = ConsensusNMF(range(2, 6), n_init=6, resample="rows", random_state=0).fit(counts)
    np.testing.assert_allclose(np.load("out/components.npy"), model.components_, atol=1e-9)
    np.testing.assert_allclose(pd.read_csv("out/ranks.csv").stability, model.rank_stabilities_)
    table, every = pd.read_csv("out/stability.csv"), pd.read_csv("out/all_ranks.csv", index_col=0)
    assert set(table.reference) == {"'=cmd|x", *NAMES[1:]} and table.cosine.min() > 0.99
    np.testing.assert_allclose(every.filter(like="rank_3_").T, model.components_, atol=1e-9)
    page = Path("out/report.html").read_text()
    assert "<script" not in page and "like &lt;script&gt;" in page and "data:image/png" in page
    assert "--n-shards" not in json.loads(Path("out/result.json").read_text())["arguments"]
    assert load_model("out/model.npz").n_components == [2, 3, 4, 5]
    cli("transform out counts.csv --out again")
    np.testing.assert_allclose(np.load("again/codes.npy"), np.load("out/codes.npy"), atol=1e-6)


def test_single_cells_get_gene_scores_and_an_anndata(cli, counts):
    anndata = pytest.importorskip("anndata")
    assert "largest one tried" in cli(f"{RUN} --ranks 2,3 --n-genes 24").err[0]
    adata = anndata.read_h5ad("out/consensus.h5ad")
    assert list(adata.obs_names) == list(counts.index)
    assert list(adata.var_names) == list(counts.columns)
    np.testing.assert_array_equal(adata.obsm["X_nmf"], np.load("out/codes.npy"))
    scores = pd.read_csv("out/gene_scores.csv", index_col=0)
    np.testing.assert_allclose(scores, adata.varm["nmf_scores"])
    assert np.count_nonzero(adata.varm["nmf"].any(axis=1)) == 24


def test_another_rank_from_the_same_checkpoint_fits_nothing_again(cli, counts):
    assert "start 1 of" in cli(f"{RUN} --ranks 2:4 --checkpoint saved").out
    assert "start 1 of" not in cli(f"{RUN} --ranks 2 --checkpoint saved --overwrite").out
    assert len(np.load("out/components.npy")) == 2


def test_references_of_other_features_are_refused(cli, counts):
    pd.read_csv("rows.csv", index_col=0).add_prefix("other_").to_csv("other.csv")
    (message,) = cli(f"{RUN} --ranks 3 --reference other.csv", code=1).err
    assert "neither are the data's 30 features, named like 'gene0'" in message


@pytest.mark.slow
def test_rank_by_stability(cli, counts):
    cli("rank counts.csv --ranks 3,9 --by stability --n-init 5 --out out")
    table = pd.read_csv("out/ranks.csv")
    assert list(table) == ["rank", "held_out_rmse", "training_rmse", "stability"]
    assert json.loads(Path("out/result.json").read_text())["rank"] == 3

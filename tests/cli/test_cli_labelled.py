"""From several files, or a cube, to results that keep their labels."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from spring_dist import NMF, open_matrix

pd = pytest.importorskip("pandas")


def test_several_files_keep_their_names_and_obs(cli, planted):
    anndata = pytest.importorskip("anndata")
    frame = pd.DataFrame(planted(6, 4, 2), list("ABCDEF"), list("wxyz"))
    obs = pd.DataFrame({"donor": list("ppqqrr"), "age": range(6)}, frame.index)
    anndata.AnnData(frame, obs).write_h5ad("=one.h5ad")
    anndata.AnnData(frame[list("zyx")], obs[["donor"]]).write_h5ad("two.h5ad")
    (warning,) = cli("nmf =one.h5ad two.h5ad --rank 2 --out out --group-by donor").err
    assert "leaves out 1. two.h5ad costs the most" in warning and "--join outer" in warning
    codes, adata = pd.read_csv("out/codes.csv"), anndata.read_h5ad("out/labelled.h5ad")
    assert list(codes) == ["sample", "component_0", "component_1", "file"]
    assert codes.iloc[[0, 7], [0, 3]].values.tolist() == [["A", "'=one"], ["B", "two"]]
    assert adata.obs.loc["C-=one"].tolist() == ["q", 2, "=one"]
    assert_array_equal(adata.obsm["X_nmf"], np.load("out/codes.npy"))
    assert_array_equal(adata.varm["nmf"].T, np.load("out/components.npy"))
    assert "Use of the components by donor" in Path("out/report.html").read_text("utf-8")
    parts = json.loads(Path("out/result.json").read_text())["input"]["parts"]
    assert parts == {"names": ["=one", "two"], "bounds": [0, 6, 12]}

    assert not cli("spca '*.h5ad' --join outer --rank 1 --out all").err
    assert anndata.read_h5ad("all/labelled.h5ad").varm["spca"].shape == (4, 1)
    cli("transform out two.h5ad =one.h5ad --out again --join inner")
    again = anndata.read_h5ad("again/labelled.h5ad")
    assert_array_equal(again.varm["nmf"], adata.varm["nmf"])
    assert "no annotation 'sex'" in cli("nmf two.h5ad --rank 1 --out no --group-by sex", 1).err[0]


def test_annotations_that_cannot_be_read_do_not_cost_the_fit(cli, planted):
    anndata, h5py = pytest.importorskip("anndata"), pytest.importorskip("h5py")
    anndata.AnnData(planted(6, 4, 2), {"age": range(6)}).write_h5ad("a.h5ad")
    with h5py.File("a.h5ad", "a") as file:
        file["obs/age"].attrs["encoding-type"] = "of a later version"
    assert "labelled.h5ad is left out" in cli("nmf a.h5ad --rank 2 --out out").err[0]
    assert Path("out/codes.csv").exists() and not Path("out/labelled.h5ad").exists()


def test_the_pieces_of_one_table_need_no_file_column(cli, planted):
    frame = pd.DataFrame(planted(6, 4, 2), list("ABCDEF"), list("wxyz"))
    frame[:3].to_csv("1.csv")
    frame[3:].to_csv("2.csv")
    cli("nmf '*.csv' --rank 2 --out out")
    assert pd.read_csv("out/codes.csv", index_col=0).shape == (6, 2)


def test_a_cube_gives_maps(cli, planted):
    xarray, _ = pytest.importorskip("xarray"), pytest.importorskip("h5netcdf")
    cube = xarray.DataArray(planted(24, 30).T.reshape(30, 4, 6), dims=["band", "y", "x"])
    cube.assign_coords(x=np.arange(6) / 2).to_netcdf("a.nc")
    np.save("a.npy", cube)
    assert "--features and one of 'band', 'y', 'x'" in cli("nmf a.nc --rank 2 --out no", 1).err[0]
    cli("nmf a.nc --features band --rank 2 --out named")
    cli("nmf a.npy --features 0 --rank 2 --out plain")
    maps = xarray.load_dataarray("named/code_maps.nc")
    assert maps.dims == ("y", "x", "component") and maps["x"][-1] == 2.5
    assert_allclose(maps, np.load("plain/code_maps.npy"))
    assert Path("named/report.html").read_text("utf-8").count("<img") == 2


@pytest.mark.lengthy
def test_two_protocols_with_genes_in_rows(cli, data_file):
    folder = data_file("cell_lines")
    tables = [pd.read_csv(file) for file in sorted(folder.glob("*.count.csv.gz"))]
    expected = pd.concat([table.T for table in tables], join="inner")
    cli(f"nmf '{folder}/*.count.csv.gz' --transpose --rank 4 --out out")
    codes = pd.read_csv("out/codes.csv", index_col=["file", "sample"])
    assert codes.groupby("file").size().to_dict() == {"sc_celseq2": 274, "sc_dropseq": 225}

    source = open_matrix(sorted(folder.glob("*.count.csv.gz")), transpose=True, join="inner")
    assert_array_equal(source.read(0, 499), expected[source.column_names])
    assert source.shape == expected.shape
    model = NMF(4, random_state=0).set_output(transform="pandas")
    assert list(model.fit_transform(source).index) == list(codes.index)

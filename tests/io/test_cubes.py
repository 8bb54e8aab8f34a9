"""Arrays of more than two axes go in with their features' axis named, and come out as maps."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from spring_dist import NMF, RobustPCA, open_matrix
from spring_dist._io.files import lazy

CUBE = np.random.default_rng(0).random((3, 4, 5, 6))
DIMS = "time", "band", "y", "x"
ROWS = np.moveaxis(CUBE, 1, -1).reshape(-1, 4)


@pytest.fixture
def cube():
    xarray = pytest.importorskip("xarray")
    times = np.array(["2020-01-01", "2020-01-05", "2020-02-01"], "datetime64[ns]")
    coordinates = {"time": times, "band": [450.5, 550, 650, 750], "y": list("abcde")}
    coordinates["latitude"] = ("y", "x"), CUBE[0, 0], {"units": "degrees_north"}
    coordinates["width"] = "band", [1, 2, 3, 4]
    return xarray.DataArray(CUBE, coordinates, DIMS, "light")


def saved(folder, kind):
    if kind == "h5":
        with pytest.importorskip("h5py").File(folder / "a.h5", "w") as file:
            file.create_dataset("cube", data=CUBE, chunks=(2, 2, 2, 4))
    elif kind == "zarr":
        pytest.importorskip("zarr").create_array(folder / "a.zarr", data=CUBE, chunks=(2, 2, 2, 4))
    else:
        np.save(folder / "a.npy", CUBE.astype(">f8", order=kind))
    return next(folder.iterdir())


@pytest.mark.parametrize("block_bytes", [1, 200, 1 << 20])
@pytest.mark.parametrize("kind", ["C", "F", "h5", "zarr"])
def test_any_rows_of_a_file_along_any_axis(tmp_path, monkeypatch, kind, block_bytes):
    monkeypatch.setattr(lazy, "_BLOCK_BYTES", block_bytes)
    path = saved(tmp_path, kind)
    for axis in (0, 1, 2, -1):
        source = open_matrix(path, features=axis)
        rows = np.moveaxis(CUBE, axis, -1).reshape(-1, CUBE.shape[axis])
        assert source.shape == rows.shape
        assert_array_equal(source.part(7, 53).read(0, 46), rows[7:53])
        assert_array_equal(source.read(52, len(rows)), rows[52:])


def test_an_array_gives_maps_with_the_components_last():
    source, expected = open_matrix(CUBE, features=1), NMF(2, random_state=0).fit_transform(ROWS)
    maps = (model := NMF(2, random_state=0)).fit_transform(source)
    assert_array_equal(maps, expected.reshape(3, 5, 6, 2))
    assert model.inverse_transform(maps).shape == (3, 5, 6, 4)
    robust = RobustPCA(1).fit(source)
    assert_array_equal(robust.outliers(source), robust.outliers(ROWS))


@pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:The data type")
@pytest.mark.parametrize("form", ["memory", "dask", "netcdf", "zarr"])
def test_named_axes_give_maps_with_their_coordinates(cube, form, tmp_path):
    data = cube
    if form == "dask":
        pytest.importorskip("distributed")
        data = cube.chunk({"time": 2, "band": 2, "x": 4})
    elif form == "netcdf":
        pytest.importorskip("h5netcdf")
        cube.to_dataset().assign(mask=cube[0, 0, :, :].variable).to_netcdf(
            data := tmp_path / "a.nc"
        )
    elif form == "zarr":
        pytest.importorskip("zarr")
        cube.to_zarr(data := tmp_path / "a.zarr")
    model = NMF(2, random_state=0)
    maps = model.fit_transform(open_matrix(data, features="band"))
    assert maps.dims == ("time", "y", "x", "component")
    assert (maps.chunks is not None) == (form == "dask")
    assert {*maps.coords} == {"time", "y", "latitude", "component"}
    for name in ("time", "y", "latitude"):
        assert_array_equal(maps[name], cube[name])
    assert maps["latitude"].attrs == {"units": "degrees_north"}
    assert list(model.feature_names_in_) == ["450.5", "550.0", "650.0", "750.0"]
    assert_allclose(maps.values.reshape(-1, 2), model.transform(ROWS), atol=1e-6)


def test_a_cube_on_a_cluster_leaves_its_maps_there(cube, dask_client):
    model = NMF(2, random_state=0, backend=dask_client)
    maps = model.fit_transform(open_matrix(cube.chunk({"y": 2}), features="band"))
    rows = dask_client.compute(maps.data).result().reshape(-1, 2)
    assert_allclose(rows, model.set_params(backend=None).transform(ROWS), atol=1e-6)


def test_a_frame_of_a_cubes_codes_is_indexed_by_its_coordinates(cube):
    model = NMF(2, random_state=0).set_output(transform="pandas")
    codes = model.fit_transform(open_matrix(cube, features="band"))
    assert codes.index.names == ["time", "y", "x"]
    assert_allclose(codes.loc["2020-01-05", "b", 2], model.transform(ROWS).iloc[38], atol=1e-6)


def test_a_cube_asks_for_its_axis_and_advises_no_reshape(tmp_path):
    for data in (CUBE, saved(tmp_path, "C")):
        with pytest.raises(ValueError, match="which axis holds the features") as refusal:
            NMF(2).fit(data)
        assert "eshape" not in str(refusal.value)
    with pytest.raises(ValueError, match=r"no axis 4: .* from 0 to 3"):
        open_matrix(CUBE, features=4)
    with pytest.raises(ValueError, match="Reshape your data"):
        NMF(2).fit(np.ones(5))


def test_a_refusal_lists_the_named_axes(cube):
    with pytest.raises(ValueError, match="features= and one of 'time', 'band', 'y', 'x'"):
        NMF(2).fit(cube)
    with pytest.raises(ValueError, match="no axis 'wavelength'"):
        open_matrix(cube, features="wavelength")

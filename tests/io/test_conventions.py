"""Files as their own libraries write them: Delta, netCDF, Zarr and pandas's Parquet."""

import json
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from spring_dist import open_matrix
from spring_dist._io.opening import as_source

deltalake, netcdf, pandas, pyarrow, parquet, xarray, zarr = map(
    pytest.importorskip,
    ["deltalake", "h5netcdf.legacyapi", "pandas", "pyarrow", "pyarrow.parquet", "xarray", "zarr"],
)
pytestmark = pytest.mark.filterwarnings("ignore:::zarr")

A = np.random.default_rng(0).random((20, 3))
FRAME = pandas.DataFrame(A, columns=["Fe", "Zn", "Pb"])


def whole(path):
    source = open_matrix(path)
    return source.read(0, source.shape[0])


@pytest.fixture(scope="module")
def lake(tmp_path_factory):
    """A table that was written over twice, and a plain file beside it."""
    lake = tmp_path_factory.mktemp("lake")
    for scale in (3, 2, 1):
        frame = (scale * FRAME).assign(site=np.repeat(["east", "west:1"], 10))
        deltalake.write_deltalake(lake / "table", frame, partition_by="site", mode="overwrite")
    deltalake.DeltaTable(lake / "table").create_checkpoint()
    FRAME[:2].to_parquet(lake / "z.parquet")
    return lake


@pytest.mark.parametrize(
    ("name", "rows"),
    [
        *((name, A) for name in ("table", "table/*", "table/*/*.parquet", "t*/**/*.parquet")),
        *((name, A[:10]) for name in ("table/site=east", "table/site=east/*.parquet", "*/*=e*")),
        *((name, np.vstack([A, A[:2]])) for name in ("", "*", "**/*.parquet")),
    ],
)
def test_deleted_rows_of_a_delta_table_stay_deleted(lake, name, rows):
    assert_array_equal(whole(lake / name), rows)


@pytest.mark.parametrize(("mark", "name"), [("metadata", ""), (".hoodie", "table/data")])
def test_other_tables_with_logs_are_refused_from_above_and_below(tmp_path, mark, name):
    for folder in ("data", mark):
        (tmp_path / "table" / folder).mkdir(parents=True)
    (tmp_path / "table" / mark / "v1.metadata.json").write_text("{}")
    FRAME.to_parquet(tmp_path / "table/data/a.parquet")
    with pytest.raises(ValueError, match="Iceberg or Hudi"):
        open_matrix(tmp_path / name)


def write_netcdf(path, stored, n_rows=None, **attributes):
    with netcdf.Dataset(path, "w") as file:
        file.createDimension("time", n_rows or len(stored))
        file.createDimension("x", stored.shape[1])
        variable = file.createVariable("v", stored.dtype, ("time", "x"))
        variable[: len(stored)] = stored
        variable.attrs.update(attributes)
    return path


@pytest.mark.parametrize(
    ("limits", "gaps"),
    [
        ({"valid_range": np.float32([185, 331])}, [0, 0, 0, 1]),
        ({"valid_min": 185.0, "valid_max": 400.0}, [0, 0, 0, 0]),
        ({"valid_range": np.int16([-29_000, 0])}, [1, 0, 0, 0]),
        ({"valid_range": np.float32([7500, 65535])}, [0, 0, 0, 0]),
        ({"valid_range": [185, 400]}, [0, 0, 0, 0]),
    ],
)
def test_a_valid_range_is_in_the_units_that_its_type_tells(tmp_path, limits, gaps):
    stored = np.int16([[-29_266, -20_000], [-14_666, -10_000]])
    packing = {"scale_factor": 0.01, "add_offset": 477.66}
    path = write_netcdf(tmp_path / "a.nc", stored, **packing, **limits)
    kelvins = xarray.load_dataset(path, engine="h5netcdf").v.values.ravel()
    assert_allclose(whole(path).ravel(), np.where(gaps, np.nan, kelvins))


@pytest.mark.parametrize("kind", ["i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"])
def test_cells_that_were_never_written_are_missing(tmp_path, kind):
    path = write_netcdf(tmp_path / "a.nc", np.array([[1, 2]], kind), n_rows=2)
    assert_array_equal(whole(path), [[1, 2], [np.nan, np.nan]])


@pytest.mark.parametrize("form", ["netCDF", 2, 3])
@pytest.mark.parametrize(
    "encoding",
    [
        {},
        {"_FillValue": -9.0},
        {"dtype": "u8", "scale_factor": 0.01, "_FillValue": 2**40},
        {"dtype": "i2", "scale_factor": 0.001, "add_offset": 5.0, "missing_value": -1},
        {"dtype": "i1", "scale_factor": 0.004, "_Unsigned": "true", "_FillValue": -1},
    ],
)
def test_what_xarray_writes_is_read_as_xarray_reads_it(tmp_path, form, encoding):
    data = xarray.Dataset({"v": FRAME.mask(FRAME < 0.1)})
    data.v.encoding, path = encoding, tmp_path / "a"
    if form == "netCDF":
        data.to_netcdf(path, engine="h5netcdf")
    else:
        data.to_zarr(path, zarr_format=form)
    theirs = xarray.load_dataset(path, engine="h5netcdf" if form == "netCDF" else "zarr").v
    assert_allclose(whole(path), theirs)
    assert open_matrix(path).column_names == list(FRAME)


@pytest.mark.parametrize("kept", ["__index_level_0__", "__null_dask_index__"])
def test_an_index_that_lost_its_metadata_is_no_data(tmp_path, kept):
    index = np.random.default_rng(0).permutation(99)[:20]
    parquet.write_table(pyarrow.table({**FRAME, kept: index}), path := tmp_path / "a.parquet")
    for data in (path, parquet.read_table(path), pandas.read_parquet(path)):
        for source in (open_matrix(data), as_source(data)):
            assert_array_equal(source.read(0, 20), A)
            assert source.row_names == list(map(str, index))
    frames = pytest.importorskip("dask.dataframe")
    assert as_source(frames.from_pandas(data)).column_names == list(FRAME)


def test_a_netcdf_file_and_its_array_have_the_same_names(tmp_path):
    array = xarray.DataArray(A, {"nm": np.float32([400.1, 400.2, 400.3])}, ("pixel", "nm"), "v")
    array.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    for data in (array, tmp_path / "a.nc"):
        assert as_source(data).column_names == ["400.1", "400.2", "400.3"]


@pytest.mark.parametrize("place", ["first", "last", "index"])
def test_periods_name_the_rows(tmp_path, place):
    months, frame = pandas.period_range("2020-01", periods=20, freq="M")[::-1], FRAME.copy()
    frame.insert(3 * (place == "last"), "when", months)
    (frame.set_index("when") if place == "index" else frame).to_parquet(tmp_path / "a.parquet")
    assert_array_equal(whole(tmp_path / "a.parquet"), A)
    assert open_matrix(tmp_path / "a.parquet").row_names == list(map(str, months))


@pytest.mark.slow
def test_periods_in_a_process_that_has_not_met_them(tmp_path):
    days = pandas.period_range("2020-01-01", periods=20, freq="D")
    FRAME.assign(when=days).to_parquet(path := tmp_path / "a.parquet")
    script = "import sys, spring_dist; m = spring_dist.open_matrix(sys.argv[1]); "
    command = [sys.executable, "-c", script + "print(m.shape, m.row_names[1])", path]
    assert subprocess.check_output(command, text=True) == "(20, 3) 2020-01-02\n"


@pytest.mark.parametrize("name", ["", "X"])
def test_rectilinear_chunks(tmp_path, name):
    zarr.create_array(tmp_path, name=name or None, shape=A.shape, dtype=A.dtype, compressors=None)
    about = json.loads((tmp_path / name / "zarr.json").read_text())
    grid = {"kind": "inline", "chunk_shapes": [[5, 12, 3], [3]]}
    about["chunk_grid"] = {"name": "rectilinear", "configuration": grid}
    (tmp_path / name / "zarr.json").write_text(json.dumps(about))
    for number, rows in enumerate(np.split(A, [5, 17])):
        (folder := tmp_path / name / "c" / str(number)).mkdir(parents=True)
        (folder / "0").write_bytes(rows.tobytes())
    if not hasattr(zarr.Array, "read_chunk_sizes"):
        with pytest.raises(ValueError, match=r"rectilinear chunks need zarr 3\.2"):
            open_matrix(tmp_path)
        return
    assert_array_equal(whole(tmp_path), A)
    assert len(open_matrix(tmp_path).notes) == 1
    assert_array_equal(open_matrix(tmp_path, transpose=True).read(1, 3), A.T[1:])

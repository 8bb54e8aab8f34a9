"""Formats that say where their data is, TIFF in its many forms, and formats that are only named."""

import gzip
import json
import zipfile

import numpy as np
import pytest
import scipy.sparse
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from spring_dist._io.files import open_file

anndata, h5py, imagecodecs, pandas, zarr, pyarrow = map(
    pytest.importorskip, ["anndata", "h5py", "imagecodecs", "pandas", "zarr", "pyarrow"]
)
pytestmark = pytest.mark.filterwarnings("ignore:::anndata", "ignore:::zarr")

GCT_2 = "#1.2⏎2→2⏎Name→Description→S1→S2⏎1001→7157→3→4⏎1002→672→5→6"
GCT_3 = "#1.3⏎2→2→1→1⏎id→entrez→S1→S2⏎dose→na→10→20⏎g1→7157→3→4⏎g2→672→5→6"
GEO = (
    '!Series_title→"x"⏎!series_matrix_table_begin⏎"ID_REF"→"GSM1"→"GSM2"⏎"a_at"→1.5→2.5⏎'
    '"b_at"→3.5→0.5⏎!series_matrix_table_end'
)
SVMLIGHT = "1 1:0.5 4:2⏎0 2:1.5⏎1 1:1 3:3"
BAG = "2⏎3⏎3⏎1 1 4⏎1 3 1⏎2 2 7"
CUBE = np.random.default_rng(0).integers(1, 60_000, (7, 6, 8)).astype(np.uint16)


def whole(source):
    rows = source.read(0, source.shape[0])
    return rows.toarray() if scipy.sparse.issparse(rows) else rows


@pytest.fixture
def text(tmp_path):
    def read(content, name="a.txt", **options):
        (tmp_path / name).write_text(content.replace("→", "\t").replace("⏎", "\n") + "\n")
        return open_file(tmp_path / name, **options)

    return read


@pytest.mark.parametrize(
    ("content", "block", "genes", "samples"),
    [
        (GCT_2, [[3, 4], [5, 6]], ["1001", "1002"], ["S1", "S2"]),
        (GCT_3, [[3, 4], [5, 6]], ["g1", "g2"], ["S1", "S2"]),
        (GCT_3.replace("→", ","), [[3, 4], [5, 6]], ["g1", "g2"], ["S1", "S2"]),
        (GEO, [[1.5, 2.5], [3.5, 0.5]], ["a_at", "b_at"], ["GSM1", "GSM2"]),
    ],
)
def test_tables_with_samples_in_columns(text, content, block, genes, samples):
    for transpose in (None, True):
        source = text(content, transpose=transpose)
        assert_array_equal(whole(source).T, block)
        assert (source.row_names, source.column_names) == (samples, genes)
        assert "samples are rows" in source.notes[0]
    assert_array_equal(whole(text(content, transpose=False)), block)


@pytest.mark.parametrize(
    ("content", "values"),
    [
        (SVMLIGHT, [[0.5, 0, 0, 2], [0, 1.5, 0, 0], [1, 0, 3, 0]]),
        ("# made so⏎-1⏎1,2 qid:7 0:1e1 2:3 # a remark", [[0, 0, 0], [10, 0, 3]]),
        (BAG, [[4, 0, 1], [0, 7, 0]]),
    ],
)
def test_sparse_text(text, content, values):
    source = text(content)
    assert_array_equal(whole(source), values)
    assert source.n_stored == np.count_nonzero(values)


def test_a_bag_of_words_takes_its_vocabulary(text, tmp_path):
    (tmp_path / "vocab.kos.txt").write_text("a\nb\nc\n")
    assert text(BAG, "docword.kos.txt").column_names == ["a", "b", "c"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (GCT_2.rpartition("⏎")[0], "cut off: line 2 declares 2 rows, and 1 follow"),
        (GCT_3.replace("2→2→1", "2→3→1"), "declares 3 samples"),
        (GEO.rpartition("⏎")[0], "cut off before its last line"),
        (GEO.replace('"a_at"→1.5→2.5⏎"b_at"→3.5→0.5⏎', ""), "supplementary files"),
        (SVMLIGHT + " 4:", "line 3, .* is not svmlight"),
        (SVMLIGHT + " 2:1", "sorted and unique"),
        (BAG.rpartition("⏎")[0], "declares 3 entries, and 2 follow"),
        (BAG.replace("2 2 7", "2 4 7"), "line 6: Column index"),
        ("100000000000⏎" * 2 + "1⏎1 1 1", "100,000,000,000 × "),
    ],
)
def test_faults_in_structured_text_are_named(text, content, message):
    with pytest.raises((ValueError, MemoryError), match=message):
        text(content)


def test_loom_and_gctx(tmp_path):
    genes, cells, counts = list("abcdef"), list("stuvwxyz"), CUBE[0]
    with h5py.File(tmp_path / "a.loom", "w") as file:
        file.update({"matrix": counts, "layers/spliced": CUBE[1], "col_attrs/pca": CUBE[0].T})
        file.update({"row_attrs/Gene": genes, "col_attrs/CellID": cells})
    with h5py.File(tmp_path / "a.gctx", "w") as file:
        file.update({"0/DATA/0/matrix": counts.T, "0/META/ROW/id": genes, "0/META/COL/id": cells})
    for path in tmp_path.iterdir():
        source = open_file(path)
        assert_array_equal(whole(source), counts.T)
        assert (source.row_names, source.column_names) == (cells, genes)
    assert_array_equal(whole(open_file(tmp_path / "a.loom", layer="spliced")), CUBE[1].T)


def test_netcdf_is_unpacked_and_named_by_its_coordinates(tmp_path):
    with h5py.File(path := tmp_path / "a.nc", "w") as file:
        file.update(t=np.int16([[0, 10], [-999, 30]]), time=[5, 6], time_bnds=np.ones((2, 2)))
        file["t"].attrs.update(scale_factor=[0.5], add_offset=[100.0], _FillValue=np.int16([-999]))
        file["time"].attrs["bounds"] = "time_bnds"
        file["time"].make_scale()
        file["t"].dims[0].attach_scale(file["time"])
    source = open_file(path)
    assert_array_equal(whole(source), [[100, 105], [np.nan, 115]])
    assert (source.row_names, source.column_names) == (["5", "6"], None)
    assert_array_equal(whole(open_file(path, transpose=True)), whole(source).T)


def test_xarray_marks_gaps_with_the_fill_value_of_zarr_2(tmp_path):
    marks = {"_ARRAY_DIMENSIONS": ["t", "x"], "scale_factor": 0.1}
    data, path = np.int16([[1, -9], [3, 4]]), tmp_path / "a.zarr"
    zarr.create_array(path, data=data, fill_value=-9, attributes=marks, zarr_format=2)
    assert_allclose(whole(open_file(path)), [[0.1, np.nan], [0.3, 0.4]])


def test_a_delta_table_is_read_as_its_log_has_it(tmp_path):
    def commit(version, *actions):
        path = tmp_path / "_delta_log" / f"{version:020}.json"
        rest = {"partitionValues": {}, "size": 1, "modificationTime": 0, "dataChange": True}
        lines = [{kind: about | rest for kind, about in action.items()} for action in actions]
        path.write_text("\n".join(map(json.dumps, lines or [{"commitInfo": {}}])))

    schema = pyarrow.schema({"a": "float64", "b": "float64"})
    pytest.importorskip("deltalake").DeltaTable.create(
        tmp_path, schema, configuration={"delta.enableDeletionVectors": "true"}
    )
    for n in range(3):
        pandas.DataFrame({"a": [n + 0.5], "b": [1.0]}).to_parquet(tmp_path / f"part {n}.parquet")
    commit(1, {"add": {"path": "part%200.parquet"}}, {"add": {"path": "part%201.parquet"}})
    commit(2, {"remove": {"path": "part%200.parquet"}}, {"add": {"path": "part%202.parquet"}})
    for path in (tmp_path, tmp_path / "*.parquet"):
        assert_array_equal(whole(open_file(path)), [[1.5, 1], [2.5, 1]])
    struck = {"storageType": "i", "pathOrInlineDv": "0000", "sizeInBytes": 4, "cardinality": 1}
    commit(4, {"add": {"path": "part%201.parquet", "deletionVector": struck}})
    with pytest.raises(ValueError, match="log of the Delta table cannot be read"):
        open_file(tmp_path)
    commit(3, {"add": {"path": "lost.parquet"}})
    with pytest.raises(ValueError, match=r"deletion vectors.* deltalake"):
        open_file(tmp_path)
    commit(4)
    with pytest.raises(ValueError, match="lists 3 files, and 2 are there"):
        open_file(tmp_path)


BANDS_LAST = np.moveaxis(CUBE, 0, 2)
GREY = {"photometric": "minisblack"}
TIFFS = {
    "planar": (CUBE[:5], GREY | {"planarconfig": "separate"}, CUBE[:5].reshape(5, -1).T, (6, 8)),
    "interleaved": (BANDS_LAST, GREY | {"planarconfig": "contig"}, CUBE.reshape(7, -1).T, (6, 8)),
    "16-bit RGB": (BANDS_LAST[..., :3], {"photometric": "rgb"}, CUBE[:3].reshape(3, -1).T, (6, 8)),
    "one directory": (CUBE, {"imagej": True, "truncate": True}, CUBE.reshape(7, -1), (6, 8)),
    "LZW": (CUBE, GREY | {"compression": "lzw", "bigtiff": True}, CUBE.reshape(7, -1), (6, 8)),
    "OME": (CUBE, GREY | {"ome": True, "byteorder": ">"}, CUBE.reshape(7, -1), (6, 8)),
    "float64": (CUBE[0] / 7, {}, CUBE[0] / 7, None),
    "signed": (-np.int16(CUBE[0] // 2), {}, -np.int16(CUBE[0] // 2), None),
    "colour stack": (
        np.stack([BANDS_LAST[..., :3]] * 2),
        {"photometric": "rgb"},
        [BANDS_LAST[..., :3].ravel()] * 2,
        (6, 8, 3),
    ),
    "no data": (
        np.int16([[1, -9999], [3, 4]]),
        {"extratags": [(42113, "s", 0, "-9999")]},
        [[1, np.nan], [3, 4]],
        None,
    ),
}


@pytest.mark.parametrize("form", TIFFS)
def test_tiff_keeps_every_band_frame_and_bit(tmp_path, form):
    pixels, settings, expected, image_shape = TIFFS[form]
    tifffile.imwrite(path := tmp_path / "a.tif", pixels, **settings)
    source = open_file(path)
    assert_array_equal(whole(source), expected)
    assert source.image_shape == image_shape


@pytest.mark.parametrize("form", ["one directory", "LZW", "OME", "planar", "colour stack"])
@pytest.mark.parametrize("share", [0.3, 0.6])
def test_a_tiff_that_is_cut_short_stops(tmp_path, form, share, caplog):
    tifffile.imwrite(path := tmp_path / "a.tif", TIFFS[form][0], **TIFFS[form][1])
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match="cut off"):
        open_file(path)
    assert not caplog.records


@pytest.mark.parametrize("orientation", range(1, 9))
def test_tiff_is_turned_upright_as_other_pictures_are(tmp_path, orientation):
    (exif := Image.Exif())[0x0112] = orientation
    for name in ("a.png", "a.tif"):
        Image.fromarray(CUBE[0].astype(np.uint8)).save(tmp_path / name, exif=exif)
    assert_array_equal(*whole(open_file(tmp_path)))


def test_a_folder_of_deep_colour_keeps_its_bits(tmp_path):
    colour = np.ascontiguousarray(BANDS_LAST[..., :3])
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(colour))
    tifffile.imwrite(tmp_path / "b.tif", colour, photometric="rgb")
    tifffile.imwrite(tmp_path / "c.tif", CUBE[0])
    assert_array_equal(whole(open_file(tmp_path)), [*[colour.ravel()] * 2, CUBE[0].repeat(3)])


def test_bits_that_are_lost_are_told(tmp_path):
    (tmp_path / "a.ppm").write_bytes(b"P6 2 1 65535\n" + CUBE.tobytes()[:12])
    assert "cut to 8 bits" in open_file(tmp_path / "a.ppm").notes[-1]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("cube.hdr", b"ENVI\nsamples = 2\nlines = 2\n", "ENVI cube: .*gdal_translate"),
        ("cube.img", CUBE.tobytes(), "ENVI cube"),
        ("a.rds", gzip.compress(b"X\n\0\0\0\3\0\4"), "R's own files .*write.csv"),
        ("unnamed", gzip.compress(b"RDX3\nX\n\0\0\0\3"), "R's own files"),
        ("a.nc", b"CDF\1\0\0\0\0", "classic netCDF: .*nccopy"),
        ("a.npy", b"\x80\4\x95\0\0", "pickled"),
        ("a.h5ad", b"version https://git-lfs.github.com/spec/v1\nsize 9\n", "git lfs pull"),
        ("a.csv", b"<!DOCTYPE html>\n<p>1,2</p>", "web page"),
        ("a.txt", b"##fileformat=VCFv4.2\n#CHROM\tPOS\n1\t5\n", "VCF"),
        ("a.arff", b"@relation a\n@data\n{0 1, 5 2}\n{1 1}\n", "ARFF"),
    ],
)
def test_other_formats_are_named_with_the_way_to_convert_them(tmp_path, name, content, message):
    (tmp_path / "cube.hdr").touch()
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=f"{name}: it is .*{message}"):
        open_file(tmp_path / name)


def test_a_spreadsheet_is_named_unless_it_is_really_text(text, tmp_path):
    with zipfile.ZipFile(tmp_path / "a.xlsm", "w") as archive:
        archive.writestr("[Content_Types].xml", "")
    with pytest.raises(ValueError, match="spreadsheet: save the sheet as CSV"):
        open_file(tmp_path / "a.xlsm")
    assert text("ORC1→b⏎1→2", "a.xls").column_names == ["ORC1", "b"]


def test_anndata_with_no_x_lists_its_layers(tmp_path):
    anndata.AnnData(shape=(6, 8), layers={"a": CUBE[0], "b": CUBE[1]}).write(tmp_path / "a.h5ad")
    with pytest.raises(ValueError, match="AnnData with no 'X'; layer= can be 'a', 'b'"):
        open_file(tmp_path / "a.h5ad")

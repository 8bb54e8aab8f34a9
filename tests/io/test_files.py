"""Every format gives back the matrix that its own library wrote, whole and in parts."""

import gzip
import io
import json
import pickle
import shutil
import struct
import subprocess
import sys
import zipfile
from itertools import pairwise

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from spring_dist import NMF
from spring_dist._io.files import lazy, open_file, stores
from spring_dist._io.files.messages import Caution
from spring_dist._io.opening import as_source

anndata, fsspec, h5py, pandas, pyarrow, parquet, zarr = map(
    pytest.importorskip,
    ["anndata", "fsspec", "h5py", "pandas", "pyarrow", "pyarrow.parquet", "zarr"],
)
pytestmark = pytest.mark.filterwarnings("ignore:::anndata", "ignore:::zarr")

A = np.maximum(np.random.default_rng(0).integers(-9, 9, (23, 6)), 0).astype(np.float64)
ROWS, COLUMNS = [f"cell é{i}" for i in range(23)], [f"gene {j}" for j in range(6)]
FRAME = pandas.DataFrame(A, ROWS, COLUMNS)
CSR = scipy.sparse.csr_matrix(A)


def dense(matrix):
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def whole(source):
    return dense(source.read(0, source.shape[0]))


def annotated(matrix, **more):
    return anndata.AnnData(matrix, FRAME[[]], FRAME.T[[]], **more)


def write_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        for key, array in arrays.items():
            file.create_dataset(
                key, data=array, compression="gzip", chunks=(5, 4)[: np.ndim(array)]
            )


def write_matlab_73(path, matrix):
    with h5py.File(path, "w", userblock_size=512) as file:
        if scipy.sparse.issparse(matrix):
            csc, group = matrix.tocsc(), file.create_group("fea")
            group.update(data=csc.data, ir=csc.indices.astype("u8"), jc=csc.indptr.astype("u8"))
            group.attrs["MATLAB_sparse"] = np.uint64(matrix.shape[0])
        else:
            file["fea"] = matrix.T
        file["gnd"] = np.ones((1, 23))
        cells = file.create_dataset("genes", (1, 6), h5py.ref_dtype)
        cells.attrs["MATLAB_class"] = np.bytes_("cell")
        for j, name in enumerate(COLUMNS):
            text = file.create_dataset(f"#refs#/{j}", data=np.uint16([[ord(c)] for c in name]))
            text.attrs["MATLAB_class"] = np.bytes_("char")
            cells[0, j] = text.ref
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def write_tenx(path):
    path.mkdir()
    scipy.io.mmwrite(path / "GSM1_matrix.mtx", CSR.T)
    (path / "GSM1_barcodes.tsv").write_text("\n".join(ROWS), "utf-8")
    (path / "GSM1_genes.tsv").write_text("".join(f"ENSG\t{name}\n" for name in COLUMNS))


def write_old_tenx(path):
    with h5py.File(path, "w") as file:
        arrays = {"data": CSR.data, "indices": CSR.indices, "indptr": CSR.indptr, "shape": (6, 23)}
        file.create_group("hg19").update(arrays, barcodes=ROWS, gene_names=COLUMNS)


def in_parts(suffix, write):
    def write_parts(path):
        path.mkdir()
        (path / "_SUCCESS").touch()
        for number, span in zip((1, 2, 10, 11), pairwise([0, 9, 10, 17, 23]), strict=True):
            write(path / f"part-{number}{suffix}", FRAME.iloc[slice(*span)])

    return write_parts


def saved(array):
    np.save(stream := io.BytesIO(), array)
    return stream.getvalue()


# How each is written, and whether it keeps the names of the rows and of the columns.
FORMATS = {
    "plain.npy": (lambda p: np.save(p, A), ""),
    "by_column.npy": (lambda p: np.save(p, np.asfortranarray(A, ">i2")), ""),
    "packed.npy.gz": (lambda p: p.write_bytes(gzip.compress(saved(A))), ""),
    "no_suffix": (lambda p: p.write_bytes(saved(A)), ""),
    "dense.npz": (lambda p: np.savez(p, X=A, y=A[:, 0], cells=ROWS, genes=COLUMNS), "rc"),
    "sparse.npz": (lambda p: scipy.sparse.save_npz(p, CSR.tocoo()), ""),
    "table.tsv.gz": (lambda p: FRAME.to_csv(p, sep="\t"), "rc"),
    "sparse.mtx": (lambda p: scipy.io.mmwrite(p, CSR), ""),
    "dense.mtx": (lambda p: scipy.io.mmwrite(p, A), ""),
    "tenx": (write_tenx, "rc"),
    "tenx.h5": (write_old_tenx, "rc"),
    "plain.h5": (lambda p: write_hdf5(p, **{"in/X": A, "in/genes": COLUMNS}), "c"),
    "plain.zarr": (lambda p: zarr.create_array(p, data=A + 0, chunks=(5, 4)), ""),
    "old.zarr": (lambda p: zarr.save_group(p, X=A, y=A[0], zarr_format=2), ""),
    "dense.h5ad": (lambda p: annotated(A).write_h5ad(p), "rc"),
    "csr.h5ad": (lambda p: annotated(CSR).write_h5ad(p, compression="gzip"), "rc"),
    "csc.h5ad": (lambda p: annotated(CSR.tocsc()).write_h5ad(p), "rc"),
    "anndata.zarr": (lambda p: annotated(CSR).write_zarr(p), "rc"),
    "four.mat": (lambda p: scipy.io.savemat(p, {"fea": A}, format="4"), ""),
    "five.mat": (
        lambda p: scipy.io.savemat(p, {"fea": A, "r": np.array(ROWS, "O"), "c": COLUMNS}),
        "rc",
    ),
    "struct.mat": (lambda p: scipy.io.savemat(p, {"Problem": {"A": CSR, "id": 1, "t": "x"}}), ""),
    "dense73.mat": (lambda p: write_matlab_73(p, A), "c"),
    "sparse73.mat": (lambda p: write_matlab_73(p, CSR), "c"),
    "frame.parquet": (lambda p: FRAME.to_parquet(p, row_group_size=7), "rc"),
    "lists.parquet": (
        lambda p: parquet.write_table(pyarrow.table({"n": ROWS, "x": A.tolist()}), p),
        "r",
    ),
    "npy_parts": (
        in_parts(".npy", lambda p, f: np.save(p, f.to_numpy("u1" if len(f) > 6 else "f4"))),
        "",
    ),
    "npz_parts": (
        in_parts(".npz", lambda p, f: scipy.sparse.save_npz(p, scipy.sparse.csr_array(f))),
        "",
    ),
    "csv_parts": (in_parts(".csv", lambda p, f: f.to_csv(p)), "rc"),
    "parquet_parts": (in_parts(".parquet", lambda p, f: f.to_parquet(p)), "rc"),
    "zarr_parts": (in_parts(".zarr", lambda p, f: zarr.save_array(p, f.to_numpy())), ""),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("formats")
    for name, (write, _) in FORMATS.items():
        write(folder / name)
    return folder


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(lazy, "_BLOCK_BYTES", 100)
    monkeypatch.setattr(stores, "_POINTERS", 11)
    monkeypatch.setattr(stores, "_ENTRIES", 10)


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("name", FORMATS)
def test_formats(folder, name, transpose, small_blocks, monkeypatch):
    monkeypatch.chdir(folder)
    source = open_file(name, transpose=transpose)
    monkeypatch.chdir("/")
    kept = FORMATS[name][1]
    names = [ROWS if "r" in kept else None, COLUMNS if "c" in kept else None]
    assert [source.row_names, source.column_names] == (names[::-1] if transpose else names)
    assert source.notes and not any(isinstance(note, Caution) for note in source.notes)
    expected = A.T if transpose else A
    assert_array_equal(whole(source), expected)
    for start, stop in pairwise(source.bounds([1, 1])):
        sent = pickle.dumps(source.part(start, stop))
        assert b"cell " not in sent and b"gene " not in sent
        part, spans = pickle.loads(sent), pairwise([*range(0, stop - start, 4), stop - start])
        assert_array_equal(np.vstack([dense(part.read(*s)) for s in spans]), expected[start:stop])


@given(
    st.sampled_from(["by_column.npy", "plain.h5", "csr.h5ad", "frame.parquet", "npz_parts"]),
    st.lists(st.integers(0, 23), min_size=6, max_size=6).map(sorted),
)
def test_a_part_can_be_read_in_any_order(folder, name, cuts):
    start, *inner, stop = cuts
    part = open_file(folder / name).part(start, stop)
    for first, last in [*pairwise(inner), *pairwise(inner[::2]), (start, stop)]:
        assert_array_equal(dense(part.read(first - start, last - start)), A[first:last])


@pytest.mark.parametrize(
    "name", ["plain.npy", "plain.h5", "plain.zarr", "csr.h5ad", "frame.parquet"]
)
def test_rows_and_their_names_stay_on_disk(folder, name):
    source = open_file(folder / name)
    assert not source.is_in_memory and b"cell " not in pickle.dumps(source)


def test_a_chunk_is_decoded_once_however_short_the_reads(folder, small_blocks, monkeypatch):
    part, reads, read = open_file(folder / "plain.h5").part(2, 23), [], h5py.Dataset.__getitem__
    monkeypatch.setattr(h5py.Dataset, "__getitem__", lambda d, s: reads.append(s) or read(d, s))
    assert_array_equal(np.vstack([part.read(row, row + 1) for row in range(21)]), A[2:])
    assert [rows for rows, _ in reads] == [
        slice(*span) for span in pairwise([2, 5, 10, 15, 20, 23])
    ]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:max_iter")
def test_worker_processes_read_their_own_rows(folder):
    settings = {"n_components": 2, "random_state": 0, "n_shards": 2, "max_iter": 5, "tol": 0}
    expected = NMF(**settings).fit(A)
    model = NMF(**settings, backend="processes", n_workers=2).fit(folder / "parquet_parts")
    assert_allclose(model.components_, expected.components_, atol=1e-9)
    assert list(model.feature_names_in_) == COLUMNS


@pytest.mark.parametrize(
    "name",
    [
        "by_column.npy",
        "sparse.npz",
        "table.tsv.gz",
        "tenx",
        "csr.h5ad",
        "plain.zarr",
        "five.mat",
        "parquet_parts",
        "npy_parts/part-*.npy",
    ],
)
def test_through_fsspec(folder, name):
    top, memory = name.partition("/")[0], fsspec.filesystem("memory")
    memory.put(str(folder / top), f"/formats/{top}", recursive=True)
    try:
        part = pickle.loads(pickle.dumps(open_file(f"memory://formats/{name}").part(3, 20)))
        assert_array_equal(whole(part), A[3:20])
    finally:
        memory.rm("/formats", recursive=True)


def test_keys(tmp_path):
    np.savez(path := tmp_path / "a.npz", X=A, Y=A[:4], cube=np.ones((2, 2, 2)), image_shape=[2, 3])
    with pytest.raises(ValueError, match=r"'X' \(23 × 6\), 'Y' \(4 × 6\).* key="):
        open_file(path)
    with pytest.raises(ValueError, match="no key 'Z'"):
        open_file(path, key="Z")
    with pytest.raises(ValueError, match="'cube' is 2 × 2 × 2"):
        open_file(path, key="cube")
    with pytest.raises(ValueError, match="layer= does not apply"):
        open_file(path, layer="X")
    assert open_file(path, key="X").image_shape == (2, 3)
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.write(path, "a.npz")
    for spelled in (f"{path}::Y", f"file://{path}::Y", f"zip://a.npz::file://{tmp_path}/a.zip::Y"):
        assert_array_equal(whole(as_source(spelled)), A[:4])


def test_a_square_matrix_takes_no_names_that_could_be_either_axis(tmp_path):
    np.savez(tmp_path / "a.npz", X=A[:6], words=COLUMNS)
    np.savez(tmp_path / "b.npz", X=A[:6], column_names=COLUMNS)
    unsure, sure = open_file(tmp_path / "a.npz"), open_file(tmp_path / "b.npz")
    assert unsure.row_names is unsure.column_names is sure.row_names is None
    assert sure.column_names == COLUMNS


def test_a_matlab_object_does_not_hide_the_matrix(tmp_path):
    def element(kind, data):
        return struct.pack("=2I", kind, len(data)) + data + bytes(-len(data) % 8)

    scipy.io.savemat(stream := io.BytesIO(), {"fea": A})
    flags, names = struct.pack("=2I", 17, 0), (b"title", b"MCOS", b"string")
    fields = [element(6, flags), *(element(1, name) for name in names), stream.getvalue()[128:]]
    (tmp_path / "a.mat").write_bytes(stream.getvalue() + element(14, b"".join(fields)))
    assert_array_equal(whole(open_file(tmp_path / "a.mat")), A)


def test_anndata_layers(tmp_path):
    data = annotated(A, layers={"counts": 2 * CSR}, obsm={"pca": A[:, :2]})
    data.raw = data
    data[:, :4].copy().write_h5ad(path := tmp_path / "a.h5ad")
    assert_array_equal(whole(open_file(path, layer="counts")), 2 * A[:, :4])
    assert open_file(path, layer="raw").column_names == COLUMNS
    assert open_file(path, key="obsm/pca").row_names == ROWS
    with pytest.raises(ValueError, match="layer= can be 'X', 'raw', 'counts'"):
        open_file(path, layer="spliced")


def test_file_of_column_names(folder, tmp_path):
    (names := tmp_path / "names.txt").write_bytes("\r\n".join([*ROWS, ""]).encode("utf-16"))
    assert open_file(folder / "plain.npy", transpose=True, column_names=names).column_names == ROWS
    with pytest.raises(ValueError, match=r"23 names, and the data has 6 columns.* transpose=True"):
        open_file(folder / "plain.npy", column_names=names)


def test_parquet_columns(tmp_path):
    columns = {
        "id": [7, 8],
        "a": pyarrow.array([1, None], pyarrow.int8()),
        "kind": ["x", "y"],
        "b": [True, None],
        "c": pyarrow.array([3, 4], pyarrow.uint8()).dictionary_encode(),
    }
    parquet.write_table(pyarrow.table(columns), path := tmp_path / "a.parquet")
    source = open_file(path, label_columns=["id"])
    assert_array_equal(whole(source), [[1, 1, 3], [np.nan, np.nan, 4]])
    assert (source.row_names, source.column_names) == (["7", "8"], ["a", "b", "c"])
    assert source.dtype == np.float32 and "Columns left out: 'kind'." in source.notes
    parquet.write_table(pyarrow.table({"x": [[1, 2], [3], [4, 5, 6]]}), path)
    with pytest.raises(ValueError, match="not all as long"):
        whole(open_file(path))


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("coordinate pattern symmetric\n2 2 2\n1 1\n2 1", [[1, 1], [1, 0]]),
        ("coordinate integer skew-symmetric\n%\n\n2 2 1\n 2\t1 +3\n\n", [[0, -3], [3, 0]]),
        ("Coordinate Real Hermitian\r\n2 2 1\r\n2 1 1.5D+01\r\n", [[0, 15], [15, 0]]),
        ("coordinate integer general\n1 2 2\n1 1 1e3\n\n% note\n1 2 .5\n", [[1000, 0.5]]),
        ("coordinate real general\n1 2 0\n", [[0, 0]]),
        ("array real symmetric\n2 2\n1\n2\n3\n", [[1, 2], [2, 3]]),
        ("array real skew-symmetric\n2 2\n4\n", [[0, -4], [4, 0]]),
        ("coordinate complex general\n1 1 1\n1 1 1 2\n", "Complex"),
        ("coordinate real general\n%\n2 2 2\n1 1 1,5\n2 2 1\n", "line 4, '1 1 1,5'"),
        ("coordinate real general\n%\n2 2 2\n1 1 1\n3 2 1\n", "line 5: Row index"),
        ("coordinate real general\n2 2 2\n1 1 1\n2 2", "line 4, '2 2', is cut off"),
        ("coordinate real general\n2 2 3\n1 1 1\n", "cut off: .* 3 entries, and 1 follow"),
        ("coordinate real symmetric\n2 2 2\n2 1 1\n1 2 1\n", "both sides"),
        ("coordinate real general\n", "cut off before"),
    ],
)
def test_matrix_market(tmp_path, content, expected):
    (path := tmp_path / "a.mtx").write_text(f"%%MatrixMarket matrix {content}", "utf-8-sig")
    if isinstance(expected, str):
        with pytest.raises(ValueError, match=expected):
            open_file(path)
    else:
        assert_array_equal(whole(open_file(path)), expected)


def test_pictures(tmp_path):
    pixels = np.random.default_rng(0).integers(256, size=(3, 4, 5), dtype=np.uint8)
    names = ["s2/1.pgm", "s2/2.gif", "s10/1.png"]
    for name, picture in zip(names, pixels, strict=True):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        Image.fromarray(picture).save(tmp_path / name)
    (tmp_path / "labels.csv").write_text("a,1\n")
    source = open_file(tmp_path)
    assert (source.row_names, source.image_shape) == (names, (4, 5))
    assert_array_equal(
        whole(pickle.loads(pickle.dumps(source.part(1, 3)))), pixels.reshape(3, -1)[1:]
    )
    assert_array_equal(whole(open_file(tmp_path / names[0])), pixels[0])

    colour, (exif := Image.Exif())[0x0112] = np.moveaxis(pixels, 0, 2), 6
    for name in ("t.png", "u.tif"):
        Image.fromarray(np.rot90(colour)).save(tmp_path / name, exif=exif)
    source = open_file(tmp_path)
    assert source.image_shape == (4, 5, 3)
    assert_array_equal(whole(source)[2:], [pixels[2].repeat(3), colour.ravel(), colour.ravel()])

    first, *others = map(Image.fromarray, pixels[:, :2] * np.uint16(200))
    first.save(tmp_path / "v.tif")
    with pytest.raises(ValueError, match=r"is 4 × 5 uint8 and v\.tif is 2 × 5 uint16"):
        open_file(tmp_path)
    first.save(tmp_path / "v.tif", save_all=True, append_images=others)
    assert_array_equal(whole(open_file(tmp_path / "v.tif")), 200.0 * pixels[:, :2].reshape(3, -1))


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({}, "no file of a known format"),
        ({"a.npy": saved(A), "b.npy": saved(A.T)}, "a.npy has 6 columns, and b.npy has 23"),
        ({"a.npy": saved(A), "b.npy": saved(A)[:200]}, "b.npy: it is cut off"),
        ({"a.npy": saved(A), "b.csv": b"1,2"}, "mixes formats"),
        ({"a.csv": b"x,y\n1,2", "b.csv": b"u,v\n1,2"}, "no column is in every part"),
    ],
)
def test_parts_must_agree(tmp_path, files, message):
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=message):
        open_file(tmp_path)


@pytest.mark.parametrize("name", [name for name in FORMATS if "." in name and "zarr" not in name])
@pytest.mark.parametrize("share", [0.02, 0.6])
def test_a_cut_off_file_is_refused_in_one_line(folder, tmp_path, name, share):
    content = (folder / name).read_bytes()
    (tmp_path / name).write_bytes(content[: int(share * len(content))])
    with pytest.raises(ValueError, match=name) as caught:
        open_file(tmp_path / name)
    assert "\n" not in str(caught.value)


def test_a_file_that_shrinks_after_it_was_opened(tmp_path):
    (path := tmp_path / "a.npy").write_bytes(saved(A))
    source = open_file(path)
    path.write_bytes(saved(A)[:-8])
    with pytest.raises(ValueError, match="cut off since"):
        whole(source)


def test_sizes_beyond_the_machine_are_refused_from_the_header(tmp_path):
    huge = (10**9, 10**6)
    header = {"descr": "<f8", "fortran_order": False, "shape": huge}
    np.lib.format.write_array_header_1_0(stream := io.BytesIO(), header)
    (tmp_path / "a.npy").write_bytes(stream.getvalue())
    (tmp_path / "a.npy.gz").write_bytes(gzip.compress(stream.getvalue()))
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("X.npy", stream.getvalue())
    scipy.sparse.save_npz(tmp_path / "b.npz", scipy.sparse.coo_array((10**14, 2)))
    banner = "%%MatrixMarket matrix {} real general\n{}\n"
    (tmp_path / "a.mtx").write_text(banner.format("array", f"{huge[0]} {huge[1]}"))
    (tmp_path / "b.mtx").write_text(banner.format("coordinate", f"{10**14} 2 1\n1 1 1"))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("X", huge, "f8", chunks=(10, 10))[0, 0] = 1
    zarr.create_array(tmp_path / "a.zarr", shape=huge, dtype="f8", chunks=(10, 10))
    for path in tmp_path.iterdir():
        with pytest.raises((MemoryError, ValueError), match=r"this process may use|is cut off[: ]"):
            open_file(path)


def test_absent_chunks_are_told(tmp_path):
    zarr.create_array(path := tmp_path / "a.zarr", data=A + 1, chunks=(6, 6))
    (path / "c" / "1" / "0").unlink()
    assert "Only 75% of its chunks" in open_file(path).notes[-1]


@pytest.mark.parametrize(("member", "value"), [("indices", 6), ("indices", -1), ("indptr", 10**6)])
def test_damaged_sparse_arrays_never_reach_a_kernel(tmp_path, member, value):
    annotated(CSR).write_h5ad(path := tmp_path / "a.h5ad")
    with h5py.File(path, "r+") as file:
        file["X"][member][3] = value
    with pytest.raises(ValueError, match="damaged"):
        whole(open_file(path))


def test_nothing_is_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", A.astype(object))
    np.savez(tmp_path / "a.npz", X=A.astype(object))
    FRAME.to_pickle(tmp_path / "a.pkl")
    codec = pytest.importorskip("numcodecs").Pickle()
    zarr.create_array(tmp_path / "a.zarr", shape=(2, 2), dtype="f8", filters=[codec], zarr_format=2)
    shutil.copytree(tmp_path / "a.zarr", tmp_path / "b.zarr")
    about = json.loads((tmp_path / "b.zarr/.zarray").read_text())
    about["filters"], about["compressor"] = None, {"id": "pickle"}
    (tmp_path / "b.zarr/.zarray").write_text(json.dumps(about))
    for path in tmp_path.iterdir():
        with pytest.raises(
            ValueError, match=r"not object|no 2-D array of numbers|is pickled|'pickle'"
        ):
            open_file(path)


@pytest.mark.parametrize("name", ["absent.npy", "absent*.npy", "absent.h5::X"])
def test_a_missing_file(tmp_path, name):
    with pytest.raises(FileNotFoundError, match="absent"):
        open_file(tmp_path / name)


def test_a_missing_library_is_named(folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match=r"h5py.*spring-dist\[io\]"):
        open_file(folder / "plain.h5")


def test_the_basic_formats_import_no_extra(folder):
    script = """if True:
        import sys
        from spring_dist._io.opening import as_source
        for data in [[[1.0]], *sys.argv[1:]]:
            as_source(data)
        print(*{"pandas", "dask", "ray", "anndata", "h5py", "fsspec", "pyarrow"} & {*sys.modules})
    """
    paths = [folder / n for n in ("plain.npy", "sparse.npz", "table.tsv.gz", "tenx", "five.mat")]
    assert not subprocess.check_output([sys.executable, "-c", script, *paths]).strip()


def test_frames():
    source = as_source(FRAME.astype("float32"))
    assert (source.row_names, source.column_names, source.dtype) == (ROWS, COLUMNS, np.float32)
    plain = as_source(pandas.DataFrame(A).rename(columns={0: "a"}))
    assert plain.row_names is plain.column_names is None
    mixed = {"a": pandas.array([1, None], "Int64"), "b": [True, False], "c": [None, 2.5]}
    frame = pandas.DataFrame(mixed).astype({"c": object})
    assert_array_equal(whole(as_source(frame)), [[1, 1, np.nan], [np.nan, 0, 2.5]])
    with pytest.raises(ValueError, match="not numeric: 'zip', 'day'"):
        as_source(frame.assign(zip=["01", "02"], day=pandas.Timestamp(0)))


def test_sparse_frames_stay_sparse_unless_their_gaps_are_missing_values():
    source = as_source(FRAME.astype(pandas.SparseDtype(float, 0)))
    assert source.n_stored == CSR.nnz and source.column_names == COLUMNS
    assert_array_equal(whole(source), A)
    gappy = FRAME.where(FRAME > 0)
    assert_array_equal(whole(as_source(gappy.astype(pandas.SparseDtype(float)))), gappy)


def test_anndata_objects(folder):
    backed = anndata.read_h5ad(folder / "csr.h5ad", backed="r")
    for data, rows in [(annotated(CSR), 23), (annotated(A)[:5], 5), (backed, 23), (backed[:5], 5)]:
        source = as_source(data)
        assert_array_equal(whole(source), A[:rows])
        assert (source.row_names, source.column_names) == (ROWS[:rows], COLUMNS)
    backed.file.close()

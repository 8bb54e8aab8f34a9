"""Small valid files, seeded damage to them, and what the readers make of it."""

import io
import random
import re
import warnings

import numpy as np
import scipy.io
import scipy.sparse
import tifffile

from spring_dist._io.files import open_file

_VALUES = np.random.default_rng(0).integers(0, 400, (24, 4)) / 8
_WORDS = [
    *(b"\0", b"\n", b"\r", b'"', b",", b";", b"\t", b" ", b"#", b":", b"::", b"-", b".", b"NA"),
    *(b"\xff", b"\xef\xbb\xbf", "²٣".encode(), b"1e999", b"nan", b"0", b"9" * 12, b"9" * 5000),
    *(b"\xff\xff\xff\x7f", b"\xff\xff\xff\xff", b"\0\0\0\0", b"\x0e\0\0\0", b"Total", b"id"),
]


def _table(head, line, foot=""):
    rows = (line.format(*row, i=i, n=i + 1, m=i % 5 + 1) for i, row in enumerate(_VALUES))
    return (head + "\n".join(rows) + "\n" + foot).encode()


def _written(write, *arguments, **settings):
    write(stream := io.BytesIO(), *arguments, **settings)
    return stream.getvalue()


def originals():
    """Each kind of file that we parse or check ourselves: its name, content and options."""
    sparse, cube = scipy.sparse.csr_array(_VALUES[:4] // 20), np.uint16(_VALUES).reshape(6, 4, 4)
    variables = {"s": {"A": sparse, "names": np.array(["a", "b"], "O")}, "t": "text", "z": [1j]}
    geo = '!Series_title\t"x"\n!series_matrix_table_begin\n"ID_REF"\t"A"\t"B"\n'
    ratings = _table("userId,movieId,rating\n", "{m},{n},{0}")
    return [
        ("plain.csv", _table("name,a,b,c,d\n", '"g{i}",{0},{1},{2},{3}'), {}),
        ("bare.txt", _table("", "  {0}  {1} {2}"), {}),
        (
            "german.csv",
            _table("Titel\n\nid;a;b\n", "{n};{0};{1}", "\nQuelle\n").replace(b".", b","),
            {},
        ),
        (
            "wide.txt",
            _table("Date\ta\tb\n", "202001{n:02}\t{0}\t{1}").decode().encode("utf-16"),
            {},
        ),
        ("peaks.bed", _table("", "chr{m}\t{n}000\t{n}500\t{0}\t{1}"), {}),
        ("counts.txt", _table("", "g{i}\t{0}\t{1}", "__no_feature\t9\t9\n"), {}),
        ("ratings.csv", ratings, {}),
        ("long.csv", ratings, {"long": [1, 2, 3]}),
        ("a.gct", _table("#1.3\n24\t2\t1\t1\nid\te\tA\tB\nd\tna\t1\t2\n", "g{i}\t7\t{0}\t{1}"), {}),
        ("geo.txt", _table(geo, '"p{i}"\t{0}\t{1}', "!series_matrix_table_end\n"), {}),
        ("a.svm", _table("", "{m} {m}:{0} 9:{1}"), {}),
        ("docword.txt", _table("24\n5\n24\n", "{n} {m} 3"), {}),
        ("a.mtx", _written(scipy.io.mmwrite, sparse), {}),
        ("a.npy", _written(np.save, _VALUES[:3]), {}),
        ("a.mat", _written(scipy.io.savemat, variables), {"key": "s.A"}),
        ("packed.mat", _written(scipy.io.savemat, {"X": _VALUES[:3]}, do_compression=True), {}),
        ("stack.tif", _written(tifffile.imwrite, cube, imagej=True, truncate=True), {}),
        ("bands.tif", _written(tifffile.imwrite, cube, planarconfig="separate", photometric=1), {}),
    ]


def mutated(content, seed):
    rng, data = random.Random(seed), bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 4])):
        # Half of the damage goes to the first bytes, which hold the structure.
        at = rng.randrange(min(len(data), rng.choice([200, 10**9])) + 1)
        word, span = rng.choice(_WORDS), slice(at, at + rng.choice([1, 4, 40]))
        match rng.randrange(7):
            case 0:
                data[at : at + 1] = rng.randbytes(1)
            case 1:
                data[at : at + len(word)] = word
            case 2:
                data[at:at] = word
            case 3:
                del data[span]
            case 4:
                data[at:at] = data[span]
            case 5:
                del data[at:]
            case 6:
                data[at:] = re.sub(rb"[0-9]+", lambda _, word=word: word, data[at:], count=1)
    return bytes(data)


def outcome(path, options):
    """'matrix', 'refused' in our own words, or 'damaged' in a library's. All else is raised."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            source = open_file(path, **options)
            assert source.read(0, source.shape[0]).shape == source.shape
            for names, length in zip(
                (source.row_names, source.column_names), source.shape, strict=True
            ):
                assert names is None or len(names) == length
    except (ValueError, MemoryError) as error:
        assert path.name in str(error) and "\n" not in str(error)
        if isinstance(error, MemoryError) or error.__cause__ is None:
            return "refused"
        # In text, only a decoder may fail. Any other exception would be a slip of ours.
        if path.suffix not in (".npy", ".mat", ".tif") and not isinstance(
            error.__cause__, UnicodeError
        ):
            raise
        return "damaged"
    return "matrix"

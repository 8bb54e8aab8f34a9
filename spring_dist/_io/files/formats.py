"""Which reader a file, a folder or a pattern needs."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial

from ..source import Source
from .hierarchy import is_zarr, open_hdf5, open_zarr, zipped_zarr
from .images import open_image, open_images
from .location import Location
from .matlab import open_matlab
from .messages import Caution, Refusal, listed, reading
from .npy import open_npy
from .npz import open_npz
from .options import Options
from .parquet import open_parquet
from .parts import open_parts
from .tables import open_table
from .tenx import name_files, open_counts

_Reader = Callable[[Location, Options], Source]

# The suffixes of each format, and the bytes that it begins with.
_FORMATS: dict[_Reader, tuple[str, bytes | None]] = {
    open_npy: (".npy", b"\x93NUMPY"),
    open_npz: (".npz", None),
    open_hdf5: (".h5 .hdf5 .hdf .h5ad .loom .zarr", b"\x89HDF"),
    open_matlab: (".mat", b"MATLAB "),
    open_parquet: (".parquet .parq .pq", b"PAR1\x15"),
    open_counts: (".mtx .mm", b"%%MatrixMarket"),
    open_image: (".png .jpg .jpeg .tif .tiff .bmp .gif .pgm .ppm .pbm .webp", None),
    open_table: (".csv .tsv .tab", None),
}
_BY_SUFFIX = {suffix: reader for reader, (all_, _) in _FORMATS.items() for suffix in all_.split()}
_ADVICE = {
    ".xlsx .xls .ods": "spreadsheets are not read: save the sheet as CSV",
    ".pkl .pickle .joblib .pt": "it is pickled, and to read it could run any code: save it as .npy",
    ".rds .rdata .rda": "R's own files are not read: use write.csv or Matrix::writeMM",
    ".zip .tar .tgz .7z .zst": "it is an archive: unpack it first",
    ".json .jsonl .feather .arrow": "that format is not read: save it as Parquet or CSV",
}
_DEEPEST = 4  # Folders within folders: enough for partitions by date, and no walk of a whole disk.


def open_any(place: Location, options: Options) -> Source:
    is_pattern = not place.exists()
    if _is_store(place) or not (is_pattern or place.is_folder()):
        return _open_one(place, options)
    if is_pattern:
        found = [file for match in place.matches() for file in _files(match, _DEEPEST)]
        files = found if _are_alike(found) else _data_among(found)
    else:
        found = list(_files(place, _DEEPEST))
        files = _data_among(found)
    if _reader_named(files[0]) is open_image:
        source = open_images(place, files, options)
    elif len(files) > 1:
        source = open_parts(place, files, partial(_open_one, options=options))
    else:
        with reading(files[0]):
            source = _open_one(files[0], options)
        source.notes = [f"Found {files[0].name}.", *source.notes]
    used = {*files, *(names for file in files for names in name_files(file) or ())}
    if others := [file for file in found if file not in used]:
        kind = Caution if any(map(_reader_named, others)) else str
        source.notes = [*source.notes, kind(f"Files left out: {listed(f.name for f in others)}.")]
    return source


def _open_one(file: Location, options: Options) -> Source:
    if _is_store(file):
        return open_zarr(file, options)
    if file.is_stream():
        raise Refusal("it is a pipe or a device: save the data to a file first")
    if file.suffix == ".zip" and (store := zipped_zarr(file)):
        return open_zarr(store, options)
    for suffixes, advice in _ADVICE.items():
        if file.suffix in suffixes.split():
            raise Refusal(advice)
    with file.unpacked() as content:
        head = content.read(16)
    if not head:
        raise Refusal("it is empty")
    marked = (reader for reader, (_, mark) in _FORMATS.items() if mark and head.startswith(mark))
    reader = _reader_named(file) or next(marked, open_table)
    if reader not in (open_npy, open_counts, open_table) and file.packer():
        raise Refusal("it is compressed, and its format has to be read in place: unpack it first")
    return reader(file, options)


def is_there(place: Location) -> bool:
    return place.exists() or _is_store(place) or bool(place.matches())


def _is_store(place: Location) -> bool:
    is_unlisted = place.is_on_web and (place.suffix == ".zarr" or not place.exists())
    return (is_unlisted or place.is_folder()) and is_zarr(place)


def _reader_named(file: Location) -> _Reader | None:
    return _BY_SUFFIX.get(file.suffix)


def _files(place: Location, depth: int) -> Iterator[Location]:
    if not place.is_folder() or is_zarr(place):
        yield place
    elif depth < 0:
        raise Refusal(f"its folders go more than {_DEEPEST} deep: name the files with a pattern")
    else:
        for child in place.children():
            yield from _files(child, depth - 1)


def _are_alike(files: list[Location]) -> bool:
    return len({file.suffix for file in files}) == 1


def _data_among(found: list[Location]) -> list[Location]:
    """The files of the one format that is there. Counts and pictures come with tables of labels."""
    top = min((file.path.count("/") for file in found if _reader_named(file)), default=0)
    if counts := [file for file in found if file.path.count("/") == top and name_files(file)]:
        if len({file.name for file in counts}) < len(counts):
            raise Refusal("it holds several 10x matrices: name one, or stack them with a pattern")
        return counts
    groups = defaultdict(list)
    for file in found:
        if reader := _reader_named(file):
            groups[reader].append(file)
    if len(groups.get(open_image, ())) > len(groups.get(open_table, ())):
        groups.pop(open_table, None)
    if len(groups) > 1:
        examples = listed(files[0].name for files in groups.values())
        raise Refusal(f"it mixes formats ({examples}): name one file, or some with a pattern")
    if not groups and not _are_alike(found):
        raise Refusal("it holds no file of a known format")
    return next(iter(groups.values()), found)

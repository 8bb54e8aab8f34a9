"""Which reader a file, a folder or a pattern needs."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from itertools import accumulate
from pathlib import Path

from ..._paths import AnyPath, Url, is_on_web
from ..source import Source
from .bags import bag_reader, open_bag_of_words, open_svmlight
from .foreign import HEAD_BYTES, check_not_foreign
from .hierarchy import is_zarr, open_hdf5, open_zarr, zipped_zarr
from .images import open_image, open_images
from .lakes import current_files
from .lazy import OnDisk, bytes_of, oriented
from .location import children, file_size, format_suffix, matches, packer_of, unpacked
from .long import Entries, long_source
from .matlab import open_matlab
from .messages import Caution, Refusal, listed, reading
from .npy import open_npy
from .npz import open_npz
from .options import Options
from .parquet import open_parquet, parquet_entries
from .parts import file_member, join_parts
from .tables import open_table, table_entries
from .tenx import name_files, open_counts

_Reader = Callable[[AnyPath, Options], Source]

# The suffixes of each format, and a pattern for the bytes that it begins with.
_FORMATS: dict[_Reader, tuple[str, bytes | None]] = {
    open_npy: (".npy", b"\x93NUMPY"),
    open_npz: (".npz", None),
    open_hdf5: (".h5 .hdf5 .hdf .h5ad .h5mu .loom .gctx .nc .nc4 .zarr", b"\x89HDF"),
    open_matlab: (".mat", b"MATLAB "),
    open_parquet: (".parquet .parq .pq", b"PAR1\x15"),
    open_counts: (".mtx .mm", b"%%MatrixMarket"),
    open_image: (
        ".png .jpg .jpeg .tif .tiff .bmp .gif .pgm .ppm .pbm .webp",
        rb"II[*+]\0|MM\0[*+]|\x89PNG|\xff\xd8\xff",
    ),
    open_table: (".csv .tsv .tab .gct", None),
}
_BY_SUFFIX = {suffix: reader for reader, (all_, _) in _FORMATS.items() for suffix in all_.split()}
_SEQUENTIAL = open_npy, open_counts, open_table, open_svmlight, open_bag_of_words
_LONG_READERS = {open_table: table_entries, open_parquet: parquet_entries}
_MOST_PROBED = 20
_MOST_FETCHED = 1 << 27
_DEEPEST = 4  # Folders within folders: enough for partitions by date, and no walk of a whole disk.


def open_any(place: AnyPath, options: Options) -> Source:
    is_pattern, transpose = not place.exists(), options.transpose
    if _is_store(place) or not (is_pattern or place.is_dir()):
        files = _fetched([place])
        if options.is_long:
            return open_long(files, options)
        return oriented(_kept_here(_open_one(files[0], options), files), transpose)
    if is_pattern:
        found = [file for match in matches(place) for file in _files(match, _DEEPEST)]
    else:
        found = list(_files(place, _DEEPEST))
    notes: list[str] = []
    if not is_on_web(place) and any(_reader_named(file) is open_parquet for file in found):
        found, notes = current_files(found, None if is_pattern else place)
    files = _fetched(found if is_pattern and _are_alike(found) else _data_among(found))
    if options.is_long:
        source, transpose = open_long(files, options), None
    elif _reader_named(files[0]) is open_image:
        source = open_images(place, files, options)
    elif len(files) > 1:
        open_one = partial(_open_one, options=options)
        if transpose and not _are_cut_by_features(files, options):
            open_one, transpose = partial(_open_turned, options=options), None
        source = join_parts((file_member(file, open_one) for file in files), options.join, place)
    else:
        with reading(files[0]):
            source = _open_one(files[0], options)
        notes.append(f"Found {files[0].name}.")
    source.notes = [*notes, *source.notes]
    used = {*files, *(names for file in files for names in name_files(file) or ())}
    if others := [file for file in found if file not in used]:
        kind = Caution if any(map(_reader_named, others)) else str
        source.notes = [*source.notes, kind(f"Files left out: {listed(f.name for f in others)}.")]
    return oriented(_kept_here(source, files), transpose)


def _are_cut_by_features(files: list[AnyPath], options: Options) -> bool:
    """Whether files with a sample in each column hold other features of the same samples."""
    one, two = (file_member(file, partial(_open_one, options=options))[1] for file in files[:2])
    are_same_samples = one.shape[1] == two.shape[1] and two.column_names in (None, one.column_names)
    return are_same_samples and {*(one.row_names or ())}.isdisjoint(two.row_names or ())


def _open_turned(file: AnyPath, options: Options) -> Source:
    return oriented(_open_one(file, options), True)


def _fetched(files: list[AnyPath]) -> list[AnyPath]:
    """Tables of a modest size leave a store once, and whole. Otherwise text is fetched to count
    its lines and again to parse them, and each shard fetches its first row group of Parquet from
    the beginning."""
    remote = [f for f in files if isinstance(f, Url) and _reader_named(f) in _LONG_READERS]
    totals = accumulate(file_size(file) or math.inf for file in remote)
    if len(remote) < len(files) or any(total > _MOST_FETCHED for total in totals):
        return files
    return [file.fetched() for file in remote]


def _kept_here(source: Source, files: list[AnyPath]) -> Source:
    """What has been fetched is decoded here too, unless that takes much more memory."""
    if isinstance(source, OnDisk) and getattr(files[0], "content", None):
        source.is_read_whole = bytes_of(source.shape, source.dtype) <= 2 * _MOST_FETCHED
    return source


def _open_one(file: AnyPath, options: Options) -> Source:
    if _is_store(file):
        return open_zarr(file, options)
    head = _head(file)
    if format_suffix(file) == ".zip" and (store := zipped_zarr(file, head)):
        return open_zarr(store, options)
    reader = _reader_of(file, head, options)
    if reader not in _SEQUENTIAL and packer_of(file):
        raise Refusal("it is compressed, and its format has to be read in place: unpack it first")
    try:
        return reader(file, options)
    except Exception:
        if not (_reader_marked(head) or (reader is open_npz and head.startswith(b"PK"))):
            check_not_foreign(file, head, has_failed=True)
        raise


def open_long(files: list[AnyPath], options: Options) -> Source:
    notes: list[str] = []

    def entries() -> Iterator[Entries]:
        for file in files:
            with reading(file):
                reader = None if _is_store(file) else _reader_of(file, _head(file), options)
                if reader not in _LONG_READERS:
                    raise Refusal("long= and events= apply only to tables and Parquet")
                yield from _LONG_READERS[reader](file, options, notes)

    source = long_source(entries(), options.adds_up)
    source.notes = [*source.notes, *dict.fromkeys(notes)]
    return oriented(source, options.transpose)


def _head(file: AnyPath) -> bytes:
    if isinstance(file, Path) and not (file.is_file() or file.is_dir()):
        raise Refusal("it is a pipe or a device: save the data to a file first")
    with unpacked(file) as content:
        if head := content.read(HEAD_BYTES):
            return head
    raise Refusal("it is empty")


def _reader_of(file: AnyPath, head: bytes, options: Options) -> _Reader:
    """By its first bytes where they tell, since a suffix may be wrong."""
    named = _reader_named(file)
    reader = named if named is open_matlab else _reader_marked(head) or named
    if reader and reader is not open_table:
        return reader
    check_not_foreign(file, head)
    if options.delimiter is not None or options.header is not None or options.is_long:
        return open_table
    return bag_reader(file, options) or open_table


def _reader_marked(head: bytes) -> _Reader | None:
    return next((r for r, (_, mark) in _FORMATS.items() if mark and re.match(mark, head)), None)


def is_there(place: AnyPath) -> bool:
    return place.exists() or _is_store(place) or bool(matches(place))


def _is_store(place: AnyPath) -> bool:
    is_unlisted = is_on_web(place) and (format_suffix(place) == ".zarr" or not place.exists())
    return (is_unlisted or place.is_dir()) and is_zarr(place)


def _reader_named(file: AnyPath) -> _Reader | None:
    return _BY_SUFFIX.get(format_suffix(file))


def _files(place: AnyPath, depth: int) -> Iterator[AnyPath]:
    if not place.is_dir() or is_zarr(place):
        yield place
    elif depth < 0:
        raise Refusal(f"its folders go more than {_DEEPEST} deep: name the files with a pattern")
    else:
        for child in children(place):
            yield from _files(child, depth - 1)


def _are_alike(files: list[AnyPath]) -> bool:
    return len({format_suffix(file) for file in files}) == 1


def _data_among(found: list[AnyPath]) -> list[AnyPath]:
    """The files of the one format that is there. Counts and pictures come with tables of labels."""
    top = min((file.as_posix().count("/") for file in found if _reader_named(file)), default=0)
    if counts := [file for file in found if file.as_posix().count("/") == top and name_files(file)]:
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
        for file in found[:_MOST_PROBED]:
            with reading(file):
                check_not_foreign(file, _head(file))
        raise Refusal("it holds no file of a known format")
    return next(iter(groups.values()), found)

"""Cell Ranger's output, turned so that cells are rows."""

from collections import Counter
from functools import partial
from typing import Any

from ..._paths import AnyPath
from ..source import Source
from .containers import set_names, texts
from .lazy import transposed
from .market import open_market
from .messages import Caution, Refusal, listed, quoted, size_of
from .options import Options
from .stores import Compressed, Store
from .text import read_lines

_NOTE = "Read as 10x Genomics counts, and turned so that cells are rows and genes are columns."


def name_files(matrix: AnyPath) -> tuple[AnyPath, AnyPath] | None:
    """The barcodes and features that lie beside `matrix`. GEO gives all three a prefix."""
    prefix, found, _ = matrix.name.rpartition("matrix.mtx")

    def beside(*stems: str) -> AnyPath | None:
        names = [f"{prefix}{stem}.tsv{packing}" for stem in stems for packing in ("", ".gz")]
        return next((path for name in names if (path := matrix.parent / name).exists()), None)

    if not found:
        return None
    barcodes, features = beside("barcodes"), beside("features", "genes")
    return (barcodes, features) if barcodes and features else None


def open_counts(file: AnyPath, options: Options) -> Source:
    """A Matrix Market file, with its names if it is Cell Ranger's."""
    source = open_market(file, options)
    if not (files := name_files(file)):
        return source
    (barcodes, notes), (lines, more) = (read_lines(f, options.encoding) for f in files)
    if source.shape != (len(lines), len(barcodes)):
        raise Refusal(
            f"it is {size_of(source.shape)}, but {files[1].name} lists {len(lines):,} genes and "
            f"{files[0].name} lists {len(barcodes):,} cells"
        )
    features = [line.split("\t") for line in lines]
    source = transposed(source)
    source.row_names = [line.partition("\t")[0] for line in barcodes]
    source.column_names = [fields[:2][-1].strip() for fields in features]
    kinds = [fields[2] for fields in features if len(fields) > 2]
    source.notes = [_NOTE, *source.notes[1:], *notes, *more, *_mixed(kinds)]
    return source


def groups_of_counts(root: Any) -> list[str]:
    """Cell Ranger 3 writes one, and its predecessor one for each genome."""
    members = {"barcodes", "data", "indices", "indptr", "shape"}
    return [key for key in root if hasattr(node := root.get(key), "keys") and members <= set(node)]


def open_hdf5_counts(store: Store, root: Any, options: Options) -> Source:
    options.allow("a 10x file", "key")
    keys = groups_of_counts(root)
    key = keys[0] if options.key is None and len(keys) == 1 else options.key
    if key not in keys:
        raise Refusal(f"choose one of {listed(map(quoted, keys))} with key= or as FILE::KEY")
    group = root[key]
    n_genes, n_cells = group["shape"][:].tolist()
    source = Compressed(store, root, key, (n_cells, n_genes), is_by_row=True)
    genes = "features/name" if "features" in group else "gene_names"
    for axis, names in enumerate((f"{key}/barcodes", f"{key}/{genes}")):
        if root[names].shape != (source.shape[axis],):
            raise Refusal(f"{names} does not fit a matrix of {size_of(source.shape)}")
        set_names(source, axis, partial(store.texts, names))
    source.notes = [_NOTE, *_mixed(texts(group.get("features/feature_type", [])[:]))]
    return source


def _mixed(kinds: list[str]) -> list[str]:
    counts = Counter(kinds)
    held = listed(f"{count:,} {kind}" for kind, count in counts.items())
    return [Caution(f"The columns are of several kinds, all kept: {held}.")] * (len(counts) > 1)

"""A run's results in the input's own form: an AnnData with its `obs`, or a cube's maps."""

import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from .._io.labels import Grid
from .._io.source import Source, float_dtype
from . import writing
from .reading import Input
from .run import Run


def write_labelled(run: Run, model: Any, data: Input) -> None:
    source = data.source
    if source.grid is not None:
        _write_maps(run, source.grid)
    if (source.find_obs or getattr(model, "n_genes", None)) and data.has_rows_listed:
        _offer_anndata(run, model, source)


def _write_maps(run: Run, grid: Grid) -> None:
    codes = np.load(run.folder / "codes.npy", mmap_mode="r")
    if grid.dims and find_spec("xarray") and (find_spec("h5netcdf") or find_spec("netCDF4")):
        grid.maps(codes).to_netcdf(run.folder / "code_maps.nc")
        return
    np.save(run.folder / "code_maps.npy", codes.reshape(*grid.shape, -1))
    if grid.dims:
        run.say("With xarray and h5netcdf installed, the maps would come with their coordinates")


def _offer_anndata(run: Run, model: Any, source: Source) -> None:
    """The fit is worth more than this file, so annotations that cannot be copied only warn."""
    if find_spec("anndata") is None:
        run.say("With the anndata package installed, the results would be in an .h5ad file too")
        return
    path = run.folder / (
        "consensus.h5ad" if run.record["command"] == "consensus" else "labelled.h5ad"
    )
    try:
        _write_anndata(path, model, source)
    except (ValueError, TypeError, KeyError) as error:
        path.unlink(missing_ok=True)
        warnings.warn(f"{path.name} is left out, since obs cannot be copied: {error}", stacklevel=2)


def _write_anndata(path: Path, model: Any, source: Source) -> None:
    """The results under their names, without the counts.

    The names and the codes go in by blocks, where AnnData would hold several copies of each.
    """
    import anndata
    import h5py
    import pandas

    genes = model._feature_names() or source.column_names or range(source.shape[1])
    adata = anndata.AnnData(var=pandas.DataFrame(index=pandas.Index(map(str, genes), dtype=object)))
    model._annotate_features(adata, model._key)
    n_rows, rank, names = source.shape[0], len(model.components_), source.row_names
    parts = source.parts if writing.has_repeats(names) else None
    with anndata.settings.override(allow_write_nullable_strings=True):
        adata.write_h5ad(path)
        with h5py.File(path, "a") as file:
            anndata.io.write_elem(file, "obs", source.obs().reset_index(drop=True))
            del file["obs/_index"]
            index = file.create_dataset("obs/_index", n_rows, h5py.string_dtype())
            codes = file.create_dataset(
                f"obsm/X_{model._key}", (n_rows, rank), float_dtype(source.dtype)
            )
            for array, kind in ((index, "string-array"), (codes, "array")):
                array.attrs.update({"encoding-type": kind, "encoding-version": "0.2.0"})
            start = 0
            for block in writing.codes_in(path.parent, n_rows, rank):
                span = slice(start, start := start + len(block))
                own = names[span] if names else list(map(str, range(n_rows)[span]))
                if parts:  # As anndata.concat does, with index_unique="-".
                    files = parts.of_rows(span.start, span.stop)
                    own = [f"{name}-{parts.names[p]}" for name, p in zip(own, files, strict=True)]
                index[span], codes[span] = own, block

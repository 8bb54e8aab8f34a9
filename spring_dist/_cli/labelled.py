"""A run's results in the input's own form: an AnnData with its `obs`, or a cube's maps."""

from importlib.util import find_spec
from typing import Any

import numpy as np

from .._io.labels import FILE, Grid
from .reading import Input
from .run import Run


def write_labelled(run: Run, model: Any, data: Input) -> None:
    source = data.source
    if source.grid is not None:
        _write_maps(run, source.grid)
    if (source.find_obs or getattr(model, "n_genes", None)) and data.has_rows_listed:
        _write_anndata(run, model, data)


def _write_maps(run: Run, grid: Grid) -> None:
    codes = np.load(run.folder / "codes.npy", mmap_mode="r")
    if grid.dims and find_spec("xarray") and (find_spec("h5netcdf") or find_spec("netCDF4")):
        grid.maps(codes).to_netcdf(run.folder / "maps.nc")
        return
    np.save(run.folder / "maps.npy", codes.reshape(*grid.shape, -1))
    if grid.dims:
        run.say("With xarray and h5netcdf installed, the maps would come with their coordinates")


def _write_anndata(run: Run, model: Any, data: Input) -> None:
    """For single cells: the results under their names, without the counts."""
    if find_spec("anndata") is None:
        run.say("With the anndata package installed, the results would be in an .h5ad file too")
        return
    import anndata
    import pandas

    source, obs = data.source, data.source.obs()
    names = obs.index.astype(str)
    if source.parts and not names.is_unique:  # As anndata.concat does, with index_unique="-".
        names = names + "-" + obs[FILE].to_numpy(object)
    obs.index = names.astype(object)
    genes = model._feature_names() or source.column_names or range(source.shape[1])
    var = pandas.DataFrame(index=pandas.Index(list(map(str, genes)), dtype=object))
    codes = {f"X_{model._key}": np.load(run.folder / "codes.npy")}
    model._annotate_features(adata := anndata.AnnData(obs=obs, var=var, obsm=codes), model._key)
    name = "consensus" if run.record["command"] == "consensus" else "results"
    with anndata.settings.override(allow_write_nullable_strings=True):
        adata.write_h5ad(run.folder / f"{name}.h5ad")

"""From what the user gave (files, frames, Dask and Ray data) to a source of rows and names."""

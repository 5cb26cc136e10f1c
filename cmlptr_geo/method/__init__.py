"""The fusion method, on plain arrays. Nothing here knows files, Dask or xarray."""

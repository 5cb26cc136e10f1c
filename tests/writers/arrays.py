"""Small labelled arrays, and ways to read them back that use none of the package's code."""

import uuid
from pathlib import Path

import dask.array as da
import numpy as np
import rasterio
import xarray as xr
from affine import Affine

from cmlptr_geo import writers
from cmlptr_geo.core.arrays.labelled import label
from cmlptr_geo.core.bands import Bands
from cmlptr_geo.settings import WriteSettings

GRID = Affine(3.6, 0, 380_000.1, 0, -3.6, 5_820_000.7)
WAVELENGTHS = [470.5, 550.25, 640.0, 1380.0, 860.0]
NAMES = ("blue", "green", "red", "vapour", "infra, rouge é <b>")


def pixels(shape=(100, 150), seed=0):
    """Five bands of noise, with an empty band, an empty corner and negative values."""
    values = np.random.default_rng(seed).uniform(-0.1, 1, (5, *shape)).astype("float32")
    values[3] = values[:, :64, :70] = np.nan
    return values


def labelled(values, tile=64, transform=GRID, crs="EPSG:32633", **attrs):
    bands = Bands(NAMES, np.array(WAVELENGTHS), np.full(5, 9.5), np.arange(5) != 3, (None,) * 5)
    if isinstance(values, np.ndarray) and tile:
        values = da.from_array(values, (-1, tile, tile))
    return label(values, bands, transform, crs, attrs)


def counted(values, folder, tile=64):
    """Lazy values that leave a file in `folder` each time a tile is computed, in any process."""
    folder.mkdir(exist_ok=True)
    data = da.from_array(values, (-1, tile, tile))
    return data.map_blocks(_noting, str(folder), meta=np.empty((0, 0, 0), "float32"))


def _noting(tile, folder):
    Path(folder, uuid.uuid4().hex).touch()
    return tile


def write(array, path, progress=None, peak=1.0, **settings):
    return writers.write(array, path, WriteSettings(**settings), progress, peak=peak)


def files_of(path):
    """The names in a folder that holds only this GeoTIFF or Zarr store."""
    return [path.name] if path.suffix == ".zarr" else [f"{path.stem}.qml", path.name]


def read(path):
    """Scaled values, with NaN for nodata."""
    if path.suffix == ".zarr":
        return xr.open_zarr(path)["fused"].values
    with rasterio.open(path) as image:
        return image.read(masked=True).astype(float).filled(np.nan) * image.scales[0]


def assert_holds(path, values, step=0.0):
    np.testing.assert_allclose(read(path), values, rtol=0, atol=0.502 * step)


def stop_after(tiles):
    """A progress callback that acts as Ctrl-C."""

    def progress(done, total):
        if done >= tiles:
            raise KeyboardInterrupt

    return progress

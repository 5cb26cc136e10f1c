"""From paths to the labelled DataArray, and from that array back to its reader."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from cmlptr_geo.arrays.decoding import with_ceiling
from cmlptr_geo.arrays.labelled import label
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.imagery.bands import Bands
from cmlptr_geo.readers.files import File
from cmlptr_geo.readers.formats import open_product
from cmlptr_geo.readers.limits import check_shape
from cmlptr_geo.readers.overrides import overridden
from cmlptr_geo.readers.placement import with_own_grids
from cmlptr_geo.readers.product import Image, join_bands
from cmlptr_geo.readers.windows import WindowReader, failures_named
from cmlptr_geo.settings import ReadSettings

_PathLike = str | os.PathLike[str]
_CHUNK_VALUES = 2**24
_MAX_CHUNKS = 2**16


def open_raster(path: _PathLike | Sequence[_PathLike], **settings: Any) -> xr.DataArray:
    """Open a product without reading its pixels.

    Parameters
    ----------
    path
        A file, header, folder, ZIP or URL, or several files that hold the bands of one scene.
    **settings
        `wavelengths`, `crs`, `nodata`, `scale`, `offset` and `mask`, to supply or override what
        the files say.

    Returns
    -------
    xarray.DataArray
        Dask-backed float32 with dimensions (band, y, x), scaled, and NaN where there are no data
        or a mask applies. Its band coordinates are `wavelength` and `fwhm` (nm, NaN where
        unknown), `good` and `band_name`.
    """
    chosen = ReadSettings.from_keywords(settings)
    files = [File.at(item) for item in _paths(path)]
    name = str(files[0]) + (f" and {len(files) - 1} more" if len(files) > 1 else "")
    with failures_named(name):
        reader = WindowReader(overridden(open_product(files, chosen), chosen, name), chosen)
    check_shape(name, reader.shape)
    side = _chunk_side(reader.shape)
    data = da.from_array(
        reader,
        chunks=(-1, side, side),
        name=_dask_name(reader),
        fancy=False,
        meta=np.empty((0, 0, 0), np.float32),
    )
    product, grid = reader.product, reader.grid
    bands = join_bands([_saturating(image) for image in product.images])
    array = label(data, bands, grid.transform, grid.crs, {"source": name, **product.tags})
    array = with_own_grids(array, reader.parts, grid)
    array.encoding.update(input_files=reader.files, window_reader=reader)
    return array


def open_pair(
    paths: Sequence[_PathLike], cube: ReadSettings, fine: ReadSettings
) -> tuple[xr.DataArray, list[xr.DataArray]]:
    """The cube, which the first path starts, and each date of the fine image."""
    return open_raster(paths[0], **vars(cube)), [open_raster(paths[1:], **vars(fine))]


def window_reader(array: xr.DataArray) -> WindowReader | None:
    """The reader behind an array from `open_raster`, or None once its pixels have been touched."""
    reader = array.encoding.get("window_reader")
    if isinstance(reader, WindowReader) and array.chunks and array.data.name == _dask_name(reader):
        return reader
    return None


def _saturating(image: Image) -> Bands:
    dtype = getattr(image.source, "dtype", None)
    return with_ceiling(image.bands, np.dtype(dtype), image.scale, image.offset)


def _paths(path: Any) -> list[_PathLike]:
    several = not isinstance(path, str | bytes | xr.DataArray) and hasattr(path, "__iter__")
    paths = list(path) if several else [path]
    if not paths or not all(isinstance(item, str | os.PathLike) and item for item in paths):
        raise CmlptrError(f"expected a path or a list of paths, not {repr(path)[:60].split()[0]}")
    return paths


def _dask_name(reader: WindowReader) -> str:
    return f"open_raster-{reader.__dask_tokenize__()}"


def _chunk_side(shape: tuple[int, ...]) -> int:
    count, height, width = shape
    side = 1024
    while side > 64 and count * side**2 > _CHUNK_VALUES:
        side //= 2
    while height * width > _MAX_CHUNKS * side**2:
        side *= 2
    return side

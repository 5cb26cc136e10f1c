"""What the writers need to know of a DataArray, whatever its form."""

from __future__ import annotations

import json
import re
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate, product
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import rioxarray  # noqa: F401  (registers .rio)
import xarray as xr
from affine import Affine
from rasterio.crs import CRS
from rioxarray.exceptions import MissingSpatialDimensionError

from cmlptr_geo._version import __version__
from cmlptr_geo.bands import Bands
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.labelled import bands_of, without_credentials
from cmlptr_geo.writers.options import DEFAULT_BLOCK
from cmlptr_geo.writers.schedule import Index

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Raster:
    """Lazy float32 pixels as (band, y, x), with NaN for nodata. A chunk of `data` is a tile."""

    data: da.Array
    bands: Bands
    transform: Affine
    crs: CRS | None
    tags: dict[str, str]
    inputs: tuple[Path, ...]
    peak: float | None

    def corners(self) -> dict[Index, Index]:
        """The first band, row and column of each tile."""
        starts = [list(accumulate(sizes[:-1], initial=0)) for sizes in self.data.chunks]
        return dict(zip(np.ndindex(self.data.numblocks), product(*starts), strict=True))

    def identity(self) -> dict[str, Any]:
        """All that decides the stored values and their labels, the most telling parts first."""
        bands = self.bands
        stats = {path: path.stat() for path in self.inputs if path.is_file()}
        return {
            "input": {
                str(path.resolve()): f"{stat.st_size} bytes, modified {stat.st_mtime_ns}"
                for path, stat in stats.items()
            },
            **{name.removeprefix("cmlptr_"): _parsed(text) for name, text in self.tags.items()},
            "shape": self.data.shape,
            "tiles": self.data.chunks,
            "grid": [*self.transform[:6], self.crs.to_wkt() if self.crs else None],
            "bands": [
                bands.names,
                *(v.tolist() for v in (bands.wavelength, bands.fwhm, bands.good)),
            ],
            "the array's values": self.data.name,
        }


def as_raster(array: xr.DataArray) -> Raster:
    """Check an array and bring it into one form, without computing any of it."""
    cube = _band_y_x(array)
    files = [*array.encoding.get("input_files", ()), array.encoding.get("source")]
    peak = array.encoding.get("peak")
    tags = {
        name: _tag_text(value)
        for name, value in sorted(array.attrs.items(), key=lambda item: str(item[0]))
        if str(name).startswith("cmlptr_")
    }
    return Raster(
        _pixels(cube),
        bands_of(cube),
        _transform(cube),
        cube.rio.crs,
        {"cmlptr_version": __version__, **tags, "cmlptr_format": str(FORMAT_VERSION)},
        tuple(Path(file) for file in files if isinstance(file, str | Path)),
        float(peak) if peak is not None and 0 < peak < np.inf else None,
    )


def _band_y_x(array: xr.DataArray) -> xr.DataArray:
    try:
        y, x = array.rio.y_dim, array.rio.x_dim
    except MissingSpatialDimensionError:
        y, x = "y", "x"
    others = [dim for dim in array.dims if dim not in (y, x)]
    if len(others) > 1:  # such as one date of a series
        spectral = ("band", "wavelength")
        spare = [dim for dim in others if array.sizes[dim] == 1 and dim not in spectral]
        array, others = array.squeeze(spare), [dim for dim in others if dim not in spare]
    if len(others) > 1 or array.ndim - len(others) != 2 or array.size == 0:
        raise CmlptrError(
            f"cannot write an array of sizes {dict(array.sizes)}; select an image with pixels "
            "along y and x, and at most one more dimension for its bands"
        )
    if array.dtype.kind not in "biuf":
        raise CmlptrError(f"cannot write values of type {array.dtype}; convert them to float32")
    if not others:
        array = array.expand_dims("band")
    elif others != ["band"]:
        array = array.drop_vars("band", errors="ignore").swap_dims({others[0]: "band"})
    return array.transpose("band", y, x)


def _pixels(cube: xr.DataArray) -> da.Array:
    if cube.chunks is None:
        cube = cube.chunk(dict(zip(cube.dims, (-1, DEFAULT_BLOCK, DEFAULT_BLOCK), strict=True)))
    data = cube.data
    if any(0 in sizes for sizes in data.chunks):
        data = data.rechunk(tuple(tuple(filter(None, sizes)) for sizes in data.chunks))
    fill = cube.attrs.get("_FillValue")
    if fill is not None and not np.isnan(fill):
        data = da.where(data == fill, np.float32("nan"), data)
    return data.astype("float32")


def _transform(cube: xr.DataArray) -> Affine:
    """Where the pixels lie now: a slice keeps the stored transform of the whole array."""
    y, x = map(str, cube.dims[1:])
    stored = cube.drop_vars([y, x], errors="ignore").rio.transform()
    if y in cube.coords and x in cube.coords and not (stored.b or stored.d):
        rows = (cube[y].values.astype(float) - stored.f) / stored.e - 0.5
        columns = (cube[x].values.astype(float) - stored.c) / stored.a - 0.5
    elif "row" in cube.coords and "column" in cube.coords:
        rows, columns = cube["row"].values, cube["column"].values
    else:
        return stored
    (top, down), (left, across) = _spacing(rows, y), _spacing(columns, x)
    return stored @ Affine(across, 0, left, 0, down, top)


def _spacing(positions: np.ndarray, dim: str) -> tuple[float, float]:
    """The first edge and the step of pixels centred at `positions` of the stored grid."""
    if np.abs(positions - positions.round()).max() < 1e-6:
        positions = positions.round()  # so that an untouched grid is written to the last digit
    count = len(positions)
    step = (positions[-1] - positions[0]) / (count - 1) if count > 1 else 1.0
    if not np.abs(positions - positions[0] - step * np.arange(count)).max() < 0.1 * abs(step):
        raise CmlptrError(
            f"cannot write an array whose {dim} coordinates are not evenly spaced; "
            "select with a slice, or resample it"
        )
    return float(positions[0] + 0.5 - step / 2), float(step)


def _parsed(text: str) -> Any:
    with suppress(ValueError):
        if text.startswith(("{", "[")):
            return json.loads(text)
    return text


def _tag_text(value: Any) -> str:
    """Text free of credentials. JSON is cleaned string by string, so that it stays JSON."""
    text = value if isinstance(value, str) else json.dumps(value, default=str)
    if _parsed(text) is text:
        return without_credentials(text)

    def clean(quoted: re.Match[str]) -> str:
        return json.dumps(without_credentials(json.loads(quoted[0])))

    return re.sub(r'"(?:[^"\\]|\\.)*"', clean, text)

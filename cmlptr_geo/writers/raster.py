"""What the writers need to know of a DataArray, whatever its form."""

from __future__ import annotations

import json
import os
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

from cmlptr_geo._version import __version__
from cmlptr_geo.arrays.decoding import Decoding
from cmlptr_geo.arrays.labelled import bands_of, without_credentials
from cmlptr_geo.arrays.layout import in_standard_order, transform_of
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.imagery.bands import Bands
from cmlptr_geo.writers.options import DEFAULT_BLOCK
from cmlptr_geo.writers.schedule import Index

FORMAT_VERSION = 1
_NAME = "the array to write"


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
            "settings": None,  # holds their place ahead of the tags that follow from them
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
    if array.dtype.kind not in "biuf":
        raise CmlptrError(f"cannot write values of type {array.dtype}; convert them to float32")
    cube = in_standard_order(array, _NAME)
    files = [*array.encoding.get("input_files", ()), array.encoding.get("source")]
    # Attributes are all that is left after arithmetic.
    files += [array.attrs.get("source"), *str(array.attrs.get("input_files", "")).splitlines()]
    peak = array.encoding.get("peak")
    tags = {
        name: _tag_text(value)
        for name, value in sorted(array.attrs.items(), key=lambda item: str(item[0]))
        if str(name).startswith("cmlptr_")
    }
    return Raster(
        _pixels(cube),
        bands_of(cube),
        transform_of(cube, _NAME),
        cube.rio.crs,
        {"cmlptr_version": __version__, **tags, "cmlptr_format": str(FORMAT_VERSION)},
        tuple(
            Path(file) for file in files if isinstance(file, str | Path) and os.path.lexists(file)
        ),
        float(peak) if peak is not None and 0 < peak < np.inf else None,
    )


def _pixels(cube: xr.DataArray) -> da.Array:
    if cube.chunks is None:
        cube = cube.chunk(dict(zip(cube.dims, (-1, DEFAULT_BLOCK, DEFAULT_BLOCK), strict=True)))
    data = cube.data
    if any(0 in sizes for sizes in data.chunks):
        data = data.rechunk(tuple(tuple(filter(None, sizes)) for sizes in data.chunks))
    decoding = Decoding.of(cube, np.ones(len(cube), bool), _NAME)
    if decoding.fills or set(decoding.scales) != {1} or any(decoding.offsets):
        return data.rechunk({0: -1}).map_blocks(decoding, meta=np.empty((0, 0, 0), "float32"))
    return data.astype("float32")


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

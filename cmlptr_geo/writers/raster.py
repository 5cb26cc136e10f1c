"""What the writers need to know of a DataArray, whatever its form."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from itertools import accumulate, product
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import rioxarray  # noqa: F401  (registers .rio)
import xarray as xr
from affine import Affine
from rasterio.crs import CRS

from cmlptr_geo._version import __version__
from cmlptr_geo.core.arrays.decoding import Decoding
from cmlptr_geo.core.arrays.labelled import bands_of, without_credentials
from cmlptr_geo.core.arrays.layout import crs_of, in_standard_order, transform_of
from cmlptr_geo.core.arrays.selection import BandChoice, select_bands
from cmlptr_geo.core.arrays.times import time_of
from cmlptr_geo.core.bands import Bands
from cmlptr_geo.core.factored_array import factored_form
from cmlptr_geo.core.stamps import FileStamps
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers import input_files
from cmlptr_geo.writers.computing import Consumer, Index, Step, compute_tiles
from cmlptr_geo.writers.geotiff.options import DEFAULT_BLOCK

FORMAT_VERSION = 1
_NAME = "the array to write"


@dataclass(frozen=True)
class Raster:
    """Lazy float32 pixels as (band, y, x), with NaN for nodata. A chunk of `data` is a tile.

    `peak` is near their largest magnitude, if that is known. `scheduler` is as in `dask.compute`.
    """

    data: da.Array
    bands: Bands
    transform: Affine
    crs: CRS | None
    time: datetime | None
    tags: dict[str, str]
    inputs: tuple[Path, ...]
    stamps: FileStamps
    peak: float | None
    scheduler: Any = None

    def for_each_tile(self, name: str, steps: Mapping[Index, Step], consume: Consumer) -> None:
        """Run these tiles' steps in tasks called `name`; see `compute_tiles`."""
        if factored := factored_form(self.data):
            tiles = factored.tiles  # a step multiplies out strip by strip, as it encodes
        elif any(layer.annotations for layer in self.data.dask.layers.values()):
            tiles = self.data  # optimising would drop them
        else:
            (tiles,) = dask.optimize(self.data)
        compute_tiles(tiles, name, steps, consume, self.scheduler)

    def map_tiles(self, name: str, step: Step) -> list[Any]:
        """The small results of one step on all tiles, in their order."""
        results: dict[Index, Any] = {}
        self.for_each_tile(name, dict.fromkeys(self.corners(), step), results.__setitem__)
        return [results[index] for index in self.corners()]

    def corners(self) -> dict[Index, Index]:
        """The first band, row and column of each tile."""
        starts = [list(accumulate(sizes[:-1], initial=0)) for sizes in self.data.chunks]
        return dict(zip(np.ndindex(self.data.numblocks), product(*starts), strict=True))

    def edges(self) -> list[int]:
        """The rows and columns at which tiles meet."""
        return sorted({edge for _, *corner in self.corners().values() for edge in corner})

    def identity(self) -> dict[str, Any]:
        """All that decides the stored values and their labels, the most telling parts first."""
        bands = self.bands
        return {
            "input": {
                str(path.resolve()): f"{size} bytes, modified {time}"
                for path, (size, time) in self.stamps.stamps.items()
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


def as_raster(array: xr.DataArray, choice: BandChoice | None = None) -> Raster:
    """Check an array and bring the chosen bands into one form, without computing any of it."""
    if array.dtype.kind not in "biuf":
        raise CmlptrError(f"cannot write values of type {array.dtype}; convert them to float32")
    cube = in_standard_order(array, _NAME)
    tags = {
        name: _tag_text(value)
        for name, value in sorted(array.attrs.items(), key=lambda item: str(item[0]))
        if str(name).startswith("cmlptr_")
    }
    if time := time_of(array):
        tags["cmlptr_time"] = time.isoformat().replace("+00:00", "Z")
    data, bands = _pixels(cube), bands_of(cube)
    if choice is not None:
        kept = written_bands(bands, choice)
        data, bands = data[kept].rechunk({0: -1}), bands.take(kept)
    inputs, factored = _inputs_of(array), factored_form(data)
    return Raster(
        data,
        bands,
        transform_of(cube, _NAME),
        crs_of(cube),
        time,
        {"cmlptr_version": __version__, **tags, "cmlptr_format": str(FORMAT_VERSION)},
        inputs,
        factored.inputs if factored else FileStamps.of(inputs if array.chunks else ()),
        factored.peak if factored and 0 < factored.peak < np.inf else None,
    )


def _inputs_of(array: xr.DataArray) -> tuple[Path, ...]:
    """The local files that an array comes from. After arithmetic only its attributes tell."""
    named = [array.attrs.get("source"), *str(array.attrs.get("input_files", "")).splitlines()]
    files = (file for file in (*input_files(array), *named) if isinstance(file, str | Path))
    return tuple(Path(file) for file in files if os.path.lexists(file))


def written_bands(bands: Bands, choice: BandChoice | None) -> np.ndarray:
    """The positions of the bands that the setting `bands` asks for."""
    if choice is None:
        return np.arange(len(bands))
    return select_bands(bands, choice, "the output", "--bands")


def _pixels(cube: xr.DataArray) -> da.Array:
    if cube.chunks is None:
        cube = cube.chunk(dict(zip(cube.dims, (-1, DEFAULT_BLOCK, DEFAULT_BLOCK), strict=True)))
    data = cube.data
    if any(0 in sizes for sizes in data.chunks):
        data = data.rechunk(tuple(tuple(filter(None, sizes)) for sizes in data.chunks))
    decoding = Decoding.of(cube, _NAME)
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

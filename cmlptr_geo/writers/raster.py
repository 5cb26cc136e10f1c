"""What the writers need to know of a DataArray, whatever its form."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Generator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from functools import partial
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
from cmlptr_geo.core.arrays.decoding import Decoding
from cmlptr_geo.core.arrays.labelled import bands_of, without_credentials
from cmlptr_geo.core.arrays.layout import crs_of, in_standard_order, transform_of
from cmlptr_geo.core.arrays.selection import BandChoice, select_bands
from cmlptr_geo.core.arrays.times import time_of
from cmlptr_geo.core.bands import Bands
from cmlptr_geo.core.factors import Factored, Factors
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.resources import one_blas_thread
from cmlptr_geo.writers.geotiff.options import DEFAULT_BLOCK
from cmlptr_geo.writers.schedule import Index, Step, run_steps
from cmlptr_geo.writers.tiles import FactoredTile, Tile

FORMAT_VERSION = 1
_NAME = "the array to write"


@dataclass(frozen=True)
class Raster:
    """Lazy float32 pixels as (band, y, x), with NaN for nodata. A chunk of `data` is a tile.

    If they are the bands `chosen` of a `factored` result, its factors are computed instead.
    """

    data: da.Array
    bands: Bands
    transform: Affine
    crs: CRS | None
    time: datetime | None
    tags: dict[str, str]
    inputs: tuple[Path, ...]
    peak: float | None
    factored: Factored | None
    chosen: list[int]

    def each_tile(self, steps: Mapping[Index, Step]) -> Generator[tuple[Index, Any]]:
        """Yield each index with its step's result. A step gets a Tile, or None for no data."""
        opened: Step
        if self.factored:
            data, opened = self.factored.tiles, partial(_factored, self.factored.basis, self.chosen)
        else:
            data, opened = self.data, _unless_blank
        return run_steps(data, {i: partial(_chain, opened, step) for i, step in steps.items()})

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


def as_raster(array: xr.DataArray, choice: BandChoice | None = None) -> Raster:
    """Check an array and bring the chosen bands into one form, without computing any of it."""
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
    if time := time_of(array):
        tags["cmlptr_time"] = time.isoformat().replace("+00:00", "Z")
    data, bands, factored = _pixels(cube), bands_of(cube), cube.encoding.get("factored")
    chosen = _positions(data, cube["band"].values, factored) if factored else None
    if chosen is None:
        factored, chosen = None, np.arange(len(bands))
    else:
        data = data.rechunk({0: -1})
    if choice is not None:
        kept = written_bands(bands, choice)
        data, bands, chosen = data[kept].rechunk({0: -1}), bands.take(kept), chosen[kept]
    return Raster(
        data,
        bands,
        transform_of(cube, _NAME),
        crs_of(cube),
        time,
        {"cmlptr_version": __version__, **tags, "cmlptr_format": str(FORMAT_VERSION)},
        tuple(
            Path(file) for file in files if isinstance(file, str | Path) and os.path.lexists(file)
        ),
        float(peak) if peak is not None and 0 < peak < np.inf else None,
        factored,
        chosen.tolist(),
    )


def written_bands(bands: Bands, choice: BandChoice | None) -> np.ndarray:
    """The positions of the bands that the setting `bands` asks for."""
    if choice is None:
        return np.arange(len(bands))
    return select_bands(bands, choice, "the output", "--bands")


def _positions(data: da.Array, numbers: np.ndarray, factored: Factored) -> np.ndarray | None:
    """Which bands of a factored result `data` holds, if it is nothing but a choice of them.

    Dask names a selection after its source and its index, so making it again is a sure test.
    """
    every = np.arange(len(factored.basis))
    if data.name == factored.name:
        return every
    if factored.name not in data.dask.layers or not np.isin(numbers, every + 1).all():
        return None
    chosen = numbers.astype(int) - 1
    whole = da.Array(
        data.dask, factored.name, ((len(every),), *factored.tiles.chunks[1:]), meta=data
    )
    first, last, step = chosen[0], chosen[-1], np.diff(chosen).max(initial=1)
    spans = (slice(first, last + 1 + spare, step) for spare in range(step))
    indices = [chosen, *(span for span in spans if np.array_equal(every[span], chosen))]
    return chosen if any(whole[index, :, :].name == data.name for index in indices) else None


def _factored(basis: np.ndarray, chosen: list[int], factors: Factors | None) -> Tile | None:
    return None if factors is None else FactoredTile(basis, factors).take(chosen)


def _unless_blank(chunk: np.ndarray) -> Tile | None:
    """None for one NaN, broadcast. NaNs that fill real memory are found block by block."""
    repeats = all(step == 0 or n == 1 for step, n in zip(chunk.strides, chunk.shape, strict=True))
    return None if repeats and np.isnan(chunk.flat[0]) else chunk


def _chain(first: Step, second: Step, block: Any) -> Any:
    with one_blas_thread():
        return second(first(block))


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

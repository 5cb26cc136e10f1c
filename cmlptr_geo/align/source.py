"""One input, whatever form it came in: its grid, its bands, and windows of its pixels."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import product
from operator import getitem
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.tokenize import tokenize

from cmlptr_geo import readers
from cmlptr_geo.arrays.decoding import Decoding, may_be_black, padding, with_ceiling, with_colours
from cmlptr_geo.arrays.labelled import bands_of, without_credentials
from cmlptr_geo.arrays.layout import in_standard_order, transform_of
from cmlptr_geo.arrays.times import time_dim, time_of
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.geometry.grid import Grid, Window, is_empty
from cmlptr_geo.imagery.bands import Bands

Image = xr.DataArray | xr.Dataset | str | os.PathLike | Sequence[xr.DataArray | str | os.PathLike]

_LAZY_CHUNKS = {"band": -1, "y": 512, "x": 512}
_READ_THREADS = 4


@dataclass(frozen=True, eq=False)
class Source:
    """`array` is (band, y, x), in memory or Dask-backed. `reader` reads it without its graph."""

    name: str
    array: xr.DataArray
    reader: readers.WindowReader | None
    grid: Grid
    bands: Bands
    decoding: Decoding
    files: tuple[Path, ...]
    time: datetime | None

    @classmethod
    def dates(cls, image: Image, role: str, prefix: str) -> list[Source]:
        """One source for each date of an image, in the order given."""
        if isinstance(image, xr.DataArray) and (dim := time_dim(image)):
            return [cls.of(image.isel({dim: i}), role, prefix) for i in range(image.sizes[dim])]
        return [cls.of(image, role, prefix)]

    @classmethod
    def of(cls, image: Image, role: str, prefix: str) -> Source:
        """`role` stands in for a name; `prefix` is that of the input's command-line options."""
        given = _as_array(image, role)
        name = without_credentials(
            str(given.attrs.get("source") or given.encoding.get("source") or role)
        )
        array = in_standard_order(given, name)
        if array.dtype.kind not in "iuf":
            raise CmlptrError(f"{name} holds values of type {array.dtype}; give real numbers")
        crs = given.rio.crs
        if not crs:
            raise CmlptrError(
                f"{name} has no coordinate system; give it with --{prefix}-crs, or in Python "
                "with crs= or .rio.write_crs()"
            )
        grid = Grid(crs, transform_of(array, name), (array.sizes["y"], array.sizes["x"]))
        if grid.transform.is_identity:
            raise CmlptrError(f"{name} has no map position; georeference it first")
        bands = bands_of(array)
        if not bands.good.any():
            raise CmlptrError(f"{name} has no good band: all {len(bands)} are flagged bad or empty")
        reader = readers.window_reader(array)
        decoding = Decoding.of(array, bands.good, name)
        if not reader:
            bands = with_colours(bands, bands.colours, array.dtype)
            bands = with_ceiling(bands, array.dtype, decoding.scales, decoding.offsets)
        if array.chunks is None and not array.variable._in_memory:
            array = array.chunk(_LAZY_CHUNKS)  # opened without chunks; .data would load it whole
        decoding = replace(decoding, padded=_may_be_padded(array, reader, decoding))
        time = time_of(given)
        return cls(name, array, reader, grid, bands, decoding, readers.input_files(given), time)

    def examined(self, window: Window | None = None) -> Source:
        return self

    def __dask_tokenize__(self) -> Any:
        return tokenize(self.reader or self.array.data, self.decoding)

    def read(self, windows: Sequence[Window]) -> list[np.ndarray | None]:
        """The stored numbers of each window, now; None for an empty one."""
        if reader := self.reader:
            with ThreadPoolExecutor(min(_READ_THREADS, os.cpu_count() or 1)) as pool:
                return list(pool.map(lambda w: None if is_empty(w) else reader.read(*w), windows))
        data = self.array.data
        return list(dask.compute(*(None if is_empty(w) else data[:, *w] for w in windows)))

    def blocks(self, windows: Mapping[tuple[int, ...], Window], name: str) -> da.Array:
        """`read`, put off: a Dask array with each window as one block, of a nominal size.

        Dask's own overlap cannot do this: it knows one depth, on chunks of its own choosing.
        """
        data = self.array.data
        lazy = isinstance(data, da.Array)
        edges = [np.cumsum((0, *sizes)) for sizes in data.chunks] if lazy else []
        tasks: dict[Any, Any] = {}
        for index, window in windows.items():
            key = (name, 0, *index)
            if is_empty(window):
                tasks[key] = None
            elif lazy:
                tasks.update(_gather(key, data.name, edges, (slice(0, len(data)), *window)))
            else:
                tasks[key] = data[:, *window]
        graph = HighLevelGraph.from_collections(name, tasks, dependencies=[data] if lazy else [])
        chunks = [(1,) * (last + 1) for last in (0, *max(windows))]
        return da.Array(graph, name, chunks, meta=np.empty((0, 0, 0), data.dtype))


def _may_be_padded(
    array: xr.DataArray, reader: readers.WindowReader | None, decoding: Decoding
) -> bool:
    """Whether to look for an undeclared border. Of a photograph, the corners are read to decide."""
    if reader:
        return reader.may_keep_padding
    if not may_be_black(array.dtype, len(array)):
        return True
    if decoding.fills:
        return False
    return bool(padding(array.variable[:, [0, -1], [0, -1]].values, decoding.good).any())


def _gather(key: tuple, array_name: str, edges: list[np.ndarray], box: tuple) -> dict[Any, Any]:
    """Tasks that cut a box out of each chunk it touches, where the chunk is, and join the parts."""
    cuts = [_cuts(along, span) for along, span in zip(edges, box, strict=True)]
    part = (f"part-{key[0]}", *key[1:])
    tasks: dict[Any, Any] = {}
    for chunk in product(*cuts):
        inner = tuple(along[i] for along, i in zip(cuts, chunk, strict=True))
        tasks[*part, *chunk] = (getitem, (array_name, *chunk), inner)
    bands, rows, cols = cuts
    tasks[key] = (np.block, [[[(*part, b, r, c) for c in cols] for r in rows] for b in bands])
    return tasks


def _cuts(edges: np.ndarray, span: slice) -> dict[int, slice]:
    """The chunks along one axis that a span touches, and its part of each."""
    first = int(np.searchsorted(edges, span.start, "right")) - 1
    return {
        i: slice(max(span.start - int(edges[i]), 0), span.stop - int(edges[i]))
        for i in range(first, int(np.searchsorted(edges, span.stop)))
    }


def _as_array(image: Image, role: str) -> xr.DataArray:
    if isinstance(image, xr.DataArray):
        return image
    if isinstance(image, str | os.PathLike):
        return readers.open_raster(image)
    if isinstance(image, xr.Dataset):
        return readers.stack(image)
    if not isinstance(image, Sequence) or not image:
        found = "an empty list" if isinstance(image, Sequence) else f"a {type(image).__name__}"
        raise CmlptrError(
            f"{role} is {found}; give a DataArray with a CRS, a Dataset, a path or a list of them"
        )
    paths = [part for part in image if isinstance(part, str | os.PathLike)]
    if len(paths) == len(image):
        return readers.open_raster(paths)
    parts = [_as_array(part, role) for part in image]
    return parts[0] if len(parts) == 1 else readers.stack(parts)

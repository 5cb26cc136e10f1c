"""One input, whatever form it came in: its grid, its bands, and windows of its pixels."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.tokenize import tokenize

from cmlptr_geo import readers
from cmlptr_geo.align.enlarged import with_native_pixels
from cmlptr_geo.core.arrays.chunks import window_tasks
from cmlptr_geo.core.arrays.decoding import Decoding
from cmlptr_geo.core.arrays.labelled import bands_of
from cmlptr_geo.core.arrays.layout import crs_of, transform_of
from cmlptr_geo.core.arrays.times import time_of
from cmlptr_geo.core.bands import Bands
from cmlptr_geo.core.grid import Grid, Window, is_empty
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.arrays import name_of
from cmlptr_geo.readers.cleaning import cleaned, prepared

ImageLike = xr.DataArray | xr.Dataset | str | os.PathLike | readers.StacItem | Sequence["ImageLike"]

_READ_THREADS = 4


@dataclass(frozen=True, eq=False)
class InputImage:
    """`array` is (band, y, x), in memory or Dask-backed. `reader` reads it without its graph."""

    name: str
    array: xr.DataArray
    reader: readers.Reader | None
    grid: Grid
    bands: Bands
    decoding: Decoding
    files: tuple[Path, ...]
    time: datetime | None

    @classmethod
    def of(cls, image: ImageLike, role: str, prefix: str) -> InputImage:
        """An image of one date, or of tiles side by side.

        `role` stands in for a name; `prefix` is that of the input's command-line options.
        """
        return cls._of_array(readers.one_image(readers.dates_of(image, role), role, prefix), role)

    @classmethod
    def dates(cls, image: ImageLike, role: str, prefix: str) -> list[InputImage]:
        """One source for each date of an image, in the order given, each with its own name."""
        sources = [cls._of_array(array, role) for array in readers.dates_of(image, role)]
        names = Counter(source.name for source in sources)
        days = Counter((source.name, source.time and source.time.date()) for source in sources)
        for number, source in enumerate(sources, 1):
            if names[source.name] > 1:
                day = source.time and source.time.date()
                which = day if day and days[source.name, day] == 1 else f"date {number}"
                sources[number - 1] = replace(source, name=f"{source.name} ({which})")
        return sources

    @classmethod
    def _of_array(cls, given: xr.DataArray, role: str) -> InputImage:
        name, bands = name_of(given, role), bands_of(given)
        if not bands.good.any():
            raise CmlptrError(f"{name} has no good band: all {len(bands)} are flagged bad or empty")
        grid = Grid(crs_of(given), transform_of(given, name), (given.shape[1], given.shape[2]))
        array, decoding = prepared(given, name)
        reader, files = readers.window_reader(array), readers.input_files(given)
        return cls(name, array, reader, grid, bands, decoding, files, time_of(given))

    def examined(self, window: Window | None = None) -> InputImage:
        """The same image, once a few pixels have been read: without an undeclared fill, and with
        the own pixels of any bands that look enlarged within `window`."""
        source = self._holding(*cleaned(self.array, self.decoding))
        if window is None or is_empty(window):
            return source

        def read(windows: Sequence[Window]) -> list[np.ndarray]:
            return [source.decoding(found) for found in source.read(windows) if found is not None]

        native = with_native_pixels(
            source.array, source.decoding, self.grid, window, read, self.name
        )
        return source._holding(*native)

    def _holding(self, array: xr.DataArray, decoding: Decoding) -> InputImage:
        bands, reader = (
            replace(self.bands, good=np.array(decoding.good)),
            readers.window_reader(array),
        )
        return replace(self, array=array, reader=reader, bands=bands, decoding=decoding)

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
        """`read`, put off: a Dask array with each window as one block, of a nominal size."""
        data = self.array.data
        tasks = window_tasks(data, {(name, 0, *index): part for index, part in windows.items()})
        needed: list[Any] = [data] if isinstance(data, da.Array) else []
        graph = HighLevelGraph.from_collections(name, tasks, dependencies=needed)
        chunks = [(1,) * (last + 1) for last in (0, *max(windows))]
        return da.Array(graph, name, chunks, meta=np.empty((0, 0, 0), data.dtype))

"""Windows of a netCDF or Zarr variable."""

from __future__ import annotations

import io
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import xarray as xr
from dask.tokenize import tokenize

from cmlptr_geo.core.grid import Window, intersect, relative, shape_of
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.drivers.groups import open_array
from cmlptr_geo.readers.drivers.hdf5 import read_window
from cmlptr_geo.readers.storage.files import File
from cmlptr_geo.readers.storage.limits import MAX_CHUNK_BYTES
from cmlptr_geo.readers.storage.scratch import unpacked

_LARGE_CHUNK_PIXELS = 1024**2  # several tiles' worth


@dataclass(frozen=True)
class VariableSource:
    """`variable` is a path through groups. `axes` and `step` are as in `read_window`.

    A compressed chunk is fetched and unpacked whole, for however small a window. So `large_chunks`,
    their (band, y, x) size, are kept unpacked in scratch files, under the file's `version`.
    """

    file: File
    shape: tuple[int, int, int]
    engine: str
    variable: str
    axes: str
    dtype: np.dtype
    step: int = 0
    large_chunks: tuple[int, ...] | None = None
    version: str = field(default="", compare=False, repr=False)

    def read(self, rows: slice, cols: slice, bands: Sequence[int] | None = None) -> np.ndarray:
        wanted = range(self.shape[0]) if bands is None else bands
        height, width = shape_of((rows, cols))
        if not self.large_chunks or 2 * height * width >= math.prod(self.large_chunks[1:]):
            return self._read(rows, cols, wanted)
        depth, down, across = self.large_chunks
        values = np.empty((len(wanted), height, width), self.dtype)
        for top in range(rows.start // down * down, rows.stop, down):
            for left in range(cols.start // across * across, cols.stop, across):
                whole = slice(top, top + down), slice(left, left + across)
                chunk = intersect(whole, (slice(0, self.shape[1]), slice(0, self.shape[2])))
                part = intersect((rows, cols), chunk)
                source, target = relative(part, chunk), relative(part, (rows, cols))
                for place, band in enumerate(wanted):
                    first = band - band % depth
                    stored = self._unpacked(range(first, min(first + depth, self.shape[0])), chunk)
                    values[place, *target] = stored[band - first, *source]
        return values

    def _read(self, rows: slice, cols: slice, bands: Sequence[int]) -> np.ndarray:
        with open_array(self.file, self.engine, self.variable) as stored:
            values = read_window(stored, self.axes, rows, cols, bands, self.step)
            return values.astype(self.dtype, copy=self.engine == "scipy")  # that maps its file

    def _unpacked(self, bands: range, chunk: Window) -> np.ndarray:
        shape = len(bands), *shape_of(chunk)
        key = tokenize(self.version, self.variable, self.step, bands.start, chunk)
        path = unpacked(
            key,
            lambda: io.BytesIO(self._read(*chunk, bands).tobytes()),
            math.prod(shape) * self.dtype.itemsize,
            self.file,
        )
        return np.memmap(path, self.dtype, "r", shape=shape)


def large_chunks(file: File, stored: xr.DataArray, axes: str) -> tuple[int, ...] | None:
    """The (band, y, x) size of the variable's chunks, if each serves several tiles."""
    chunks = stored.encoding.get("chunks") or stored.encoding.get("chunksizes")
    if not chunks:
        return None
    if math.prod(chunks) * stored.dtype.itemsize > MAX_CHUNK_BYTES:
        raise CmlptrError(
            f"{file} has chunks of over {MAX_CHUNK_BYTES // 2**30} GB in {stored.name}, which would"
            " be unpacked whole; save it with smaller chunks"
        )
    sizes = {"b": 1, **dict(zip(axes, map(min, chunks, stored.shape), strict=True))}
    is_large = sizes["y"] * sizes["x"] > _LARGE_CHUNK_PIXELS
    return (sizes["b"], sizes["y"], sizes["x"]) if is_large else None

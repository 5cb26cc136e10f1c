"""An input seen through larger pixels, each the mean over its area."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import dask.array as da
import numpy as np
import xarray as xr
from affine import Affine
from dask.tokenize import tokenize
from scipy import sparse

from cmlptr_geo.align.inputs import InputImage
from cmlptr_geo.core.arrays.decoding import Decoding
from cmlptr_geo.core.grid import TOLERANCE, Grid, Window, intersect, is_empty, shape_of
from cmlptr_geo.core.tiles import Tiling
from cmlptr_geo.readers import Reader

_VALUES_AT_ONCE = 2**22


def averaged(source: InputImage, grid: Grid, bands: list[int]) -> InputImage:
    """Some of the source's bands on a parallel, coarser `grid`. Only a bounded piece of the source
    is ever held, however large the window that is asked for."""
    mean = _AreaMean(
        ~source.grid.transform @ grid.transform, source.grid.window, source.decoding, bands
    )
    values = len(source.bands) * abs(mean.to_input.determinant)
    tiling = Tiling(grid.shape, max(int(math.sqrt(_VALUES_AT_ONCE / values)), 1))
    reader = None
    if source.reader:
        reader = _Reader(source.reader, mean, tiling)
        data = reader.lazy()
    else:
        token = tokenize(source, repr((mean, tiling)))
        needs = {index: mean.needs(tiling.window(index)) for index in tiling}
        data = da.map_blocks(
            _block,
            source.blocks(needs, f"unaveraged-{token}"),
            mean,
            tiling,
            name=f"averaged-{token}",
            chunks=((len(bands),), *tiling.chunks),
            meta=np.empty((0, 0, 0), np.float32),
        )
    return replace(
        source,
        array=xr.DataArray(data, dims=("band", "y", "x")),
        reader=reader,
        grid=grid,
        bands=source.bands.take(bands),
        decoding=Decoding.nothing([True] * len(bands)),
    )


@dataclass(frozen=True)
class _AreaMean:
    """`to_input` takes the large pixels' columns and rows to the input's, which fill `extent`."""

    to_input: Affine
    extent: Window
    decoding: Callable[[np.ndarray], np.ndarray]
    bands: list[int]

    def needs(self, window: Window) -> Window:
        rows, cols = (
            slice(math.floor(edges.min() + TOLERANCE), math.ceil(edges.max() - TOLERANCE))
            for edges in self._edges(window)
        )
        return intersect((rows, cols), self.extent)

    def __call__(self, window: Window, stored: np.ndarray | None) -> np.ndarray:
        """A pixel has data if at least half of its area has. `stored` fills `needs(window)`."""
        result = np.full((len(self.bands), *shape_of(window)), np.nan, np.float32)
        if stored is None:
            return result
        down, across = map(_shares, self._edges(window), self.needs(window))
        values = self.decoding(stored)
        for out, band in zip(result, self.bands, strict=True):
            valid = ~np.isnan(values[band])
            share = down @ valid.astype(np.float32) @ across.T
            total = down @ np.where(valid, values[band], 0) @ across.T
            np.divide(total, share, out=out, where=share > 0.499)
        return result

    def _edges(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        t = self.to_input
        rows, cols = (np.arange(span.start, span.stop + 1) for span in window)
        return t.f + t.e * rows, t.c + t.a * cols


def _shares(edges: np.ndarray, span: slice) -> sparse.csr_array:
    """For each interval between two edges, the share of it that each pixel of the span fills."""
    low, high = np.sort([edges[:-1], edges[1:]], axis=0)[:, :, None]
    pixels = np.arange(span.start, span.stop)
    overlap = np.clip(np.minimum(high, pixels + 1) - np.maximum(low, pixels), 0, None)
    return sparse.csr_array((overlap / (high - low)).astype(np.float32))


def _block(
    stored: np.ndarray | None, mean: _AreaMean, tiling: Tiling, block_id: tuple[int, ...]
) -> np.ndarray:
    return mean(tiling.window(block_id[1:]), stored)


class _Reader(Reader):
    """Reads a window in squares no larger than those of a tiling."""

    may_keep_padding = False

    def __init__(self, reader: Reader, mean: _AreaMean, tiling: Tiling) -> None:
        self.reader, self.mean, self.side = reader, mean, tiling.side
        self.shape, self.files = (len(mean.bands), *tiling.shape), reader.files
        self.token = tokenize(reader, repr(mean), self.shape)

    def read(self, rows: slice, cols: slice) -> np.ndarray:
        squares = Tiling(shape_of((rows, cols)), self.side)
        values = np.empty((len(self.mean.bands), *squares.shape), np.float32)
        for down, across in map(squares.window, squares):
            window = (
                slice(rows.start + down.start, rows.start + down.stop),
                slice(cols.start + across.start, cols.start + across.stop),
            )
            held = self.mean.needs(window)
            stored = None if is_empty(held) else self.reader.read(*held)
            values[:, down, across] = self.mean(window, stored)
        return values

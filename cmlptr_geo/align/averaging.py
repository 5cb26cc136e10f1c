"""An input seen through larger pixels, each the mean over its area."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from affine import Affine
from scipy import sparse

from cmlptr_geo.core.grid import TOLERANCE, Grid, Window, intersect, is_empty, relative, shape_of
from cmlptr_geo.readers import InputImage
from cmlptr_geo.readers.lazy import Derived

_VALUES_AT_ONCE = 2**22


def averaged(image: InputImage, grid: Grid, bands: list[int]) -> InputImage:
    """Some of an image's bands on a parallel, coarser `grid`. Only a bounded piece of the image is
    ever held, however large the window that is asked for."""
    shape = (len(bands), *grid.shape)
    mean = _AreaMean(shape, ~image.grid.transform @ grid.transform, image.grid.window, bands)
    values = len(image.bands) * abs(mean.to_input.determinant)
    squares = _InSquares(shape, max(int(math.sqrt(_VALUES_AT_ONCE / values)), 1))
    reader = _OneAtATime(squares, [Derived(mean, [image.reader])])
    natives = (grid.transform,) * len(bands)
    return replace(image, reader=reader, grid=grid, bands=image.bands.take(bands), natives=natives)


@dataclass(frozen=True)
class _AreaMean:
    """`to_input` takes the large pixels' columns and rows to the input's, which fill `extent`."""

    shape: tuple[int, ...]
    to_input: Affine
    extent: Window
    bands: list[int]

    def needs(self, window: Window) -> list[tuple[int, Window]]:
        rows, cols = (
            slice(math.floor(edges.min() + TOLERANCE), math.ceil(edges.max() - TOLERANCE))
            for edges in self._edges(window)
        )
        held = intersect((rows, cols), self.extent)
        return [] if is_empty(held) else [(0, held)]

    def __call__(self, window: Window, pieces: Sequence[np.ndarray]) -> np.ndarray:
        """A pixel has data if at least half of its area has."""
        result = np.full((len(self.bands), *shape_of(window)), np.nan, np.float32)
        for (_, held), values in zip(self.needs(window), pieces, strict=True):
            down, across = map(_shares, self._edges(window), held)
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


@dataclass(frozen=True)
class _InSquares:
    """Asks for a window in squares of at most `side` pixels."""

    shape: tuple[int, ...]
    side: int

    def needs(self, window: Window) -> list[tuple[int, Window]]:
        rows, cols = (
            [
                slice(at, min(at + self.side, span.stop))
                for at in range(span.start, span.stop, self.side)
            ]
            for span in window
        )
        return [(0, (down, across)) for down in rows for across in cols]

    def __call__(self, window: Window, pieces: Sequence[np.ndarray]) -> np.ndarray:
        values = np.empty((self.shape[0], *shape_of(window)), np.float32)
        for (_, square), piece in zip(self.needs(window), pieces, strict=True):
            values[:, *relative(square, window)] = piece
        return values


class _OneAtATime(Derived):
    """Does not gather the pieces of several windows first, as they would fill the memory."""

    def read_many(self, windows: Sequence[Window]) -> list[np.ndarray]:
        return (
            [self.read(*window) for window in windows]
            if self.arrays
            else super().read_many(windows)
        )

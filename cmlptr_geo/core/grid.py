"""A raster's place on the map, and windows of it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from affine import Affine
from rasterio.crs import CRS

from cmlptr_geo.core.patch import Window

# Positions closer than this, in pixels, differ by rounding alone.
TOLERANCE = 1e-6
NOWHERE: Window = slice(0, 0), slice(0, 0)


@dataclass(frozen=True)
class Grid:
    """`transform` takes (column, row) to map coordinates; (0, 0) is the first pixel's corner.

    With no `crs`, the coordinates are the image's own.
    """

    crs: CRS | None
    transform: Affine
    shape: tuple[int, int]

    @property
    def window(self) -> Window:
        return slice(0, self.shape[0]), slice(0, self.shape[1])

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """Left, bottom, right and top of the box around the grid, whichever way it runs."""
        height, width = self.shape
        xs, ys = zip(
            *(self.transform @ (c, r) for c in (0, width) for r in (0, height)), strict=True
        )
        return min(xs), min(ys), max(xs), max(ys)

    @property
    def is_rotated(self) -> bool:
        return self.transform.b != 0 or self.transform.d != 0

    @property
    def pixel_size(self) -> tuple[float, float]:
        """Height and width, in the units of the coordinates."""
        t = self.transform
        return math.hypot(t.b, t.e), math.hypot(t.a, t.d)

    def upright(self) -> Grid:
        """The same pixels, north to south and west to east, unless rotated or off the map."""
        if self.is_rotated or self.crs is None:
            return self
        left, _, _, top = self.bounds
        t = self.transform
        return Grid(self.crs, Affine(abs(t.a), 0, left, 0, -abs(t.e), top), self.shape)

    def cut(self, window: Window) -> Grid:
        """The grid of a window, which may reach past this one."""
        corner = Affine.translation(window[1].start, window[0].start)
        return Grid(self.crs, self.transform @ corner, shape_of(window))

    def coarsened(self, down: float, across: float) -> Grid:
        """A grid of pixels `down` by `across` times as large, from the same corner. It keeps those
        whose centres lie in this one."""
        height, width = (
            max(math.ceil(size / factor - 0.5 - TOLERANCE), 1)
            for size, factor in zip(self.shape, (down, across), strict=True)
        )
        return Grid(self.crs, self.transform @ Affine.scale(across, down), (height, width))


@dataclass(frozen=True)
class Axis:
    """One axis of a grid, in the pixel coordinates of another grid, whose pixel i is centred on i.

    It has `size` pixels, centred on `first`, `first + step` and so on.
    """

    first: float
    step: float
    size: int

    def centres(self, span: slice) -> np.ndarray:
        return self.first + self.step * np.arange(span.start, span.stop)

    def within(self, span: slice) -> slice:
        """The pixels whose centres lie in a span of the other grid."""
        start, stop = (
            min(max(math.ceil((edge - 0.5 - self.first) / self.step - TOLERANCE), 0), self.size)
            for edge in (span.start, span.stop)
        )
        return slice(start, stop)


def shape_of(window: Window) -> tuple[int, int]:
    rows, cols = window
    return max(rows.stop - rows.start, 0), max(cols.stop - cols.start, 0)


def is_empty(window: Window) -> bool:
    return 0 in shape_of(window)


def grow(window: Window, margin: int) -> Window:
    rows, cols = (slice(span.start - margin, span.stop + margin) for span in window)
    return rows, cols


def intersect(window: Window, other: Window) -> Window:
    rows, cols = (
        slice(max(a.start, b.start), max(a.start, b.start, min(a.stop, b.stop)))
        for a, b in zip(window, other, strict=True)
    )
    return rows, cols


def enclose(windows: list[Window]) -> Window:
    """The smallest window that holds all of them."""
    rows, cols = (
        slice(min(span.start for span in spans), max(span.stop for span in spans))
        for spans in zip(*windows, strict=True)
    )
    return rows, cols


def relative(window: Window, outer: Window) -> Window:
    """`window`, counted from the corner of `outer`."""
    rows, cols = (
        slice(a.start - b.start, a.stop - b.start) for a, b in zip(window, outer, strict=True)
    )
    return rows, cols

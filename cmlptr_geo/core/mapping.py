"""Exact coordinate transforms between the pixels of two grids, and the overlap of grids."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from affine import Affine
from pyproj import Transformer

from cmlptr_geo.core.grid import NOWHERE, TOLERANCE, Grid, Window

_LATTICE_POINTS = 9  # along each side
_LEAST_TRACED_SIDE = 256  # pixels; an outline is traced with two points for each


@dataclass(frozen=True)
class PixelMap:
    """Takes positions on one grid to another. Pixel i reaches from i to i + 1 on both."""

    source: Affine
    target: Affine
    systems: tuple[str, str] | None
    """Both coordinate systems as WKT, where they differ."""
    meridian: float | None
    """The longitude at the middle of a target in degrees, which may run past 180."""

    @classmethod
    def between(cls, source: Grid, target: Grid) -> PixelMap:
        systems = None
        if source.crs and target.crs and source.crs != target.crs:
            systems = source.crs.to_wkt(), target.crs.to_wkt()
        left, _, right, _ = target.bounds
        meridian = (left + right) / 2 if target.crs and target.crs.is_geographic else None
        return cls(source.transform, target.transform, systems, meridian)

    def __call__(self, rows: np.ndarray, cols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows and columns on the target; not finite where its projection does not reach."""
        x, y = _apply(self.source, cols, rows)
        if self.systems:
            x, y = _transformer(*self.systems).transform(x, y)
        with np.errstate(invalid="ignore"):
            if self.meridian is not None:
                x = x - 360 * np.round((x - self.meridian) / 360)
            cols, rows = _apply(~self.target, x, y)
        return rows, cols

    def linearised(self, window: Window) -> Affine:
        """The least-squares affine approximation over a window."""
        rows, cols = lattice(window)
        new_rows, new_cols = self(rows, cols)
        known = np.isfinite(new_rows) & np.isfinite(new_cols)
        terms = np.stack([cols, rows, np.ones_like(rows)], axis=1)[known]
        fitted = np.linalg.lstsq(terms, np.stack([new_cols, new_rows], axis=1)[known])[0]
        return Affine(*fitted.T.ravel().tolist())

    def departure(self, model: Affine, window: Window) -> float:
        """The largest error of an affine approximation over a window, in target pixels."""
        rows, cols = lattice(window)
        return float(np.abs(np.subtract(self(rows, cols), _apply(model, cols, rows)[::-1])).max())


def lattice(window: Window) -> tuple[np.ndarray, np.ndarray]:
    """Rows and columns of points spread over a window, out to its edges."""
    rows, cols = np.meshgrid(
        *(np.linspace(s.start, s.stop, _LATTICE_POINTS) for s in window), indexing="ij"
    )
    return rows.ravel(), cols.ravel()


def shared_window(grid: Grid, *others: Grid) -> Window:
    """The smallest window of `grid` around the pixels whose centres lie in all the others."""
    return footprint(grid, grid, *others)


def footprint(grid: Grid, *covers: Grid) -> Window:
    """As `shared_window`, with the rows and columns of `grid` continued past its edges.

    The overlap's boundary consists of the outlines of the `covers`, so only those are traced.
    """
    count = 2 * max(*grid.shape, _LEAST_TRACED_SIDE)
    found = []
    for owner in covers:
        rows, cols = PixelMap.between(owner, grid)(*_outline(owner, count))
        inside = np.isfinite(rows) & np.isfinite(cols)
        for other in covers:
            if other is not owner:
                inside[inside] = covered(rows[inside], cols[inside], grid, other)
        found.append(np.stack([rows[inside], cols[inside]]))
    points = np.concatenate(found, axis=1)
    if not points.size:
        return NOWHERE
    row_span, col_span = (
        slice(*(math.ceil(edge - 0.5 - TOLERANCE) for edge in (along.min(), along.max())))
        for along in points
    )
    return row_span, col_span


def covered(rows: np.ndarray, cols: np.ndarray, grid: Grid, other: Grid) -> np.ndarray:
    """Which positions on `grid` lie in `other`."""
    rows, cols = PixelMap.between(grid, other)(rows, cols)
    half_height, half_width = other.shape[0] / 2, other.shape[1] / 2
    return (np.abs(rows - half_height) <= half_height + TOLERANCE) & (
        np.abs(cols - half_width) <= half_width + TOLERANCE
    )


def _outline(grid: Grid, count: int) -> tuple[np.ndarray, np.ndarray]:
    along, zeros, ones = np.linspace(0, 1, count), np.zeros(count), np.ones(count)
    return (
        np.concatenate([zeros, ones, along, along]) * grid.shape[0],
        np.concatenate([along, along, zeros, ones]) * grid.shape[1],
    )


def _apply(t: Affine, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return t.a * x + t.b * y + t.c, t.d * x + t.e * y + t.f


@lru_cache(maxsize=16)
def _transformer(source: str, target: str) -> Transformer:
    return Transformer.from_crs(source, target, always_xy=True)

"""Recover the grids of bands that were repeated onto a finer one."""

from __future__ import annotations

import logging
import math

import numpy as np
import xarray as xr
from affine import Affine

from cmlptr_geo.core.grid import TOLERANCE, Grid
from cmlptr_geo.readers.stacking.placement import OWN_GRID

logger = logging.getLogger(__name__)


def native_grids(array: xr.DataArray, grid: Grid, good: np.ndarray) -> list[tuple[Grid, list[int]]]:
    """Each grid that good bands were measured on, finest first, with those bands' indices.

    The grids run the same way as `grid`, and hold every pixel of theirs that it samples.
    """
    bands = np.flatnonzero(good).tolist()
    if grid.is_rotated or any(key not in array.coords for key in OWN_GRID):
        return [(grid, bands)]
    declared = np.stack([np.broadcast_to(array[key].values, good.shape) for key in OWN_GRID], 1)
    t = grid.transform
    # Each band's pixel size and origin, counted in the array's own pixels.
    sizes = np.abs(declared[:, [0, 2]] / (t.a, t.e))
    origins = (declared[:, [1, 3]] - (t.c, t.f)) / (t.a, t.e)
    finest = sizes.prod(axis=1).argmin()
    if not all(map(_lines_up, sizes[finest], origins[finest])):
        logger.info("The fine image was resampled after its bands were stacked: using one grid")
        return [(grid, bands)]

    groups: dict[tuple[tuple[float, float, int], ...], list[int]] = {}
    for band in bands:
        axes = tuple(map(_native_axis, sizes[band], origins[band], grid.shape[::-1]))
        groups.setdefault(axes, []).append(band)
    grids = [
        (Grid(grid.crs, t @ Affine(width, 0, left, 0, height, top), (rows, cols)), members)
        for ((width, left, cols), (height, top, rows)), members in groups.items()
    ]
    return sorted(grids, key=lambda entry: abs(entry[0].transform.determinant))


def _lines_up(size: float, origin: float) -> bool:
    """Whether the array's pixels share edges or centres with a grid, as those of a slice do."""
    offsets = np.array([origin, origin + size / 2 - 0.5]) / min(size, 1)
    return bool(np.abs(offsets - np.round(offsets)).min() < 1e-3)


def _native_axis(size: float, origin: float, count: int) -> tuple[float, float, int]:
    """Pixel size, first edge and number of the native pixels under `count` of the array's."""
    if size < 1 + 1e-3:
        return 1.0, 0.0, count
    first, last = (math.floor((at - origin) / size + TOLERANCE) for at in (0.5, count - 0.5))
    return round(float(size), 9), round(float(origin + first * size), 6), last - first + 1

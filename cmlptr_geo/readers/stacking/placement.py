"""How the grids within one input lie on each other: bands of mixed resolution, and masks."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from affine import Affine
from rasterio.crs import CRS

from cmlptr_geo.core.grid import TOLERANCE, Grid, Window, intersect
from cmlptr_geo.errors import CmlptrError

NATIVE_GRID = ("pixel_width", "origin_x", "pixel_height", "origin_y")


@dataclass(frozen=True)
class Part:
    """The grid of some of an input's bands. `shape` is (band, y, x)."""

    name: str
    shape: tuple[int, ...]
    transform: Affine
    crs: CRS | None

    @property
    def grid(self) -> Grid:
        return Grid(self.crs, self.transform, (self.shape[1], self.shape[2]))


def finest(parts: Sequence[Part]) -> Part:
    """The grid that all parts are shown on. Parts that cannot share it are refused."""
    base = min(parts, key=lambda part: float(f"{abs(part.transform.determinant):.6e}"))
    for part in parts:
        if part.crs != base.crs:
            raise CmlptrError(
                f"{part.name} is in {part.crs or 'no CRS'} but {base.name} is in"
                f" {base.crs or 'no CRS'}; give bands of one scene, or warp them to one CRS"
            )
        if same_grid(part, base):
            continue
        if is_rotated(part.transform) or is_rotated(base.transform):
            raise CmlptrError(
                f"{part.name} and {base.name} lie on different grids, and one is rotated;"
                " warp them to one grid"
            )
        rows, cols = nearest(part, base.transform, *whole(base))
        if (rows < 0).all() or (cols < 0).all():
            raise CmlptrError(f"{part.name} does not overlap {base.name}; give bands of one scene")
    return base


def same_grid(part: Part, base: Part) -> bool:
    relative = ~part.transform @ base.transform
    drift = np.abs(np.subtract(relative[:6], (1, 0, 0, 0, 1, 0)))
    lengths = [base.shape[2], base.shape[1], 1] * 2
    return part.shape[1:] == base.shape[1:] and bool((drift * lengths < 1e-3).all())


def whole_offset(grid: Affine, tile: Affine) -> tuple[int, int] | None:
    """The row and column of a tile's corner, if its pixels are those of the grid."""
    t = ~grid @ tile
    shape = np.allclose((t.a, t.b, t.d, t.e), (1, 0, 0, 1), rtol=0, atol=TOLERANCE)
    place = np.allclose((t.f, t.c), np.round((t.f, t.c)), rtol=0, atol=1e-3)
    return (round(t.f), round(t.c)) if shape and place else None


def is_rotated(transform: Affine) -> bool:
    return abs(transform.b) + abs(transform.d) > 1e-9 * (abs(transform.a) + abs(transform.e))


def whole(part: Part) -> tuple[slice, slice]:
    return slice(0, part.shape[1]), slice(0, part.shape[2])


def nearest(part: Part, base: Affine, rows: slice, cols: slice) -> tuple[np.ndarray, np.ndarray]:
    """The part's row and column under each pixel centre of a window of `base`; -1 outside it."""
    relative = ~part.transform @ base

    def along(window: slice, step: float, start: float, size: int) -> np.ndarray:
        centres = (np.arange(window.start, window.stop) + 0.5) * step + start
        index = np.floor(centres + TOLERANCE).astype(int)
        return np.where((index >= 0) & (index < size), index, -1)

    return (
        along(rows, relative.e, relative.f, part.shape[1]),
        along(cols, relative.a, relative.c, part.shape[2]),
    )


def window_under(part: Part, base: Part, window: Window) -> Window:
    """The part's pixels that a window of `base` touches."""
    if same_grid(part, base):
        return window
    t = ~part.transform @ base.transform
    rows, cols = (
        slice(math.floor(min(ends)), math.ceil(max(ends)))
        for span, step, start in zip(window, (t.e, t.a), (t.f, t.c), strict=True)
        for ends in [(span.start * step + start, span.stop * step + start)]
    )
    return intersect((rows, cols), whole(part))


def with_native_grids(array: xr.DataArray, grids: Sequence[Affine], base: Affine) -> xr.DataArray:
    """Note each band's native grid in coordinates, if any differs from the array's."""
    if all((~base @ grid).almost_equals(Affine.identity(), TOLERANCE) for grid in grids):
        return array
    columns = zip(*((grid.a, grid.c, grid.e, grid.f) for grid in grids), strict=True)
    return array.assign_coords(
        {name: ("band", list(values)) for name, values in zip(NATIVE_GRID, columns, strict=True)}
    )


def native_transforms(image: xr.DataArray, base: Affine) -> list[Affine]:
    """The grid that each band was measured on."""
    count = image.sizes["band"]
    if any(key not in image.coords for key in NATIVE_GRID):
        return [base] * count
    columns = (np.broadcast_to(image[key].values, count).tolist() for key in NATIVE_GRID)
    return [Affine(a, 0, c, 0, e, f) for a, c, e, f in zip(*columns, strict=True)]

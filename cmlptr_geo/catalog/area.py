"""The ground to find images for: its box for a search, and what an item's footprint covers."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from affine import Affine
from rasterio.warp import transform_bounds

from cmlptr_geo.align import checks
from cmlptr_geo.core.grid import Grid, Window, intersect, is_empty, shape_of
from cmlptr_geo.core.mapping import PixelMap
from cmlptr_geo.core.polygons import LON_LAT, Polygons
from cmlptr_geo.errors import CmlptrError

_POINTS = 128  # along each side


@dataclass(frozen=True, eq=False)
class Area:
    """A `window` of the cube, and (row and column, point) `points` all over the wanted part of it.

    `chart` is a grid in degrees around the window, which runs past 180 if the window does.
    """

    cube: Grid
    window: Window
    points: np.ndarray
    chart: Grid

    @classmethod
    def of(cls, cube: Grid, aoi: Polygons | None) -> Area:
        window, outline = cube.window, aoi and aoi.on(cube)
        if aoi and outline:
            window = intersect(outline.window, window)
            if is_empty(window):
                raise checks.aoi_elsewhere(aoi, cube)
        step = max(shape_of(window)) / _POINTS
        wanted = np.ones([max(math.floor(size / step), 1) for size in shape_of(window)], bool)
        if outline and (inside := outline.inside(window, step)).any():
            wanted = inside
        points = (np.array(np.nonzero(wanted)) + 0.5) * step + [[span.start] for span in window]
        west, south, east, north = transform_bounds(cube.crs, LON_LAT, *cube.cut(window).bounds)
        width = (east - west) % 360 or 360
        corner = Affine.translation((west + 180) % 360 - 180, north)
        size = Affine.scale(width / _POINTS, (south - north) / _POINTS)
        return cls(cube, window, points, Grid(LON_LAT, corner @ size, (_POINTS, _POINTS)))

    @property
    def boxes(self) -> list[tuple[float, ...]]:
        """West, south, east and north; two boxes where the antimeridian cuts it."""
        west, south, east, north = self.chart.bounds
        if east <= 180:
            return [(west, south, east, north)]
        return [(west, south, 180, north), (-180, south, east - 360, north)]

    def covered_by(self, item: Mapping[str, Any]) -> np.ndarray:
        """Which points lie in an item's footprint: all, if it has none that can be read."""
        try:
            outline = Polygons.from_geojson(item.get("geometry"), "the footprint")
        except CmlptrError:
            return np.ones(self.points.shape[1], bool)
        inside = np.zeros(self.chart.shape, bool)
        for turn in (0, 360):
            # Without a CRS, longitudes are taken as they stand, and a wide polygon stays whole.
            plain = Grid(None, Affine.translation(-turn, 0) @ self.chart.transform, inside.shape)
            inside |= outline.on(plain).inside(plain.window)
        at = np.array(PixelMap.between(self.cube, self.chart)(*self.points))
        return inside[*np.clip(at, 0, _POINTS - 1).astype(int)]

"""The ground to find images for: its box for a search, and what an item's footprint covers."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from affine import Affine
from rasterio.warp import transform_bounds
from shapely.errors import ShapelyError
from shapely.geometry import shape

from cmlptr_geo.align import checks
from cmlptr_geo.core.grid import Grid, Window, intersect, is_empty, shape_of
from cmlptr_geo.core.mapping import PixelMap
from cmlptr_geo.core.polygons import LON_LAT, Polygons

_POINTS = 128  # along the longer side


@dataclass(frozen=True, eq=False)
class Area:
    """A `window` of the cube, and points all over the wanted part of it.

    `points` are (row and column, point) on the cube, and `degrees` are the same as (latitude and
    longitude, point). `bounds` are in degrees, and run past 180 if the window does.
    """

    cube: Grid
    window: Window
    points: np.ndarray
    degrees: np.ndarray
    bounds: tuple[float, float, float, float]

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
        degrees = np.array(
            PixelMap.between(cube, Grid(LON_LAT, Affine.identity(), (0, 0)))(*points)
        )
        west, south, east, north = transform_bounds(cube.crs, LON_LAT, *cube.cut(window).bounds)
        width, west = (east - west) % 360 or 360, (west + 180) % 360 - 180
        return cls(cube, window, points, degrees, (west, south, west + width, north))

    @property
    def boxes(self) -> list[tuple[float, ...]]:
        """West, south, east and north; two boxes where the antimeridian cuts it."""
        west, south, east, north = self.bounds
        if east <= 180:
            return [(west, south, east, north)]
        return [(west, south, 180, north), (-180, south, east - 360, north)]

    def covered_by(self, item: Mapping[str, Any]) -> np.ndarray:
        """Which points lie in an item's footprint: all, if it has none that can be read."""
        latitude, longitude = self.degrees
        footprint = _footprint(item)
        if footprint is None:
            return np.ones(len(latitude), bool)
        shapely.prepare(footprint)
        # Some footprints run past 180 degrees, in place of being split there.
        turns = (shapely.intersects_xy(footprint, longitude + t, latitude) for t in (-360, 0, 360))
        return np.any(list(turns), axis=0)


def _footprint(item: Mapping[str, Any]) -> shapely.Geometry | None:
    """Its geometry, or else its box."""
    unreadable = AttributeError, LookupError, TypeError, ValueError, ShapelyError
    with suppress(*unreadable):
        if (geometry := shapely.make_valid(shape(item["geometry"]))).area:
            return geometry
    with suppress(*unreadable):
        box = item["bbox"]  # it may have heights too
        (west, south), (east, north) = box[:2], box[len(box) // 2 :][:2]
        return shapely.box(west, south, east if east >= west else east + 360, north)
    return None

"""Areas as GeoJSON gives them, and the pixels of a grid that lie inside."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from affine import Affine
from rasterio.crs import CRS
from rasterio.errors import CRSError
from rasterio.features import rasterize

from cmlptr_geo.core.grid import NOWHERE, TOLERANCE, Grid, Window, intersect, is_empty, shape_of
from cmlptr_geo.core.mapping import PixelMap
from cmlptr_geo.errors import CmlptrError

LON_LAT = CRS.from_epsg(4326)
# A straight edge bends in another projection, so it is cut into pieces of this share of the area.
_PIECE = 1 / 64

Rings = tuple[np.ndarray, ...]  # the outline and then the holes, each as (point, x and y)


@dataclass(frozen=True, eq=False)
class Polygons:
    """With no `crs`, the coordinates are those of whichever grid the polygons are laid on."""

    parts: tuple[Rings, ...]
    crs: CRS | None = None

    @classmethod
    def from_geojson(cls, document: Any, name: str) -> Polygons:
        """Coordinates are longitude and latitude, unless `crs` names others or they cannot be."""
        try:
            parts = tuple(tuple(map(_ring, rings)) for rings in _polygons(document) if rings)
            crs = _declared_crs(document)
        except (KeyError, TypeError, ValueError, IndexError, RecursionError, CRSError) as error:
            fault = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise CmlptrError(f"{name} is not valid GeoJSON ({fault}); export it again") from None
        if not parts:
            raise CmlptrError(f"{name} holds no polygon; give an area, or buffer points and lines")
        left, bottom, right, top = cls(parts).bounds
        degrees = left >= -180 and right <= 360 and bottom >= -90 and top <= 90
        return cls(parts, crs or (LON_LAT if degrees else None))

    @property
    def bounds(self) -> tuple[float, ...]:
        points = np.concatenate([rings[0] for rings in self.parts])
        return *points.min(axis=0).tolist(), *points.max(axis=0).tolist()

    def on(self, grid: Grid) -> Polygons:
        """In the grid's columns and rows. Parts that its projection cannot reach are left out."""
        own = Grid(self.crs or grid.crs, Affine.identity(), (1, 1))
        to_grid, parts = PixelMap.between(own, grid), []
        for rings in self.parts:
            piece = _PIECE * np.ptp(rings[0], axis=0).max()
            dense = (_densified(ring, piece) if to_grid.systems else ring for ring in rings)
            moved = tuple(np.column_stack(to_grid(*ring.T[::-1])[::-1]) for ring in dense)
            if all(np.isfinite(ring).all() for ring in moved):
                parts.append(moved)
        return Polygons(tuple(parts))

    @property
    def window(self) -> Window:
        """Of polygons that are `on` a grid: the pixels whose centres lie in the box around them."""
        if not self.parts:
            return NOWHERE
        left, top, right, bottom = (math.ceil(edge - 0.5 - TOLERANCE) for edge in self.bounds)
        return slice(top, bottom), slice(left, right)

    def inside(self, window: Window, step: float = 1) -> np.ndarray:
        """Of polygons that are `on` a grid: which pixels of a window have their centres inside.

        With a `step`, the window is sampled in squares of that many pixels.
        """
        height, width = (math.ceil(size / step) for size in shape_of(window))
        shapes = [
            {"type": "Polygon", "coordinates": [ring.tolist() for ring in rings]}
            for rings in self.parts
            if not is_empty(intersect(Polygons((rings,)).window, window))
        ]
        if not shapes:
            return np.zeros((height, width), bool)
        corner = Affine(step, 0, window[1].start, 0, step, window[0].start)
        # GDAL takes the identity for a missing transform, so the rows are counted upwards.
        flipped = corner @ Affine(1, 0, 0, 0, -1, height)
        return rasterize(shapes, (height, width), transform=flipped, dtype="uint8")[::-1] > 0


def _polygons(node: Any) -> Iterator[list[Any]]:
    if node is None:  # a feature with no place
        return
    if not isinstance(node, Mapping):
        raise TypeError(f"found a {type(node).__name__} in place of an object")
    match node["type"]:
        case "Polygon":
            yield node["coordinates"]
        case "MultiPolygon":
            yield from node["coordinates"]
        case "Feature":
            yield from _polygons(node["geometry"])
        case "FeatureCollection" | "GeometryCollection" as kind:
            for member in node["features" if kind == "FeatureCollection" else "geometries"]:
                yield from _polygons(member)
        case "Point" | "MultiPoint" | "LineString" | "MultiLineString":
            pass
        case other:
            raise ValueError(f"{other!r:.40} is no type of it")


def _ring(points: Any) -> np.ndarray:
    ring = np.array([point[:2] for point in points], float)
    if ring.ndim != 2 or ring.shape[1] != 2 or not np.isfinite(ring).all():
        raise ValueError("a position is not two numbers")
    if len(np.unique(ring, axis=0)) < 3:
        raise ValueError("a ring has fewer than three corners")
    return ring if (ring[0] == ring[-1]).all() else np.vstack([ring, ring[0]])


def _declared_crs(document: Mapping[str, Any]) -> CRS | None:
    """The member that GeoJSON had before RFC 7946, which GDAL and QGIS still write."""
    declared = document.get("crs")
    if isinstance(declared, Mapping):
        declared = declared["properties"]["name"]
    return CRS.from_user_input(declared) if declared else None


def _densified(ring: np.ndarray, piece: float) -> np.ndarray:
    along = np.concatenate([[0], np.cumsum(np.hypot(*np.diff(ring, axis=0).T))])
    count = min(math.ceil(along[-1] / piece), 4096)
    stops = np.union1d(along, np.linspace(0, along[-1], count))
    return np.column_stack([np.interp(stops, along, axis) for axis in ring.T])

"""Polygons with a CRS, and the pixels of a grid that lie inside them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from affine import Affine
from rasterio.crs import CRS
from shapely.errors import ShapelyError
from shapely.geometry import shape

from cmlptr_geo.core.grid import NOWHERE, TOLERANCE, Grid, Window, shape_of
from cmlptr_geo.core.mapping import PixelMap
from cmlptr_geo.errors import CmlptrError

LON_LAT = CRS.from_epsg(4326)
# A straight edge bends in another projection, so each outline is cut into this many segments.
_SEGMENTS = 256


@dataclass(frozen=True, eq=False)
class Polygons:
    """With no `crs`, the coordinates are those of whichever grid the polygons are laid on."""

    parts: tuple[shapely.Polygon, ...]
    crs: CRS | None = None

    @classmethod
    def of(cls, geometries: Iterable[Any], crs: CRS | None, name: str) -> Polygons:
        """The polygons among Shapely geometries. With no `crs`, their coordinates are longitude
        and latitude, unless they are too large for that."""
        parts = tuple(_polygons(geometries))
        if not parts:
            raise CmlptrError(f"{name} holds no polygon; give an area, or buffer points and lines")
        if not np.isfinite(shapely.get_coordinates(parts)).all():
            raise CmlptrError(f"{name} has coordinates that are not finite; export it again")
        left, bottom, right, top = cls(parts).bounds
        degrees = left >= -180 and right <= 360 and bottom >= -90 and top <= 90
        return cls(parts, crs or (LON_LAT if degrees else None))

    @classmethod
    def from_geojson(cls, document: Any, name: str) -> Polygons:
        try:
            geometries, crs = list(_geojson_geometries(document)), _declared_crs(document)
        except (LookupError, TypeError, ValueError, RecursionError, ShapelyError) as error:
            fault = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise CmlptrError(f"{name} is not valid GeoJSON ({fault}); export it again") from None
        return cls.of(geometries, crs, name)

    @property
    def bounds(self) -> tuple[float, ...]:
        return tuple(shapely.total_bounds(self.parts).tolist())

    def on(self, grid: Grid) -> Polygons:
        """In the grid's columns and rows. Parts that its projection cannot reach are left out."""
        to_grid = PixelMap.between(Grid(self.crs or grid.crs, Affine.identity(), (1, 1)), grid)
        placed = []
        for part in self.parts:
            rings = [part.exterior, *part.interiors]
            if to_grid.systems:
                rings = shapely.segmentize(rings, part.length / _SEGMENTS)
            moved = []
            for ring in rings:
                x, y = shapely.get_coordinates(ring).T
                rows, cols = to_grid(y, x)
                moved.append(np.column_stack([cols, rows]))
            if all(np.isfinite(ring).all() for ring in moved):
                placed.append(shapely.Polygon(moved[0], moved[1:]))
        return Polygons(tuple(placed))

    @property
    def window(self) -> Window:
        """Of polygons that are `on` a grid: the pixels whose centres lie in the box around them."""
        if not self.parts:
            return NOWHERE
        left, top, right, bottom = (math.ceil(edge - 0.5 - TOLERANCE) for edge in self.bounds)
        return slice(top, bottom), slice(left, right)

    def point_in(self, window: Window) -> tuple[float, float]:
        """Of polygons that are `on` a grid: a row and column in their largest piece in a window."""
        rows, cols = window
        box = shapely.box(cols.start, rows.start, cols.stop, rows.stop)
        pieces = shapely.intersection(shapely.make_valid(self.parts), box)
        point = pieces[np.argmax(shapely.area(pieces))].representative_point()
        return point.y, point.x

    def inside(self, window: Window, step: float = 1) -> np.ndarray:
        """Of polygons that are `on` a grid: which pixels of a window have their centres inside.

        With a `step`, the window is sampled in squares of that many pixels.
        """
        # A centre on a left or top edge is inside, as it is for `window`.
        y, x = (
            span.start + (np.arange(math.ceil(size / step)) + 0.5) * step + TOLERANCE
            for span, size in zip(window, shape_of(window), strict=True)
        )
        inside = np.zeros((len(y), len(x)), bool)
        for part, (left, top, right, bottom) in zip(
            self.parts, shapely.bounds(self.parts).reshape(-1, 4), strict=True
        ):
            rows, cols = (
                slice(*y.searchsorted([top, bottom])),
                slice(*x.searchsorted([left, right])),
            )
            if inside[rows, cols].size:
                inside[rows, cols] |= _contains(part, x[cols], y[rows])
        return inside


def _contains(polygon: shapely.Polygon, x: np.ndarray, y: np.ndarray) -> np.ndarray | bool:
    """For each (y, x). Most tiles lie all inside or all outside, which is quick to tell."""
    own = shapely.from_wkb(polygon.wkb)  # Threads must not share a prepared geometry.
    shapely.prepare(own)
    box = shapely.box(x[0] - 0.5, y[0] - 0.5, x[-1] + 0.5, y[-1] + 0.5)
    if shapely.contains_properly(own, box):
        return True
    return shapely.intersects(own, box) and shapely.contains_xy(own, x, y[:, None])


def _polygons(geometries: Iterable[Any]) -> Iterator[shapely.Polygon]:
    for geometry in geometries:
        if isinstance(geometry, shapely.Polygon) and geometry.length:
            yield shapely.force_2d(geometry)
        yield from _polygons(getattr(geometry, "geoms", ()))


def _geojson_geometries(node: Any) -> Iterator[shapely.Geometry]:
    """Shapely's own reader would refuse a feature with no place, and a ring that is left open."""
    if node is None:
        return
    if not isinstance(node, Mapping):
        raise TypeError(f"found a {type(node).__name__} in place of an object")
    match node["type"]:
        case "Feature":
            yield from _geojson_geometries(node["geometry"])
        case "FeatureCollection" | "GeometryCollection" as kind:
            for member in node["features" if kind == "FeatureCollection" else "geometries"]:
                yield from _geojson_geometries(member)
        case kind:
            yield shape({"type": str(kind), "coordinates": node["coordinates"]})


def _declared_crs(document: Mapping[str, Any] | None) -> CRS | None:
    """The member that GeoJSON had before RFC 7946, which GDAL and QGIS still write."""
    declared = document and document.get("crs")
    if isinstance(declared, Mapping):
        declared = declared["properties"]["name"]
    return CRS.from_user_input(declared) if declared else None

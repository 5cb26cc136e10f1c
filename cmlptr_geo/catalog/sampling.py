"""What is read to judge a day: small windows of it and of the cube, and its masks, reduced."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy import ndimage

from cmlptr_geo.align.averaging import averaged
from cmlptr_geo.align.dates import steps
from cmlptr_geo.catalog.agreement import FINE_MARGIN, MOST_SHIFT, STEPS
from cmlptr_geo.catalog.area import Area
from cmlptr_geo.core.grid import Grid, Window, grow, intersect, is_empty, relative, shape_of
from cmlptr_geo.core.mapping import PixelMap, covered, footprint
from cmlptr_geo.readers import InputImage, WindowReader
from cmlptr_geo.readers.drivers.gdal import GdalSource
from cmlptr_geo.readers.product import Mask
from cmlptr_geo.readers.sampling import some_bands
from cmlptr_geo.readers.storage.failures import failures_named

_SIDE = 40  # of a window, in cube pixels
_BANDS = 24  # of the cube, spread over its spectrum
_MOST_TRIED = 200  # windows
_PROBED_PIXELS = 24
_AVERAGED_FROM = 1.5  # fine pixels between two points of a sample
_REDUCED_SIDE = 256  # of a mask, over the whole area
_MOST_UNREDUCED_PIXELS = 4096**2  # of a layer without overviews
_PLASTIC_NUMBER = 1.324718


def cube_samples(cube: InputImage, area: Area, count: int) -> list[tuple[Window, np.ndarray]]:
    """Up to `count` windows with data, each with some bands of the cube in and around it."""
    good = np.flatnonzero(cube.bands.good)
    bands = good[np.unique(np.linspace(0, len(good) - 1, _BANDS).round().astype(int))].tolist()
    full, scant = [], []
    for window in islice(_spread(area), _MOST_TRIED):
        share = np.isfinite(_values(cube, window, bands)).any(axis=0).mean()
        if share > 0.5:
            full.append(window)
        elif share:
            scant.append(window)
        if len(full) == count:
            break
    windows = (full + scant)[:count]
    return [(window, _values(cube, grow(window, MOST_SHIFT), bands)) for window in windows]


def share_with_data(cube: InputImage, points: np.ndarray) -> float:
    """The share of (row and column, point) positions at which the cube has data, from a few."""
    chosen = np.random.default_rng(0).permutation(points.T)[:_PROBED_PIXELS].astype(int).tolist()
    bands = some_bands(cube.bands.good)
    pixels = (_values(cube, (slice(y, y + 1), slice(x, x + 1)), bands) for y, x in chosen)
    return float(np.mean([np.isfinite(pixel).any() for pixel in pixels]))


def fine_sample(fine: InputImage, area: Area, window: Window) -> np.ndarray:
    """The bands over a window of the cube and its margin, at `STEPS` points a coarse pixel."""
    window = grow(window, FINE_MARGIN)
    under = area.cube.cut(window)
    rows, cols = ((np.arange(STEPS * size) + 0.5) / STEPS for size in under.shape)
    bands = list(range(len(fine.bands)))
    good = fine.bands.good[:, None, None]
    factors = [1 / (STEPS * step) for step in steps(fine.grid, under, under.window)]
    if min(factors) > _AVERAGED_FROM:
        fine = averaged(fine, fine.grid.coarsened(*factors), bands)
    held = grow(footprint(fine.grid, under), 2)
    at = PixelMap.between(under, fine.grid.cut(held))(*np.meshgrid(rows, cols, indexing="ij"))
    values = np.where(good, _values(fine, held, bands), np.nan)
    return np.stack([ndimage.map_coordinates(v, np.array(at) - 0.5, order=1) for v in values])


def clear_points(fine: InputImage, area: Area) -> np.ndarray:
    """At which of the area's points an item has data that none of its masks hides."""
    clear = covered(area.points[0], area.points[1], area.cube, fine.grid)
    if not isinstance(fine.reader, WindowReader):
        return clear
    first = fine.reader.product.images[0]

    def is_missing(stored: np.ndarray) -> np.ndarray:
        black = 0 if len(stored) > 1 else np.nan  # a photograph's usual collar
        fill = black if first.nodata is None else np.ravel(first.nodata)[0]
        return (np.isnan(stored) | (stored == fill)).all(axis=0)

    nodata = Mask("nodata", first.source, first.transform, first.crs, is_missing)
    for layer in (nodata, *fine.reader.product.masks):
        grid = Grid(layer.crs or fine.grid.crs, layer.transform, layer.source.shape[1:])
        with failures_named(layer.source.file):
            clear &= ~_flags_at(layer, PixelMap.between(area.cube, grid)(*area.points))
    return clear


def _flags_at(mask: Mask, points: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """A mask's flags at some of its rows and columns; none if that would take too much reading."""
    source, (rows, cols) = mask.source, points
    inside = (rows >= 0) & (rows < source.shape[1]) & (cols >= 0) & (cols < source.shape[2])
    flags = np.zeros(len(rows), bool)
    if not inside.any():
        return flags
    rows, cols = rows[inside], cols[inside]
    top, left = int(rows.min()), int(cols.min())
    window = slice(top, int(rows.max()) + 1), slice(left, int(cols.max()) + 1)
    height, width = shape_of(window)
    is_small = source.shape[0] * height * width <= _MOST_UNREDUCED_PIXELS
    if isinstance(source, GdalSource) and (is_small or source.has_overviews()):
        stored = source.read_reduced(
            *window, (min(height, _REDUCED_SIDE), min(width, _REDUCED_SIDE))
        )
    elif is_small:
        stored = source.read(*window)
    else:
        return flags
    at = (rows - top) * stored.shape[1] / height, (cols - left) * stored.shape[2] / width
    flags[inside] = mask.rule(stored)[at[0].astype(int), at[1].astype(int)]
    return flags


def _values(image: InputImage, window: Window, bands: list[int]) -> np.ndarray:
    """NaN where the window reaches past the image."""
    values = np.full((len(bands), *shape_of(window)), np.nan, np.float32)
    if not is_empty(held := intersect(window, image.grid.window)):
        values[:, *relative(held, window)] = image.reader.read(*held, bands)
    return values


def _spread(area: Area) -> Iterator[Window]:
    """Windows of one size over the area, in an order of which any start is spread evenly."""
    starts, sides = [], []
    for span, size in zip(area.window, area.cube.shape, strict=True):
        length = span.stop - span.start
        count = max(round(length / _SIDE), 1)
        side = min(max(length // count, _SIDE // 2), size)
        sides.append(side)
        starts.append(min(max(span.start - max(side - length, 0) // 2, 0), size - count * side))
    places = np.unique((area.points.T - starts) // sides, axis=0).astype(int)
    ends = (np.array(starts) + (places + 1) * sides <= area.cube.shape).all(axis=1)
    places = places[ends] if ends.any() else np.zeros((1, 2), int)
    # The R2 sequence, whose steps are powers of the plastic number, leaves no large gaps.
    low, extent, left = places.min(axis=0), np.ptp(places, axis=0) + 1, np.ones(len(places), bool)
    for number in range(len(places)):
        aim = low - 0.5 + extent * ((0.5 + number / _PLASTIC_NUMBER ** np.array([1, 2])) % 1)
        index = np.where(left, ((places - aim) ** 2).sum(axis=1), math.inf).argmin()
        left[index] = False
        top, first = (np.array(starts) + places[index] * sides).tolist()
        yield slice(top, top + sides[0]), slice(first, first + sides[1])

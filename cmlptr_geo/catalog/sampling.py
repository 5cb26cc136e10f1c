"""Small windows of the cube, and the same ground in a candidate."""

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
from cmlptr_geo.core.grid import Window, grow, intersect, is_empty, relative, shape_of
from cmlptr_geo.core.mapping import PixelMap, footprint
from cmlptr_geo.readers import InputImage

_SIDE = 40  # coarse pixels
_BANDS = 24
_MOST_TRIED = 200


def cube_samples(cube: InputImage, area: Area, count: int) -> list[tuple[Window, np.ndarray]]:
    """Up to `count` windows with data, each with some bands of the cube in and around it."""
    good = np.flatnonzero(cube.bands.good)
    bands = good[np.unique(np.linspace(0, len(good) - 1, _BANDS).round().astype(int))]
    full, scant = [], []
    for window in islice(_spread(area), _MOST_TRIED):
        share = np.isfinite(_values(cube, window)).any(axis=0).mean()
        if share > 0.5:
            full.append(window)
        elif share:
            scant.append(window)
        if len(full) == count:
            break
    windows = (full + scant)[:count]
    return [(window, _values(cube, grow(window, MOST_SHIFT))[bands]) for window in windows]


def fine_sample(fine: InputImage, area: Area, window: Window) -> np.ndarray:
    """The good bands over a window of the cube and its margin, at `STEPS` points a coarse pixel."""
    window = grow(window, FINE_MARGIN)
    under = area.cube.cut(window)
    bands = np.flatnonzero(fine.bands.good).tolist()
    factors = [1 / (STEPS * step) for step in steps(fine.grid, under, under.window)]
    if min(factors) > 1.5:
        fine = averaged(fine, fine.grid.coarsened(*factors), bands)
        bands = list(range(len(bands)))
    held = grow(footprint(fine.grid, under), 2)
    rows, cols = ((np.arange(STEPS * size) + 0.5) / STEPS for size in under.shape)
    at = PixelMap.between(under, fine.grid.cut(held))(*np.meshgrid(rows, cols, indexing="ij"))
    values = _values(fine, held)[bands]
    return np.stack([ndimage.map_coordinates(v, np.array(at) - 0.5, order=1) for v in values])


def _values(source: InputImage, window: Window) -> np.ndarray:
    """NaN where the window reaches past the image."""
    values = np.full((len(source.bands), *shape_of(window)), np.nan, np.float32)
    if not is_empty(held := intersect(window, source.grid.window)):
        (stored,) = source.read([held])
        assert stored is not None
        values[:, *relative(held, window)] = np.where(
            source.bands.good[:, None, None], stored, np.nan
        )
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
        aim = low - 0.5 + extent * ((0.5 + number / 1.324718 ** np.array([1, 2])) % 1)
        index = np.where(left, ((places - aim) ** 2).sum(axis=1), math.inf).argmin()
        left[index] = False
        top, first = (np.array(starts) + places[index] * sides).tolist()
        yield slice(top, top + sides[0]), slice(first, first + sides[1])

"""One day's items as one image, with the same offset in all of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import permutations

import numpy as np

from cmlptr_geo.catalog.area import Area
from cmlptr_geo.catalog.sampling import fine_sample
from cmlptr_geo.core import account
from cmlptr_geo.core.grid import enclose, is_empty
from cmlptr_geo.core.mapping import footprint
from cmlptr_geo.readers import InputImage, WindowReader, open_images
from cmlptr_geo.readers.sampling import survey
from cmlptr_geo.readers.stac.items import Item
from cmlptr_geo.readers.stac.scaling import OFFSET_FLAG, SENTINEL2_OFFSET
from cmlptr_geo.readers.stacking.dates import summed_up
from cmlptr_geo.readers.stacking.mosaic import mosaic
from cmlptr_geo.settings import ReadSettings

OpenItem = tuple[Item, InputImage]

_PROBE_SIDE, _PROBES_A_SIDE = 4, 2  # in cube pixels; windows of an overlap
_LEAST_POINTS = 50
_TOLERANCE = 0.015  # in reflectance; each tile has its own atmospheric correction


def day_image(opened: Sequence[OpenItem], area: Area, reading: ReadSettings) -> InputImage:
    """Across UTM zones it keeps to the cube's, so that the cube is not warped."""
    name = summed_up([item.id for item, _ in opened])
    tiles = _with_one_offset(opened, area, reading)
    if len(tiles) == 1:
        return replace(tiles[0], name=name)
    grids = [tile.grid for tile in tiles]
    base = next((grid for grid in grids if grid.crs == area.cube.crs), grids[0])
    return mosaic(tiles, name, base.cut(enclose([footprint(base, grid) for grid in grids])))


def _with_one_offset(
    opened: Sequence[OpenItem], area: Area, reading: ReadSettings
) -> list[InputImage]:
    """Earth Search's flag for the offset is sometimes wrong, and bare ground does not betray that.

    Neighbouring Sentinel-2 tiles overlap, and there a wrong offset shows as a step of 0.1. The
    fusion estimates an offset that the whole day shares, so the tiles need only agree.
    """
    items, tiles = [item for item, _ in opened], [image for _, image in opened]
    corrected: set[int] = set()
    for own, other in permutations(reversed(range(len(tiles))), 2):  # the least preferred first
        reader = tiles[own].reader
        is_doubtful = OFFSET_FLAG in items[own].properties and reading.offset is None
        if own in corrected or not is_doubtful or not isinstance(reader, WindowReader):
            continue
        offset = float(np.min(reader.product.images[0].offset))
        alternative = 0.0 if offset else SENTINEL2_OFFSET
        if abs(_step(tiles[own], tiles[other], area) - (offset - alternative)) < _TOLERANCE:
            with account.collecting(silent=True):  # the image keeps them
                tiles[own] = open_images(items[own], replace(reading, offset=alternative))[0]
            corrected.add(own)
            account.warn(
                f"{items[own]} differs by 0.1 from {items[other].id} where they overlap, so it is"
                f" read with an offset of {alternative:g}; --msi-offset sets one for all"
            )
    return tiles


def _step(one: InputImage, other: InputImage, area: Area) -> float:
    """The median of one minus the other, in a few windows of their overlap; NaN with none."""
    overlap = footprint(area.cube, one.grid, other.grid)
    windows = [] if is_empty(overlap) else survey(overlap, _PROBE_SIDE, _PROBES_A_SIDE)
    steps = np.ravel([fine_sample(one, area, w) - fine_sample(other, area, w) for w in windows])
    steps = steps[np.isfinite(steps)]
    return float(np.median(steps)) if steps.size >= _LEAST_POINTS else np.nan

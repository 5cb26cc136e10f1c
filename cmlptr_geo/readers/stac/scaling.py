"""The scale, offset and nodata of an item's raster, where catalogues omit or misstate them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cmlptr_geo.core.account import warn
from cmlptr_geo.readers.drivers.gdal import GdalSource, holds_counts
from cmlptr_geo.readers.product import Image, option
from cmlptr_geo.readers.products import hls, landsat
from cmlptr_geo.readers.products.sentinel2 import SATURATED
from cmlptr_geo.readers.stac.assets import is_sentinel2
from cmlptr_geo.readers.stac.items import Item
from cmlptr_geo.readers.storage.text import number
from cmlptr_geo.settings import ReadSettings

OFFSET_FLAG = "earthsearch:boa_offset_applied"
SENTINEL2_OFFSET = -0.1

_DEA_SCALING, _DEA_NODATA = (1e-4, 0.0), -999  # Digital Earth Australia
_SENTINEL2_SCALE = 1e-4
_FIRST_BASELINE_WITH_OFFSET = 4

# In Sentinel-2's stored counts, where the offset adds 1000 to every pixel.
_VISIBLE_OF_VEGETATION = 1000, 1800  # in blue and red, at its darkest, with the offset
_IMPOSSIBLE_RED = 700  # with the offset, this would be a reflectance of -0.03
_VEGETATION_STEP = 1800  # near infrared over red, whatever the offset
_DARKEST_PERCENT = 1
_LEAST_PIXELS = 50


def scaled(item: Item, images: Sequence[Image], settings: ReadSettings) -> list[Image]:
    """The item's rasters with their producer's own scaling, where the item declares none."""
    if is_sentinel2(item) and not hls.FAMILY.match(images[0].source.file):
        return _sentinel2(item, images, settings)
    return [_by_file_name(image) for image in images]


def _by_file_name(image: Image) -> Image:
    file = image.source.file
    if landsat.is_level2(file):
        scaling, nodata = landsat.SCALING, 0
    elif hls.FAMILY.match(file):
        scaling, nodata = hls.SCALING, hls.NODATA
    elif "_nbar" in file.name:
        scaling, nodata = _DEA_SCALING, _DEA_NODATA
    else:
        return image
    if holds_counts(image):
        image = replace(image, scale=scaling[0], offset=scaling[1])
    return replace(image, nodata=nodata) if image.nodata is None else image


def _sentinel2(item: Item, images: Sequence[Image], settings: ReadSettings) -> list[Image]:
    if "_nbar" in images[0].source.file.name:
        return [_by_file_name(image) for image in images]
    if any(map(holds_counts, images)):
        offset = _offset_by_baseline(item, images[0], settings)
        images = [
            replace(image, scale=_SENTINEL2_SCALE, offset=offset) if holds_counts(image) else image
            for image in images
        ]
    if any(np.any(image.offset) for image in images) and _is_offset_removed(item, images, settings):
        images = [replace(image, offset=0.0) for image in images]
    return [
        replace(image, nodata=0 if image.nodata is None else image.nodata, other_fills=(SATURATED,))
        for image in images
    ]


def _offset_by_baseline(item: Item, image: Image, settings: ReadSettings) -> float:
    in_name = re.search(r"_N(\d\d)\d\d_", f"{item.id} {image.source.file}")
    baseline = item.properties.get("s2:processing_baseline") or (in_name and in_name[1])
    if not baseline and settings.offset is None:
        warn(
            f"{item} gives neither an offset nor a processing baseline, so 0 is used; if values"
            f" are 0.1 too high, give -0.1 to {option('offset')}"
        )
    recent = number(baseline or 0, item, "processing baseline") >= _FIRST_BASELINE_WITH_OFFSET
    return SENTINEL2_OFFSET if recent else 0.0


def _is_offset_removed(item: Item, images: Sequence[Image], settings: ReadSettings) -> bool:
    """Earth Search declares the offset even where it has taken it out of the pixels, and its flag
    for that is sometimes wrong. So the pixels decide, if they can."""
    flag = item.properties.get(OFFSET_FLAG)
    if flag is None or settings.offset is not None:
        return bool(flag)
    seen = _pixels_lack_offset(images)
    if seen is None or seen == bool(flag):
        return bool(flag)
    warn(
        f"{item} says that its offset has {'been' if flag else 'not been'} applied, but its darkest"
        f" red pixels show otherwise, so an offset of {0 if seen else SENTINEL2_OFFSET} is used;"
        f" to overrule that, give {option('offset')}"
    )
    return seen


def _pixels_lack_offset(images: Sequence[Image]) -> bool | None:
    """True if some red counts lie far below the offset, and false if none does and even dense
    vegetation lies just above it. None for ground that cannot tell, such as desert or snow."""
    sources = {
        image.bands.names[0]: image.source
        for image in images
        if isinstance(image.source, GdalSource) and image.source.dtype.kind in "iu"
    }
    if "B04" not in sources:
        return None
    red, (low, high) = sources["B04"].probe().astype(float), _VISIBLE_OF_VEGETATION
    if (darkest := _darkest(red[red > 0])) < _IMPOSSIBLE_RED:
        return True
    if not (darkest > low and {"B02", "B08"} <= set(sources)):
        return None
    blue, infrared = sources["B02"].probe(), sources["B08"].probe()
    if not blue.shape == infrared.shape == red.shape:  # their sizes or overviews differ
        return None
    vegetation = (red > 0) & (infrared - red > _VEGETATION_STEP)
    return False if all(low < _darkest(band[vegetation]) < high for band in (blue, red)) else None


def _darkest(counts: np.ndarray) -> float:
    enough = counts.size >= _LEAST_PIXELS
    return float(np.percentile(counts, _DARKEST_PERCENT)) if enough else np.nan

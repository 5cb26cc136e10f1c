"""Quality layers: what their values mean, and how they are laid over a window of the image."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import partial

import numpy as np
from affine import Affine

from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.geometry.grid import TOLERANCE
from cmlptr_geo.geometry.mapping import PixelMap
from cmlptr_geo.readers.placement import Part, is_rotated
from cmlptr_geo.readers.product import Mask

Rule = Callable[[np.ndarray], np.ndarray]


def any_set(values: np.ndarray) -> np.ndarray:
    return np.any(values != 0, axis=0)


def none_set(values: np.ndarray) -> np.ndarray:
    return ~any_set(values)


def in_classes(classes: tuple[int, ...], values: np.ndarray) -> np.ndarray:
    return np.any(np.isin(values, classes), axis=0)


def has_bits(bits: int, values: np.ndarray) -> np.ndarray:
    return any_set(np.nan_to_num(values, nan=bits).astype(np.int64) & bits)


_CODED_LAYERS: dict[str, tuple[str, Rule]] = {
    "scl": (
        "no data, defective, cloud shadow, cloud, cirrus",
        partial(in_classes, (0, 1, 3, 8, 9, 10)),
    ),
    "qa_pixel": ("fill, dilated cloud, cirrus, cloud, cloud shadow", partial(has_bits, 0b11111)),
    "qa_radsat": ("saturated", partial(has_bits, 0b1111111)),
}


def coded_layer(name: str) -> tuple[str, Rule] | None:
    """The meaning and rule of a Sentinel-2 or Landsat quality layer, known by its name."""
    for key, (meaning, rule) in _CODED_LAYERS.items():
        if re.search(rf"(^|[_.-]){key}([_-]\d0m)?(-jp2)?$", name, re.IGNORECASE):
            return f"{key.upper()}: {meaning}", rule
    return None


def flags(mask: Mask, base: Part, rows: slice, cols: slice) -> np.ndarray:
    """Which pixels of a window the mask leaves out. Beyond the mask's edge, none."""
    relative = ~mask.transform @ base.transform
    if _systems(mask, base) or is_rotated(relative):
        y, x = np.mgrid[rows, cols] + 0.5
        return _flags_at(mask, *_mask_pixels(mask, base, y, x))
    return _flags_under(mask, relative, rows, cols)


def check_overlap(mask: Mask, base: Part) -> None:
    """Refuse a mask of another place, which would silently leave everything in."""
    y, x = np.meshgrid(*(np.linspace(0, side, 9) for side in base.shape[1:]))
    for along, size in zip(_mask_pixels(mask, base, y, x), mask.source.shape[1:], strict=True):
        if not (along.max() > 0 and along.min() < size):
            raise CmlptrError(
                f"the mask {mask.source.file} does not overlap {base.name}; give a mask of that"
                " scene, with a map position or of the same size"
            )


def _systems(mask: Mask, base: Part) -> tuple[str, str] | None:
    """Both coordinate systems, where both are known and they differ."""
    if mask.crs and base.crs and mask.crs != base.crs:
        return base.crs.to_wkt(), mask.crs.to_wkt()
    return None


def _mask_pixels(
    mask: Mask, base: Part, y: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    rows, cols = PixelMap(base.transform, mask.transform, _systems(mask, base), None)(y, x)
    return np.nan_to_num(rows, nan=-1), np.nan_to_num(cols, nan=-1)


def _flags_at(mask: Mask, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    _, height, width = mask.source.shape
    inside = (y >= 0) & (y < height) & (x >= 0) & (x < width)
    if inside.any():
        rows, cols = y[inside].astype(int), x[inside].astype(int)
        top, left = int(rows.min()), int(cols.min())
        stored = mask.source.read(slice(top, rows.max() + 1), slice(left, cols.max() + 1))
        inside[inside.copy()] = mask.rule(stored)[rows - top, cols - left]
    return inside


def _flags_under(mask: Mask, relative: Affine, rows: slice, cols: slice) -> np.ndarray:
    """A pixel is left out if any flagged mask pixel lies under it, however fine the mask."""
    spans = []
    for window, step, start, size in (
        (rows, relative.e, relative.f, mask.source.shape[1]),
        (cols, relative.a, relative.c, mask.source.shape[2]),
    ):
        edges = np.arange(window.start, window.stop + 1) * step + start
        low, high = np.sort([edges[:-1], edges[1:]], axis=0)
        bounds = np.floor(low + TOLERANCE), np.ceil(high - TOLERANCE)
        spans.append(np.clip(bounds, 0, size).astype(int))
    windows = [slice(int(span.min()), int(span.max())) for span in spans]
    if any(window.start == window.stop for window in windows):
        return np.zeros((spans[0].shape[1], spans[1].shape[1]), bool)
    flagged = mask.rule(mask.source.read(*windows))
    for span, window in zip(spans, windows, strict=True):
        low, high = span - window.start
        counts = np.zeros((len(flagged) + 1, flagged.shape[1]), np.int32)
        np.cumsum(flagged, axis=0, out=counts[1:])
        flagged = (counts[high] > counts[low]).T
    return flagged

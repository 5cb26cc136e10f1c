"""Lay a mask, on whatever grid it has, over a window of an image."""

from __future__ import annotations

import numpy as np
from affine import Affine

from cmlptr_geo.core.grid import TOLERANCE
from cmlptr_geo.core.mapping import PixelMap
from cmlptr_geo.readers.product import Mask
from cmlptr_geo.readers.stacking.placement import Part, is_rotated


def flags(mask: Mask, base: Part, rows: slice, cols: slice) -> np.ndarray:
    """Which pixels of a window the mask leaves out. Beyond the mask's edge, none."""
    relative = ~mask.transform @ base.transform
    if _systems(mask, base) or is_rotated(relative):
        y, x = np.mgrid[rows, cols] + 0.5
        return _flags_at(mask, *_mask_pixels(mask, base, y, x))
    return _flags_under(mask, relative, rows, cols)


def overlaps(mask: Mask, base: Part) -> bool:
    y, x = np.meshgrid(*(np.linspace(0, side, 9) for side in base.shape[1:]))
    spans = zip(_mask_pixels(mask, base, y, x), mask.source.shape[1:], strict=True)
    return all(along.max() > 0 and along.min() < size for along, size in spans)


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
    flagged = mask.rule(mask.source.read(windows[0], windows[1]))
    for span, window in zip(spans, windows, strict=True):
        low, high = span - window.start
        counts = np.zeros((len(flagged) + 1, flagged.shape[1]), np.int32)
        np.cumsum(flagged, axis=0, out=counts[1:])
        flagged = (counts[high] > counts[low]).T
    return flagged

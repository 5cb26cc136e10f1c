"""Takes images with missing data to a coarser grid."""

from __future__ import annotations

import numpy as np

from cmlptr_geo.imagery.bands import FWHM_PER_SIGMA
from cmlptr_geo.imagery.patch import Layer
from cmlptr_geo.model.link import Link
from cmlptr_geo.model.optics import LEAST_SIGMA, Blur, Optics, Shift

# A coarse pixel with more of its footprint off the window than this shows other ground.
_MOST_OUTSIDE = 0.05


def degraded(link: Link, values: np.ndarray, least_share: float = 0.75) -> np.ndarray:
    """Each band blurred and sampled; NaN where less than `least_share` of a footprint has data."""
    valid = np.isfinite(values)
    if valid.all():
        return link.degrade(values)
    result = np.full((len(values), *link.coarse.shape[1:]), np.nan, np.float32)
    for band in np.flatnonzero(valid.any((1, 2))):
        both = np.stack([np.where(valid[band], values[band], 0), valid[band]], dtype=np.float32)
        total, share = link.degrade(both)
        np.divide(total, share, out=result[band], where=share >= least_share)
    return result


def inside(link: Link) -> np.ndarray:
    """The coarse pixels whose footprints lie on the fine window."""
    return link.hidden(np.ones(link.shape, bool)) <= _MOST_OUTSIDE


def coarsened(
    layer: Layer, blurs: tuple[Blur, Blur], native: tuple[float, float], step: tuple[float, float]
) -> Layer:
    """A layer of unit pixels as a sensor with pixels of size `step` would see it.

    `blurs` are those of a pixel of size `native`, and keep their proportion to the pixel.
    """
    down, across = (
        _scaled(blur, size / own) for blur, own, size in zip(blurs, native, step, strict=True)
    )
    rows, cols = (
        _centres(lines, size) for lines, size in zip((layer.rows, layer.cols), step, strict=True)
    )
    grid = Layer(np.empty((1, len(rows), len(cols)), np.float32), rows, cols, step)
    link = Link(Optics((down, across), Shift.constant()), grid, layer)
    return Layer(degraded(link, layer.values), rows, cols, step)


def _scaled(blur: Blur, factor: float) -> Blur:
    if blur.fwhm * factor <= LEAST_SIGMA * FWHM_PER_SIGMA:
        return Blur.gaussian(LEAST_SIGMA)
    return Blur(blur.offsets * factor, blur.weights)


def _centres(lines: np.ndarray, step: float) -> np.ndarray:
    return lines[0] - 0.5 + step * (np.arange(round(len(lines) / step)) + 0.5)

"""Takes images with missing data to a coarser grid."""

from __future__ import annotations

import numpy as np

from cmlptr_geo.core.patch import Layer
from cmlptr_geo.method.spatial.degradation import Degradation, Geometry
from cmlptr_geo.method.spatial.drift import Drift
from cmlptr_geo.method.spatial.psf import Psf

# A coarse pixel with more of its footprint off the window than this shows other ground.
_MOST_OUTSIDE = 0.05


def degraded(degradation: Degradation, values: np.ndarray, least_share: float = 0.75) -> np.ndarray:
    """Each band blurred and sampled; NaN where less than `least_share` of a footprint has data."""
    valid = np.isfinite(values)
    if valid.all():
        return degradation.degrade(values)
    result = np.full((len(values), *degradation.centres.shape[1:]), np.nan, np.float32)
    for band in np.flatnonzero(valid.any((1, 2))):
        both = np.stack([np.where(valid[band], values[band], 0), valid[band]], dtype=np.float32)
        total, share = degradation.degrade(both)
        np.divide(total, share, out=result[band], where=share >= least_share)
    return result


def inside(degradation: Degradation) -> np.ndarray:
    """The coarse pixels whose footprints lie on the fine window."""
    return degradation.hidden() <= _MOST_OUTSIDE


def coarsened(
    layer: Layer, psfs: tuple[Psf, Psf], native: tuple[float, float], step: tuple[float, float]
) -> Layer:
    """A layer of unit pixels as a sensor with pixels of size `step` would see it.

    `psfs` are those of a pixel of size `native`, and keep their proportion to the pixel.
    """
    down, across = (
        Psf.gaussian(psf.fwhm * size / own)
        for psf, own, size in zip(psfs, native, step, strict=True)
    )
    rows, cols = (
        _centres(lines, size) for lines, size in zip((layer.rows, layer.cols), step, strict=True)
    )
    grid = Layer(np.empty((1, len(rows), len(cols)), np.float32), rows, cols, step)
    degradation = Geometry((down, across), Drift.constant()).degradation(grid, layer)
    return Layer(degraded(degradation, layer.values), rows, cols, step)


def _centres(lines: np.ndarray, step: float) -> np.ndarray:
    return lines[0] - 0.5 + step * (np.arange(round(len(lines) / step)) + 0.5)

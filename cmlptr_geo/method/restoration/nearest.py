"""Undoes nearest-neighbour resampling, which displaces each pixel by up to half of its size."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cmlptr_geo.core.patch import MaskedImage
from cmlptr_geo.method.numerics.filters import (
    derivatives,
    fill_holes,
    high_pass,
    local_mean,
    sum_of_squares,
)
from cmlptr_geo.method.numerics.statistics import (
    evenly_spaced,
    least_squares,
    principal_axes,
    second_moment,
    whitening,
)
from cmlptr_geo.method.restoration.band_geometry import cross_derivative
from cmlptr_geo.method.solver.operators import mode_product
from cmlptr_geo.method.spatial.degradation import Degradation

_VARIANCE = 1 / 12  # of a displacement that is uniform over one pixel, along each axis
_FARTHEST = 0.7
_COMPONENTS = 10
_STEPS, _ROUNDS = 3, 4
_RAW_SHARE = 0.3
_SLOPE_GAIN = 1.3  # central differences understate the slopes of a coarse image
# A grid that is turned by three degrees repeats this share of its pixels.
_LEAST_REPEATED = 0.002


def repeated_share(images: Sequence[MaskedImage]) -> float:
    """The share of pixels in the (values, valid) images that repeat one neighbour in every band.

    Only nearest-neighbour resampling does that to noisy data. Longer runs are flat ground.
    """
    repeats = pixels = 0
    for values, valid in images:
        some = values[evenly_spaced(len(values), 16)]
        for maps, mask in ((some, valid), (some.mT, valid.T)):
            same = (maps[:, 1:] == maps[:, :-1]).all(0) & mask[1:] & mask[:-1]
            repeats += int((same[1:-1] & ~same[2:] & ~same[:-2]).sum())
        pixels += int(valid.sum())
    return repeats / max(pixels, 1)


def is_nearest_neighbour(images: Sequence[MaskedImage]) -> bool:
    return repeated_share(images) > _LEAST_REPEATED


@dataclass(frozen=True)
class NearestCorrection:
    """Estimates each pixel's displacement d from its spectrum, and takes its effect out.

    With g the leading components as the degraded fine bands predict them, a pixel holds

        g + d . grad g + (d d' - I / 12) : hess g / 2 + residual

    The twelfth is there since the scene's PSF includes the mean blur of the resampling. With more
    components than d has unknowns, d follows by least squares under its prior.
    """

    analysis: np.ndarray  # (C, B): to components whose residual is white
    synthesis: np.ndarray  # (B, C)
    regression: np.ndarray  # (C, M)

    @classmethod
    def fit(
        cls,
        windows: Sequence[tuple[np.ndarray, np.ndarray, np.ndarray, Degradation]],
        noise: np.ndarray,
    ) -> NearestCorrection:
        """From (cube, usable, fine, degradation) windows, by expectation maximisation."""

        def detail(maps: Sequence[np.ndarray]) -> np.ndarray:
            masks = (window[1] for window in windows)
            return np.hstack(
                [high_pass(m, ok, 2)[:, ok] for m, ok in zip(maps, masks, strict=True)]
            )

        cube = detail([window[0] for window in windows])
        fine = detail([degradation.degrade(maps) for _, _, maps, degradation in windows])
        scale = np.sqrt(noise**2 + 1e-4 * np.square(cube).mean(1) + 1e-20)
        axes = principal_axes(second_moment(cube / scale[:, None]))[1][:, :_COMPONENTS]
        analysis, synthesis = axes.T / scale, axes * scale[:, None]
        cube, removed = analysis @ cube, 0
        for _ in range(_ROUNDS):
            regression = least_squares(fine, cube - removed)
            residual = cube - removed - regression @ fine
            # Fitted displacements absorb some of the true residual, so part of the raw one is kept.
            white = whitening(np.hstack([residual, _RAW_SHARE * (cube - regression @ fine)]))
            back = np.linalg.inv(white)
            model = cls(white @ analysis, synthesis @ back, white @ regression)
            removed = back @ detail([model._displaced(*window) for window in windows])
        return model

    def __call__(
        self, cube: np.ndarray, valid: np.ndarray, fine: np.ndarray, degradation: Degradation
    ) -> np.ndarray:
        """The standardised (B, h, w) cube as if each pixel lay where the grid puts it."""
        return cube - mode_product(self.synthesis, self._displaced(cube, valid, fine, degradation))

    def _displaced(
        self, cube: np.ndarray, valid: np.ndarray, fine: np.ndarray, degradation: Degradation
    ) -> np.ndarray:
        """(C, h, w): what the displacements add to the components."""
        guide, (down, across) = mode_product(self.regression, fine), degradation.step
        maps = degradation.degrade(
            np.vstack([guide, derivatives(guide, 2), cross_derivative(guide)])
        )
        units = np.array([1, down, across, down**2, across**2, down * across], np.float32)
        plain, gy, gx, gyy, gxx, gxy = (
            maps.reshape(6, -1, *valid.shape) * units[:, None, None, None]
        )
        residual = mode_product(self.analysis, cube) - plain
        y, x = np.zeros((2, *valid.shape), np.float32)
        added = np.zeros_like(plain)
        for _ in range(_STEPS):
            left = high_pass(residual - added, valid, 2)
            # Where the ground changed, the residual says little about a displacement.
            prior = (
                np.maximum(local_mean(sum_of_squares(left), valid, 2) / len(left), 1) / _VARIANCE
            )
            sy, sx = gy + y * gyy + x * gxy, gx + x * gxx + y * gxy
            yy, xx, xy = sum_of_squares(sy) + prior, sum_of_squares(sx) + prior, (sy * sx).sum(0)
            py, px = (sy * left).sum(0) - prior * y, (sx * left).sum(0) - prior * x
            determinant = np.maximum(yy * xx - xy**2, prior**2)
            y = np.clip(y + (xx * py - xy * px) / determinant, -_FARTHEST, _FARTHEST)
            x = np.clip(x + (yy * px - xy * py) / determinant, -_FARTHEST, _FARTHEST)
            # The squares are expectations, so they hold what is still unknown of d.
            vy = y * y + _VARIANCE * (prior * xx / determinant - 1)
            vx = x * x + _VARIANCE * (prior * yy / determinant - 1)
            added = (y * gy + x * gx + (vy * gyy + vx * gxx) / 2 + y * x * gxy) * valid
        # What the fine image does not predict is displaced too. Its slopes are the cube's own.
        down_slope, across_slope = np.split(derivatives(fill_holes(residual - added, valid), 1), 2)
        return added + _SLOPE_GAIN * (y * down_slope + x * across_slope) * valid

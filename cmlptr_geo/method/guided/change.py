"""Finds and outlines gross changes, such as a cloud or a flood."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cmlptr_geo.method.numerics.filters import (
    dilate,
    high_pass,
    local_max,
    local_mean,
    smooth,
    sum_of_squares,
)
from cmlptr_geo.method.numerics.statistics import (
    MAD_TO_SIGMA,
    principal_axes,
    second_moment,
    weighted_median,
)
from cmlptr_geo.method.solver.operators import mode_product
from cmlptr_geo.method.spatial.degradation import Degradation

# Of a band's spread. A misfit below this is no sign of change, however clean the data.
_LEAST_SIGMA = 0.007
_COMPONENTS = 4
_STANDS_OUT = 3.0  # in standard deviations of the ground's texture
_SMALL = 0.3  # of a coarse pixel's footprint


@dataclass(frozen=True)
class ChangeModel:
    """Tests the misfit m = DY - P3 X of one date's bands against its usual size."""

    sigma: np.ndarray  # (M,): the usual misfit
    contrast: float  # the usual local mean square of the bands' detail
    whiten: np.ndarray  # (K, M): to components whose texture within a coarse pixel is 1
    threshold: float

    @classmethod
    def fit(
        cls, expected: np.ndarray, blurred: np.ndarray, usable: np.ndarray, threshold: float
    ) -> ChangeModel:
        contrast = _contrast(expected, blurred, usable)[usable]
        misfit = np.abs(blurred - expected)[:, usable]
        sigma = MAD_TO_SIGMA * weighted_median(misfit, np.sqrt(contrast)) + _LEAST_SIGMA
        # Detail within a coarse pixel is about twice as strong as that between neighbouring ones.
        texture = 4 * second_moment(high_pass(expected, usable)[:, usable]) + np.diag(2 * sigma**2)
        variances, axes = principal_axes(texture)
        whiten = (axes / np.sqrt(variances)).T[:_COMPONENTS]
        return cls(sigma, float(contrast.mean()) + 1e-12, whiten, threshold)

    def size(self, expected: np.ndarray, blurred: np.ndarray, valid: np.ndarray) -> np.ndarray:
        """Each coarse pixel's misfit, in usual ones.

        Errors of gain grow with the values, and errors of geometry with the contrast.
        """
        scale = (1 / self.sigma).astype(np.float32).reshape(-1, *[1] * valid.ndim)
        slack = np.maximum(sum_of_squares(expected) / (2 * len(scale)), 1)
        slack = np.maximum(slack, _contrast(expected, blurred, valid) / self.contrast)
        size = np.sqrt(sum_of_squares((blurred - expected) * scale) / len(scale) / slack) * valid
        if not (gross := size > (self.threshold or np.inf)).any():
            return size
        # Where all the ground has changed somewhat, as after a harvest, more is usual.
        around = local_mean(size**2, valid & ~dilate(gross), 3)
        return size / np.sqrt(np.maximum(around, 1))

    def suspects(self, size: np.ndarray, valid: np.ndarray) -> np.ndarray:
        """Around patches of 3 x 3 pixels beyond the threshold, and single ones far beyond it.

        Small changes are mostly new things in the cube, which the fine image cannot outline.
        """
        limit = self.threshold or np.inf
        cores = (size > 4 * limit) | ((size > limit) & ~dilate(valid & (size <= limit)))
        return (size > 2) & (smooth(cores, 2) > 0)

    def contaminated(self, size: np.ndarray, unknown: np.ndarray) -> np.ndarray:
        """Where a large misfit likely comes from the `unknown` share of a footprint."""
        texture = 2 * np.sqrt(self.contrast / np.square(self.sigma).sum())
        return (size > 1.5) & (unknown * texture > 0.7)

    def outline(
        self, degradation: Degradation, misfit: np.ndarray, expected: np.ndarray, fine: np.ndarray
    ) -> np.ndarray:
        """The fine pixels that changed, from a misfit that is zero wherever it is usual.

        Let e be a pixel's excess over the cube along the misfit, L the change's full size nearby,
        and t the variance of the ground's own texture. The log odds of N(L, t) against N(0, t) are
        L (e - L / 2) / t. The prior's log odds rise with the share of the footprint that changed.
        """
        misfit, expected, excess = (
            mode_product(self.whiten, maps) for maps in (misfit, expected, fine)
        )
        excess -= degradation.deblur(expected)
        size = np.sqrt(sum_of_squares(misfit))
        full = local_max(size) + np.float32(1e-6)
        core = ~dilate(size <= 0.3 * local_max(full))
        texture = _texture(expected)
        maps = degradation.interpolate(np.concatenate([misfit, [full, size / full, texture]]))
        direction, (full, share, texture) = maps[:-3], maps[-3:]
        along = np.einsum("myx,myx->yx", excess, direction) / (
            np.sqrt(sum_of_squares(direction)) + 1e-12
        )
        odds = full * (along - full / 2) / texture + 12 * (share - 0.5)
        changed = degradation.nearest(size > 0) & (odds > 0) & (share > 0.1)
        # A pixel that sticks out of the outline is more likely bright ground than a change.
        return degradation.nearest(core) | (changed & (smooth(changed) > 0.55))

    def small_objects(
        self,
        degradation: Degradation,
        size: np.ndarray,
        misfit: np.ndarray,
        expected: np.ndarray,
        fine: np.ndarray,
    ) -> np.ndarray | None:
        """Fine pixels that stand far out of the ground, and that the cube would show but does not.

        These are boats, cars and glints. The test is the regression of the misfit on their own
        degraded excess: 1 if the cube lacks them, 0 if it has them too.
        """
        if not (suspect := size > (self.threshold or np.inf) / 2).any():
            return None
        misfit, expected, excess = (
            mode_product(self.whiten, maps) for maps in (misfit, expected, fine)
        )
        degradation.interpolate(-expected, excess)
        texture = _texture(expected)
        limit = np.where(dilate(suspect), _STANDS_OUT**2 * texture, np.inf)
        if not (odd := sum_of_squares(excess) > degradation.nearest(limit)).any():
            return None
        own, misfit = degradation.degrade(excess * odd), misfit * (size > 0)
        sums = np.array([(own * misfit).sum(0), sum_of_squares(own), sum_of_squares(misfit)])
        shared, power, total = smooth(sums, 2)
        small = local_max(degradation.degrade(odd[None])[0]) < _SMALL
        odd &= degradation.nearest(small & (shared > 0.7 * np.maximum(power, total)) & (size > 0))
        return odd if odd.any() else None


def _texture(expected: np.ndarray) -> np.ndarray:
    """The variance of the ground within a coarse pixel, from the whitened detail around it."""
    return 2 + 4 * local_max(sum_of_squares(expected - smooth(expected)))


def _contrast(expected: np.ndarray, blurred: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """The local mean square of the detail that both images have."""
    one, other = (
        local_mean(sum_of_squares(high_pass(maps, valid)), valid) for maps in (expected, blurred)
    )
    return np.minimum(one, other)

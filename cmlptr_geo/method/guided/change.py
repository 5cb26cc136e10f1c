"""Finds and outlines gross changes, such as a cloud or a flood."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cmlptr_geo.method.numerics.filters import (
    dilate,
    energy,
    high_pass,
    local_max,
    local_mean,
    smooth,
)
from cmlptr_geo.method.numerics.statistics import (
    MAD_TO_SIGMA,
    principal_axes,
    second_moment,
    weighted_median,
)
from cmlptr_geo.method.solver.operators import mix
from cmlptr_geo.method.spatial.sampling import Sampling

# Of a band's spread. A misfit below this is no sign of change, however clean the data.
_LEAST_SIGMA = 0.007
_COMPONENTS = 4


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
        slack = np.maximum(energy(expected) / (2 * len(scale)), 1)
        slack = np.maximum(slack, _contrast(expected, blurred, valid) / self.contrast)
        return np.sqrt(energy((blurred - expected) * scale) / len(scale) / slack) * valid

    def suspects(self, size: np.ndarray, valid: np.ndarray) -> np.ndarray:
        """Around patches of 3 x 3 pixels beyond the threshold, and single ones far beyond it.

        Small changes are mostly new things in the cube, which the fine image cannot outline.
        """
        limit = self.threshold or np.inf
        cores = (size > 4 * limit) | ((size > limit) & ~dilate(valid & (size <= limit)))
        return (size > 2) & (smooth(cores, 2) > 0)

    def spoilt(self, size: np.ndarray, unknown: np.ndarray) -> np.ndarray:
        """Where a large misfit likely comes from the `unknown` share of a footprint."""
        texture = 2 * np.sqrt(self.contrast / np.square(self.sigma).sum())
        return (size > 1.5) & (unknown * texture > 0.7)

    def outline(
        self, sampling: Sampling, misfit: np.ndarray, expected: np.ndarray, fine: np.ndarray
    ) -> np.ndarray:
        """The fine pixels that changed, from a misfit that is zero wherever it is usual.

        Let e be a pixel's excess over the cube along the misfit, L the change's full size nearby,
        and t the variance of the ground's own texture. The log odds of N(L, t) against N(0, t) are
        L (e - L / 2) / t. The prior's log odds rise with the share of the footprint that changed.
        """
        misfit, expected, excess = (mix(self.whiten, maps) for maps in (misfit, expected, fine))
        excess -= sampling.deblur(expected)
        size = np.sqrt(energy(misfit))
        full = local_max(size) + np.float32(1e-6)
        core = ~dilate(size <= 0.3 * local_max(full))
        texture = 2 + 4 * local_max(energy(expected - smooth(expected)))
        maps = sampling.interpolate(np.concatenate([misfit, [full, size / full, texture]]))
        direction, (full, share, texture) = maps[:-3], maps[-3:]
        along = np.einsum("myx,myx->yx", excess, direction) / (np.sqrt(energy(direction)) + 1e-12)
        odds = full * (along - full / 2) / texture + 12 * (share - 0.5)
        return sampling.nearest(core) | (sampling.nearest(size > 0) & (odds > 0) & (share > 0.1))


def _contrast(expected: np.ndarray, blurred: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """The local mean square of the detail that both images have."""
    one, other = (local_mean(energy(high_pass(maps, valid)), valid) for maps in (expected, blurred))
    return np.minimum(one, other)

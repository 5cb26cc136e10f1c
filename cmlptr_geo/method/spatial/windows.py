"""Both images over the sample's windows, compared on the coarse grid by canonical correlation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cmlptr_geo.core.patch import Layer
from cmlptr_geo.method.numerics.filters import (
    dilate,
    high_pass,
    local_mean,
    smooth,
    stack_windows,
    sum_of_squares,
)
from cmlptr_geo.method.numerics.statistics import (
    least_squares,
    principal_axes,
    robust_weights,
    second_moment,
    weighted_median,
)
from cmlptr_geo.method.solver.operators import mode_product
from cmlptr_geo.method.spatial.degradation import MOST_HIDDEN, Degradation, Geometry

_VARIATES = 4
_GROSS = 5.0  # usual misfits
_ENOUGH_PIXELS = 400


@dataclass(frozen=True)
class PairWindow:
    """Finite components of the cube and standardised fine bands, and where each has data."""

    cube: Layer
    cube_valid: np.ndarray
    fine: Layer
    fine_valid: np.ndarray

    def cropped(self, geometry: Geometry) -> PairWindow:
        """Without the cube's pixels that lie off the fine window."""
        valid = geometry.over(replace(self.cube, values=self.cube_valid[None]), self.fine)
        return replace(self, cube=geometry.over(self.cube, self.fine), cube_valid=valid.values[0])


def well_seen(valid: np.ndarray, hidden: np.ndarray) -> np.ndarray:
    """Coarse pixels whose whole footprint has fine data; in a small scene, most of it will do."""
    whole = valid & (hidden < 0.02)
    return whole if whole.sum() >= _ENOUGH_PIXELS else valid & (hidden < MOST_HIDDEN)


def _whitened(values: np.ndarray) -> np.ndarray:
    """Rows that whiten (Q, n) values. Directions that hold only rounding errors are left out."""
    variances, axes = principal_axes(second_moment(values), 0)
    real = variances >= 1e-9 * variances[0]
    return (axes[:, real] / np.sqrt(variances[real])).T


class CanonicalFit:
    """The cube X beside the degraded fine image DY, as (component, window, y, x) arrays.

    The misfit is z = V X - W DY after a high-pass filter, where the rows of V and W are the leading
    canonical variates, scaled so that z has unit variance. It needs no spectral response. Changed
    ground counts for little, by iteratively reweighted least squares.
    """

    def __init__(
        self, windows: Sequence[PairWindow], degradations: Sequence[Degradation], level: int = 1
    ) -> None:
        self.windows, self.degradations, self.level = windows, degradations, level
        self.cube = stack_windows([window.cube.values for window in windows])
        self.fine = self.degraded([window.fine.values for window in windows])
        hidden = [s.hidden(w.fine_valid) for w, s in zip(windows, degradations, strict=True)]
        valid = stack_windows([window.cube_valid for window in windows])
        self.usable = well_seen(valid, stack_windows(hidden))
        self.count = int(self.usable.sum())
        if self.count > len(self.fine):
            self._fit()
            if (
                (inliers := self.usable & ~dilate(self._gross)).sum()
                < self.count
                < 2 * inliers.sum()
            ):
                self.usable, self.count = inliers, int(inliers.sum())
                self._fit()

    def degraded(self, maps: Sequence[np.ndarray]) -> np.ndarray:
        return stack_windows([s.degrade(m) for s, m in zip(self.degradations, maps, strict=True)])

    def pixels(self, maps: np.ndarray) -> np.ndarray:
        """The (..., pixel) detail of coarse maps, times the square root of each pixel's weight."""
        return high_pass(maps, self.usable, self.level)[..., self.usable] * np.sqrt(self.weight)

    def beyond_fine(self, values: np.ndarray) -> np.ndarray:
        """What other weights of the fine bands could not explain of (..., pixel) values."""
        flat = values.reshape(-1, self.count)
        return (flat - least_squares(self._fine, flat) @ self._fine).reshape(values.shape)

    def disagreement(self) -> float:
        """The share of the fine bands' detail that the cube lacks, at a scale where errors of
        resampling hardly show."""
        cube, fine = (
            smooth(high_pass(maps, self.usable, 2))[:, self.usable] * np.sqrt(self.weight)
            for maps in (self.cube, self.fine)
        )
        left = np.square(fine - least_squares(cube, fine) @ cube).sum() + 1e-30
        return min(float(left / (np.square(fine).sum() + 1e-30)), 1.0)

    def log_misfit(self, fines: Sequence[np.ndarray]) -> float:
        """The log determinant of what other fine bands leave of the cube's components."""
        cube, fine = self.pixels(self.cube), self.pixels(self.degraded(fines))
        cube = _whitened(cube) @ cube
        left = second_moment(cube - least_squares(fine, cube) @ fine)
        return float(np.log(principal_axes(left, 1e-7)[0]).sum())

    def _fit(self) -> None:
        usable = self.usable
        cube, fine = (high_pass(maps, usable, self.level) for maps in (self.cube, self.fine))
        contrasts = [local_mean(sum_of_squares(maps), usable)[usable] for maps in (cube, fine)]
        contrasts = [each / (np.quantile(each, 0.6) + 1e-20) for each in contrasts]
        # At first a cloud in one image shows only as contrast that the other lacks.
        contrast = np.sqrt(np.minimum(*contrasts))
        self.weight = 1 / (1 + np.maximum(*contrasts))
        for turn in range(3):
            root = np.sqrt(self.weight / self.weight.mean())
            known, self._fine = cube[:, usable] * root, fine[:, usable] * root
            white = _whitened(known)
            weights = white @ least_squares(self._fine, known)
            left = second_moment(white @ known - weights @ self._fine)
            shares, axes = (part[..., ::-1] for part in principal_axes(left, 1e-7))
            kept = slice(min(_VARIATES, len(fine)))
            # Fitted weights leave less than the true ones would.
            spare = max(1 - (len(cube) + len(fine)) / self.count, 0.1)
            self.unexplained = np.minimum(shares[kept] / spare, 1)
            rows = axes[:, kept].T / np.sqrt(self.unexplained)[:, None]
            # The most that unrelated images would share, by Wachter's bound.
            chance = min((np.sqrt(len(cube)) + np.sqrt(len(fine))) ** 2 * 1.5 / self.count, 0.9)
            beyond = (1 - shares[kept] / (1 - chance)) / np.maximum(1 - shares[kept], 1e-9)
            self.real = np.clip(beyond, 0.1, 1) ** 2
            self.of_cube, self.of_fine = rows @ white, rows @ weights
            misfit = mode_product(self.of_cube, cube) - mode_product(self.of_fine, fine)
            if turn < 2:
                self.weight = robust_weights(
                    local_mean(sum_of_squares(misfit), usable)[usable], contrast
                )
        self.weight /= self.weight.mean()
        self.misfit = misfit[:, usable] * np.sqrt(self.weight)
        local = local_mean(sum_of_squares(misfit), usable)
        self.usual = float(weighted_median(local[usable], contrast))
        # The variates shun whatever colour a cloud has, so the bands' own misfit is searched too.
        bands = local_mean(
            sum_of_squares(fine - mode_product(least_squares(known, self._fine), cube)), usable
        )
        usual = weighted_median(bands[usable], contrast)
        self._gross = usable & ((local > _GROSS**2 * self.usual) | (bands > _GROSS**2 * 4 * usual))

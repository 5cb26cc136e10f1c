"""The point spread function (PSF) of a coarse pixel, one axis at a time, in fine pixels."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from cmlptr_geo.core.bands import FWHM_PER_SIGMA
from cmlptr_geo.method.spatial.resampling import Kernel, table_offsets

# Narrower than this, a PSF could fall between two fine pixels.
LEAST_SIGMA = 0.3
_RADIUS_IN_SIGMAS = 3.6


@dataclass(frozen=True)
class Psf:
    """A Gaussian of height 1, plus a cubic curve through `bumps` at evenly spaced `knots`."""

    sigma: float
    knots: np.ndarray = field(default_factory=lambda: np.empty(0))
    bumps: np.ndarray = field(default_factory=lambda: np.empty(0))
    origin: float = 0.0  # where the coarse pixel's centre lies on that curve

    @classmethod
    def gaussian(cls, fwhm: float) -> Psf:
        return cls(max(fwhm / FWHM_PER_SIGMA, LEAST_SIGMA))

    @cached_property
    def kernel(self) -> Kernel:
        if not len(self.knots):
            offsets = table_offsets(_RADIUS_IN_SIGMAS * self.sigma)
            return Kernel(offsets, np.exp(-0.5 * (offsets / self.sigma) ** 2))
        spacing, middle = self.knots[1] - self.knots[0], self.knots.mean()
        offsets = middle + table_offsets(np.ptp(self.knots) / 2 + 2 * spacing)
        gap = np.abs(np.subtract.outer(self.knots, offsets)) / spacing
        near, far = (1.5 * gap - 2.5) * gap**2 + 1, ((2.5 - 0.5 * gap) * gap - 4) * gap + 2
        keys_cubics = np.where(gap < 1, near, np.where(gap < 2, far, 0))
        weights = np.exp(-0.5 * (offsets / self.sigma) ** 2) + self.bumps @ keys_cubics
        return Kernel(offsets - self.origin, weights)

    @property
    def centroid(self) -> float:
        return float(self.kernel.offsets @ self.kernel.weights / self.kernel.weights.sum())

    def centred(self) -> Psf:
        return replace(self, origin=self.origin + self.centroid)

    @property
    def fwhm(self) -> float:
        """The full width at half maximum of the Gaussian with the same variance."""
        kernel = self.kernel
        variance = kernel.offsets**2 @ kernel.weights / kernel.weights.sum()
        return float(FWHM_PER_SIGMA * np.sqrt(max(variance, 0)))

    def freed(self, step: float, phase: float) -> Psf:
        """With knots, placed on the fine pixels under a coarse pixel centred at `phase`."""
        spacing = max(1, round(step / 8))
        count = int(np.ceil(3.2 * self.sigma / spacing))
        knots = spacing * np.arange(-count, count + 1) + (round(phase) - phase)
        return replace(self, knots=knots, bumps=np.zeros(len(knots)))

    def precision(self) -> np.ndarray:
        """The prior's precision matrix of the bumps: far ones are small, and all are smooth."""
        size = 0.15 * np.exp(-0.5 * (self.knots / (1.7 * self.sigma)) ** 2)
        spacing = self.knots[1] - self.knots[0]
        bends = np.diff(np.eye(len(self.knots)), 2, axis=0) * (self.sigma / spacing) ** 2 / 0.4
        return np.diag(size**-2) + bends.T @ bends

    def mtf(self, frequencies: np.ndarray) -> np.ndarray:
        """The modulation transfer function, in cycles for each fine pixel."""
        pixels, weights = self.kernel.taps(
            self.origin - self.knots[:1] if len(self.knots) else np.zeros(1)
        )
        return np.abs(np.exp(2j * np.pi * frequencies[..., None] * pixels[0]) @ weights[0])

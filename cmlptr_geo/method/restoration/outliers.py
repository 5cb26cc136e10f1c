"""Finds spikes and dead columns, and replaces them from the neighbouring bands.

Whatever is on the ground has passed through the PSF and through the bands' SRFs, which overlap. A
fault of the detector has not. So a value counts as a fault only if it is one band wide, under three
pixels wide, and grossly wrong. Absorption features fail at least one of the three.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from cmlptr_geo.core.compiling import compiled
from cmlptr_geo.core.patch import MaskedImage
from cmlptr_geo.method.numerics.filters import dilate
from cmlptr_geo.method.numerics.statistics import robust_spread, second_moment, subsample

_NEIGHBOURS = 8
_LEAST_BANDS = 25  # among fewer, one band alone can differ for real
_PIXELS = 4000
_ROUNDS = 3
_SIGNIFICANT = 8.0  # standard deviations of the prediction's error
# Of the predicted value. Bilinear resampling leaves a dead column at least half of its depth.
_GROSS = 0.4
# The share of a fault's significance that the bands around it may keep once it is repaired.
_LEFT_IN_NEIGHBOURS = 0.3


@dataclass(frozen=True)
class OutlierRepair:
    """Band b of a standardised cube is predicted as weights[b] @ cube[neighbours[b]] + bias[b]."""

    neighbours: np.ndarray  # (B, N): the bands nearest in wavelength
    weights: np.ndarray  # (B, N)
    bias: np.ndarray  # (B,)
    sigma: np.ndarray  # (B,): of the prediction's error
    zero: np.ndarray  # (B,): the value that stands for no light

    @classmethod
    def fit(
        cls, images: Sequence[MaskedImage], order: np.ndarray, zero: np.ndarray
    ) -> tuple[OutlierRepair | None, np.ndarray]:
        """Fit to the (values, valid) images and repair them in place, in turns.

        Returns the model, and each band's share of faulty values. `order` sorts by wavelength.
        """
        count, faults = len(order), np.zeros(len(order))
        pixels = sum(int(valid.sum()) for _, valid in images)
        if count < _LEAST_BANDS or pixels < 10 * _NEIGHBOURS:
            return None, faults
        first = np.clip(np.argsort(order) - _NEIGHBOURS // 2, 0, count - _NEIGHBOURS - 1)
        groups = order[first[:, None] + np.arange(_NEIGHBOURS + 1)]
        neighbours = groups[groups != np.arange(count)[:, None]].reshape(count, -1)
        for _ in range(_ROUNDS):
            spectra = np.hstack(
                [
                    subsample(values[:, valid], 1 + _PIXELS // len(images))
                    for values, valid in images
                ]
            )
            model = cls._regressed(spectra, neighbours, zero)
            if not (found := np.sum([model(*image) for image in images], axis=0)).any():
                break
            faults += found
        return model, faults / pixels

    @classmethod
    def _regressed(
        cls, spectra: np.ndarray, neighbours: np.ndarray, zero: np.ndarray
    ) -> OutlierRepair:
        mean = spectra.mean(1)
        moment, bands = second_moment(spectra - mean[:, None]), np.arange(len(spectra))[:, None]
        gram = moment[neighbours[:, :, None], neighbours[:, None]] + 1e-7 * np.eye(_NEIGHBOURS)
        weights = np.linalg.solve(gram, moment[bands, neighbours][..., None])[..., 0]
        matrix = np.eye(len(spectra), dtype=np.float32)
        matrix[bands, neighbours] = -weights
        errors = matrix @ spectra
        bias = np.median(errors, axis=1)
        sigma = robust_spread(errors - bias[:, None]) + 1e-4
        return cls(neighbours, *(part.astype(np.float32) for part in (weights, bias, sigma, zero)))

    def __call__(self, cube: np.ndarray, valid: np.ndarray) -> np.ndarray:
        """Repair a (B, h, w) cube in place. Returns the number of faults in each band."""
        flat, counts = cube.reshape(len(cube), -1), np.zeros(len(cube), int)
        worst = np.zeros(len(cube), np.float32)
        _worst_gross_error(flat, valid.ravel(), *self._model, worst)
        # A fault also spoils its neighbours' predictions, so the worst band goes first.
        for band in np.argsort(-worst, kind="stable")[: (worst > _SIGNIFICANT).sum()]:
            error = self._error(flat, band)
            gross = np.abs(error) > _GROSS * np.abs(flat[band] - error - self.zero[band])
            gross &= valid.ravel() & (np.abs(error) > _SIGNIFICANT * self.sigma[band])
            at = np.flatnonzero(gross)
            faulty = np.zeros(valid.shape, bool)
            faulty.flat[at[self._is_one_band_wide(flat[:, at], band, error[at])]] = True
            if faulty.any():
                wide = ndimage.binary_opening(gross.reshape(valid.shape), np.ones((3, 3)))
                faulty &= ~dilate(wide)
                counts[band] = faulty.sum()
                # Resampling has spread some of each fault to the pixels around it.
                cube[band] -= error.reshape(valid.shape) * (dilate(faulty) & valid)
        return counts

    @property
    def _model(self) -> tuple[np.ndarray, ...]:
        return self.neighbours, self.weights, self.bias, self.sigma, self.zero

    def _error(self, spectra: np.ndarray, band: int) -> np.ndarray:
        return spectra[band] - self.weights[band] @ spectra[self.neighbours[band]] - self.bias[band]

    def _is_one_band_wide(self, spectra: np.ndarray, band: int, error: np.ndarray) -> np.ndarray:
        """Whether repairing this band of the (B, n) spectra leaves its neighbours as predicted."""
        spectra[band] -= error
        left = [np.abs(self._error(spectra, b)) / self.sigma[b] for b in self.neighbours[band]]
        return np.max(left, axis=0) < _LEFT_IN_NEIGHBOURS * np.abs(error) / self.sigma[band]


@compiled
def _worst_gross_error(
    cube: np.ndarray,
    valid: np.ndarray,
    neighbours: np.ndarray,
    weights: np.ndarray,
    bias: np.ndarray,
    sigma: np.ndarray,
    zero: np.ndarray,
    worst: np.ndarray,
) -> None:
    """For each band, the largest gross error in standard deviations, if that is significant."""
    predicted = np.empty(512, np.float32)
    for start in range(0, cube.shape[1], len(predicted)):
        stop = min(start + len(predicted), cube.shape[1])
        for band in range(len(cube)):
            predicted[:] = bias[band]
            for index in range(neighbours.shape[1]):
                other, weight = cube[neighbours[band, index], start:stop], weights[band, index]
                for p in range(len(other)):
                    predicted[p] += weight * other[p]
            own, limit, outliers = cube[band, start:stop], np.float32(_SIGNIFICANT * sigma[band]), 0
            for p in range(len(own)):
                outliers += abs(own[p] - predicted[p]) > limit
            for p in range(len(own) if outliers else 0):
                error = abs(own[p] - predicted[p])
                if valid[start + p] and error > _GROSS * abs(predicted[p] - zero[band]):
                    worst[band] = max(worst[band], error / sigma[band])

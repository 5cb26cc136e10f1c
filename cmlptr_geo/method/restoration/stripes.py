"""Removes the stripes of a push broom, whose columns differ in gain, along a track at any angle."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from cmlptr_geo.core.patch import MaskedImage
from cmlptr_geo.method.numerics.filters import high_pass
from cmlptr_geo.method.numerics.statistics import REDUNDANCY, least_squares, robust_spread
from cmlptr_geo.method.solver.operators import mode_product
from cmlptr_geo.method.spatial.degradation import Degradation
from cmlptr_geo.method.spatial.resampling import lanczos

_RADIUS = 7  # pixels along the track that are averaged, to either side: a tile's halo
_LAGS = np.arange(4, 13)  # along the track, at which ground has lost its correlation
_LEAST_PIXELS = 400
# Stripes count if they are this share of the variance of the gain's error.
_LEAST_SHARE = 0.1
# Roads and field edges are lines too, but the PSF makes them correlate with the line beside them.
_MOST_SIDE_CORRELATION = 0.2
_DARK = 0.3  # of the mean brightness; a darker pixel says little of its gain


@dataclass(frozen=True)
class Destriper:
    """The gain g that all bands of a column share, in X = (1 + g) * true.

    A pixel's brightness over that which the fine image predicts is a noisy measure of g. It is
    averaged along the track and shrunk by Wiener's gain. Stripes in single bands are left alone:
    the spectral subspace removes them like noise.
    """

    brightness: np.ndarray  # (B,): from light in standardised units to 1 for the mean pixel
    regression: np.ndarray  # (M,): the same from the fine bands
    zero: np.ndarray  # (B,): the standardised values of no light
    angle: float = 0.0  # of the track, in radians from down towards across
    rms: float = 0.0  # of g
    share: float = 0.0  # of g in the variance of its measure

    @classmethod
    def fit(
        cls,
        windows: Sequence[tuple[np.ndarray, np.ndarray, np.ndarray, Degradation]],
        noise: np.ndarray,
        zero: np.ndarray,
    ) -> Destriper | None:
        """From (cube, usable, fine, degradation) windows. None if the cube has no stripes."""
        cube = np.hstack([values[:, usable] for values, usable, _, _ in windows])
        if cube.shape[1] < _LEAST_PIXELS:
            return None
        light = cube.mean(1) - zero
        weights = light / (noise**2 + 1e-4 * light**2 + 1e-20)
        weights /= weights @ light + 1e-20
        detail = np.hstack(
            [
                high_pass(
                    np.vstack([mode_product(weights[None], values), degradation.degrade(fine)]),
                    usable,
                )[:, usable]
                for values, usable, fine, degradation in windows
            ]
        )
        model = cls(weights, least_squares(detail[1:], detail[:1])[0], zero.astype(np.float32))
        errors = [(model._gain_error(*window), window[1]) for window in windows]
        limit = 4 * robust_spread(np.concatenate([error[usable] for error, usable in errors]))
        covariance = _autocovariance([(error.clip(-limit, limit), ok) for error, ok in errors])

        def along(angles: np.ndarray, aside: float = 0) -> np.ndarray:
            down, across = np.cos(angles)[..., None], np.sin(angles)[..., None]
            at = np.array([_LAGS * down - aside * across, _LAGS * across + aside * down])
            return ndimage.map_coordinates(covariance, at, mode="grid-wrap").mean(-1)

        angles = np.radians(np.arange(-90, 90, 0.5))
        variances, beside = along(angles), (along(angles, 1) + along(angles, -1)) / 2
        variances[beside > _MOST_SIDE_CORRELATION * variances] = 0
        angle, variance = angles[variances.argmax()], variances.max()
        share = variance / (covariance[0, 0] + 1e-30)
        if share < _LEAST_SHARE:
            return None
        return replace(model, angle=float(angle), rms=float(variance**0.5), share=float(share))

    def __call__(
        self, cube: np.ndarray, valid: np.ndarray, fine: np.ndarray, degradation: Degradation
    ) -> np.ndarray:
        """The standardised (B, h, w) cube without its stripes."""
        limit = 4 * self.rms / self.share**0.5
        error = self._gain_error(cube, valid, fine, degradation)
        # A larger error is a change on the ground.
        usual = (valid & (np.abs(error) < limit)).astype(np.float32)
        down, across = np.mgrid[-_RADIUS : _RADIUS + 1, -_RADIUS : _RADIUS + 1]
        along = down * np.cos(self.angle) + across * np.sin(self.angle)
        aside = across * np.cos(self.angle) - down * np.sin(self.angle)
        kernel = lanczos(aside) * (np.abs(along) <= _RADIUS)
        total, count = (
            ndimage.correlate(m, kernel, mode="constant") for m in (error * usual, usual)
        )
        gain = total / (np.maximum(count, 1) + REDUNDANCY * (1 - self.share) / self.share)
        return cube - (cube - self.zero[:, None, None]) * (gain * valid)

    def _gain_error(
        self, cube: np.ndarray, valid: np.ndarray, fine: np.ndarray, degradation: Degradation
    ) -> np.ndarray:
        brightness = mode_product(self.brightness[None], cube)[0] - np.float32(
            self.brightness @ self.zero
        )
        predicted = degradation.degrade(mode_product(self.regression[None], fine))[0]
        excess = high_pass(brightness - predicted, valid, 3)
        return excess * brightness * (1 + _DARK**2) / (brightness**2 + np.float32(_DARK**2))


def _autocovariance(images: Sequence[MaskedImage]) -> np.ndarray:
    """Pooled over (values, valid) images. Negative lags wrap around."""
    shape = np.max([valid.shape for _, valid in images], axis=0) + 2 * _LAGS[-1]
    power = sum(np.abs(fft.rfft2([values * valid, valid], shape)) ** 2 for values, valid in images)
    products, pairs = fft.irfft2(power, shape)
    return products / np.maximum(pairs, 0.25 * pairs[0, 0])

"""Estimates the noise in each band, as the part that nothing else in the image predicts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cmlptr_geo.core.patch import MaskedImage
from cmlptr_geo.method.numerics.filters import dilate, smooth
from cmlptr_geo.method.numerics.statistics import robust_spread, second_moment, subsample

_NEIGHBOURS = 24
_CUBE_PIXELS, _FINE_PIXELS = 8000, 40_000
# Bilinear resampling, the smoothest in use, correlates neighbours' noise by this much.
_MOST_CORRELATION = 0.25


@dataclass(frozen=True)
class CubeNoise:
    """Independent between bands, with the spectrum (1 + 2 c cos 2 pi u)(1 + 2 c cos 2 pi v).

    The correlation c between neighbouring pixels comes from the producer's resampling.
    """

    sigma: np.ndarray  # (B,)
    correlation: float

    @classmethod
    def fit(cls, images: Sequence[MaskedImage], order: np.ndarray) -> CubeNoise:
        """Regress each band on its neighbours in `order`, at two spatial frequencies.

        Among a few bands, what one alone sees would pass for noise. But the PSF has all but erased
        real content from a checkerboard pattern, so only that is used then.
        """
        share = 1 + _CUBE_PIXELS // len(images)
        blocks = np.concatenate([_blocks(*image, share) for image in images], axis=3)
        checks = _filtered(blocks, [1, -2, 1])
        finest = _unpredictable(checks, order)
        if len(order) <= _NEIGHBOURS:
            return cls(np.sqrt(finest), 0.0)
        slopes = _filtered(blocks, [1, 0, -1])
        # These two filters pass the shares (1 - 4 c / 3)^2 and 1 of the noise's variance.
        whole = _unpredictable(slopes, order)
        ratio = np.median(finest / (whole + 1e-30))
        correlation = float(np.clip(0.75 * (1 - np.sqrt(ratio)), 0, _MOST_CORRELATION))
        passed = (1 - 4 * correlation / 3) ** 2
        return cls(np.sqrt(np.minimum(whole, 1.5 * finest / passed)), correlation)

    def spectrum(self, down: np.ndarray, across: np.ndarray) -> np.ndarray:
        one, other = (1 + 2 * self.correlation * np.cos(2 * np.pi * f) for f in (down, across))
        return one * other


def _blocks(values: np.ndarray, valid: np.ndarray, most: int) -> np.ndarray:
    """Some of the valid 3 x 3 blocks, as (3, 3, band, block)."""
    inner = ~dilate(np.pad(~valid, 1, constant_values=True))[1:-1, 1:-1]
    around = np.add.outer(np.arange(-1, 2) * valid.shape[1], np.arange(-1, 2))
    pixels = around[..., None] + subsample(np.flatnonzero(inner), most)
    return np.moveaxis(values.reshape(len(values), -1).take(pixels, 1), 0, 2)


def _filtered(blocks: np.ndarray, taps: list[int]) -> np.ndarray:
    """By these taps along both axes, scaled so that white noise keeps its variance."""
    kernel = np.outer(taps, taps) / np.square(taps).sum()
    return np.tensordot(kernel.astype(np.float32), blocks, 2)


def _unpredictable(pixels: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The variance of each of the (B, n) bands that its neighbours in `order` do not share."""
    (bands, count), moment = pixels.shape, second_moment(pixels)
    width = int(min(bands, _NEIGHBOURS + 1, count // 5))
    if width < 2:
        return np.zeros(bands)
    first = np.clip(np.argsort(order) - width // 2, 0, bands - width)
    groups = order[first[:, None] + np.arange(width)]
    blocks = moment[groups[:, :, None], groups[:, None, :]]
    blocks = blocks + (1e-10 * np.median(moment.diagonal()) + 1e-20) * np.eye(width)
    own = groups == np.arange(bands)[:, None]
    precision = np.linalg.solve(blocks, own[..., None].astype(float))[..., 0]
    left = 1 / precision[own]
    weights = np.zeros((bands, bands))
    np.put_along_axis(weights, groups, precision * left[:, None], 1)
    return _without_leak(left * count / (count - 1.5 * width), np.square(weights))


def fine_noise(images: Sequence[MaskedImage]) -> np.ndarray:
    """Standard deviations, from (values, valid) images.

    Texture is weakest in a checkerboard pattern, on calm ground, and in what the other bands do
    not share. White noise is as strong there as anywhere.
    """
    checks, calms = [], []
    for values, valid in images:
        level = smooth(values.mean(0))
        # Judged on the surroundings, so that choosing does not favour small noise.
        roughness = smooth(np.square(level - smooth(level)), 2)
        inner = ~dilate(dilate(np.pad(~valid, 1, constant_values=True)))[3:-3, 3:-3]
        chosen = subsample(np.flatnonzero(inner), _FINE_PIXELS // len(images))
        pattern = np.diff(np.diff(values, 4, axis=1), 4, axis=2) / 70
        checks.append(pattern.reshape(len(values), -1)[:, chosen])
        calms.append(roughness[2:-2, 2:-2].ravel()[chosen])
    pattern, roughness, bands = np.hstack(checks), np.concatenate(calms), len(images[0][0])
    if len(roughness) < 40 * bands:
        return np.zeros(bands)
    count = max(int(0.4 * len(roughness)), 2000)
    pattern = pattern[:, np.argsort(roughness, kind="stable")[:count]]
    moment = second_moment(pattern)
    precision = np.linalg.inv(moment + (1e-10 * moment.trace() + 1e-20) * np.eye(bands))
    weights = precision / precision.diagonal()[:, None]
    # Texture that is left over comes in bursts, which a median passes over.
    left = robust_spread(weights @ pattern) ** 2
    return np.sqrt(_without_leak(left, np.square(weights)))


def _without_leak(left: np.ndarray, leak: np.ndarray) -> np.ndarray:
    """Solve `leak @ variances = left`: a regression's leftover holds its regressors' noise too."""
    variance = left / leak.sum(1)
    for _ in range(12):
        variance = variance * np.sqrt(left / (leak @ variance + 1e-30))
    return np.clip(variance, left / 4, left)

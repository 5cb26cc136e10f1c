"""Turns an image's usable bands into finite values near zero, and says where it has data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cmlptr_geo.method.numerics.statistics import subsample

_PIXELS = 6000
# A band that has data in fewer of the pixels than this is empty.
_LEAST_PRESENCE = 0.25
# A pixel that lacks more of its bands than this has no data.
_MOST_GAPS = 0.2


@dataclass(frozen=True)
class Scaling:
    """Standardises the `used` bands: (value - mean) / spread."""

    used: np.ndarray  # indices into the image's bands
    mean: np.ndarray
    spread: np.ndarray

    @classmethod
    def fit(cls, images: Sequence[np.ndarray]) -> Scaling:
        """Standardise the bands that hold data, by statistics that clouds do not sway."""
        flat = [image.reshape(len(image), -1) for image in images]
        pixels = np.hstack(
            [
                subsample(part[:, np.isfinite(part).any(0)], 1 + _PIXELS // len(flat))
                for part in flat
            ]
        )
        present = np.isfinite(pixels)
        used = np.flatnonzero(present.sum(1) >= max(_LEAST_PRESENCE * pixels.shape[1], 1))
        ordered = np.sort(pixels[used], axis=1)
        last = np.isfinite(ordered).sum(1, keepdims=True) - 1
        marks = np.rint(last * np.array([0, 0.15, 0.5, 0.85, 1])).astype(int)
        least, low, middle, high, most = np.take_along_axis(ordered, marks, 1).astype(float).T
        # The middle 70% of a Gaussian spans 2.07 deviations. An island in a calm sea counts too.
        spread = np.maximum((high - low) / 2.07, 0.02 * (most - least))
        # A band with one value throughout is a blanked one, unless the whole image is flat.
        if spread.any():
            used, middle, spread = (values[spread > 0] for values in (used, middle, spread))
        floor = 1e-5 * np.abs(middle).max(initial=0) or 1e-12
        return cls(used, middle, np.maximum(spread, floor))

    def __call__(self, values: np.ndarray, bridge: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return the standardised bands, zero where there are no data, and the valid pixels.

        With `bridge`, a pixel that lacks a few bands takes them from the bands on either side.
        """
        result = values[self.used]
        result -= self.mean.astype(np.float32)[:, None, None]
        result *= (1 / self.spread).astype(np.float32)[:, None, None]
        valid = np.isfinite(result.sum(0))
        if valid.all():
            return result, valid
        if bridge:
            gappy = ~valid & (np.isnan(result).mean(0) <= _MOST_GAPS)
            result[:, gappy] = _bridged(result[:, gappy])
            valid |= gappy
        np.copyto(result, 0, where=~valid)
        return result, valid

    @property
    def zero(self) -> np.ndarray:
        """The standardised values that stand for no light."""
        return -self.mean / self.spread

    def restored(self, standardised: np.ndarray) -> np.ndarray:
        """The used bands in their own units again."""
        spread, mean = (values.astype(np.float32) for values in (self.spread, self.mean))
        return (standardised.T * spread + mean).T


def _bridged(spectra: np.ndarray) -> np.ndarray:
    count = len(spectra)
    index, present = np.arange(count)[:, None], ~np.isnan(spectra)
    before = np.maximum.accumulate(np.where(present, index, -1))
    after = np.minimum.accumulate(np.where(present, index, count)[::-1])[::-1]
    before, after = np.where(before < 0, after, before), np.where(after == count, before, after)
    return (np.take_along_axis(spectra, before, 0) + np.take_along_axis(spectra, after, 0)) / 2

"""Turns an image's usable bands into finite values near zero, and says where it has data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

# A pixel that lacks more of its bands than this has no data.
_MOST_GAPS = 0.2


@dataclass(frozen=True)
class Scaling:
    """Standardises the `used` bands: (value - mean) / spread."""

    used: np.ndarray  # indices into the image's bands
    mean: np.ndarray
    spread: np.ndarray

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

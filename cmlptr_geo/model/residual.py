"""Tells signal from noise in what the guide leaves unexplained on the coarse grid."""

from __future__ import annotations

from collections import deque
from functools import cache

import numpy as np

from cmlptr_geo.model.filters import box_sum, grow, high_pass, smooth

# Standard deviations. Pure noise passes this about once in two million values.
_RARE = 5.5


def shrink(residual: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """A Wiener filter: `gains` (3, R) are the share of signal at each scale of each component."""
    fine, medium, broad = gains[:, :, None, None]
    once = smooth(residual)
    return fine * residual + (medium - fine) * once + (broad - medium) * smooth(once, 2)


def scales(maps: np.ndarray) -> list[np.ndarray]:
    """Fine, medium and broad parts, which add up to the maps."""
    medium = smooth(maps)
    broad = smooth(medium, 2)
    return [maps - medium, medium - broad, broad]


@cache
def white_noise_shares() -> np.ndarray:
    """The variance that white noise of variance 1 has at each of the `scales`."""
    impulse = np.zeros((15, 15))
    impulse[7, 7] = 1
    return np.array([np.square(part).sum() for part in scales(impulse)])


def slipped(misfit: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """The part of a misfit that errors of geometry can cause. What is broader is on the ground."""
    broad = misfit - high_pass(misfit, valid, 1.0)
    return misfit * valid - (broad - high_pass(broad, valid, 1.0)) * valid


def rare_features(leftover: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Where a (band, y, x) leftover holds more than each band's noise.

    A rare material may be absent from the sample, and so from the basis and the filters. It shows
    as one large value, or as neighbouring pixels or bands that all err the same way.
    """
    found = np.zeros(leftover.shape, bool)
    scale = (1 / np.maximum(noise, 1e-6)).astype(np.float32)
    recent: deque[np.ndarray] = deque(maxlen=3)

    def mark(band: int, values: np.ndarray, limit: float) -> None:
        if max(values.max(), -values.min()) > limit:
            found[band] |= np.abs(values) > limit

    # Band by band, since one band stays in the processor's cache and the cube does not.
    for band, image in enumerate(leftover):
        single = image * scale[band]
        recent.append(_pooled(single))
        mark(band, single, _RARE + 1)
        mark(band, recent[-1], _RARE * 3)
        mark(band, _pooled(recent[-1]), _RARE * 19)
        if len(recent) == 3:
            mark(band - 1, recent[0] + recent[1] + recent[2], _RARE * 27**0.5)
    return grow(grow(found, (0, 1, 2)))


def _pooled(image: np.ndarray) -> np.ndarray:
    """Sums of 3 x 3 pixels. White noise grows 3 times, and 19 times if this is done twice."""
    result = box_sum(image)
    # At an edge a value counts twice, which raises the variance of a sum of three from 3 to 5.
    for edge in (result[0], result[-1], result[:, 0], result[:, -1]):
        edge *= np.float32(0.6**0.5)
    return result

"""Tells signal from noise in what the guide leaves unexplained on the coarse grid."""

from __future__ import annotations

from functools import cache

import numpy as np

from cmlptr_geo.model.filters import box_sum, grow, smooth

# Standard deviations. Pure noise passes this about once in ten million values.
_RARE = 5.3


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


def rare_features(leftover: np.ndarray) -> np.ndarray | None:
    """Where a (band, y, x) leftover, in units of the noise, holds more than noise; None if nowhere.

    A rare material may be absent from the sample, and so from the basis and the filters. It shows
    as a block of neighbouring bands and pixels that all err the same way, or as one large value.
    """
    found = np.abs(leftover) > _RARE + 1
    patch = _pooled(leftover, (1, 2))
    # A pooled pattern is itself correlated, so a second pooling spreads it by 19/9 each way.
    for pooled, limit in ((patch, 1), (_pooled(patch, (0,)), 1), (_pooled(patch, (1, 2)), 19 / 9)):
        found |= np.abs(pooled) > _RARE * limit
    if not found.any():
        return None
    return grow(found, (0, 1, 2))


def _pooled(values: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """Sums of three along each axis, scaled so that white noise keeps a variance of 1."""
    result = box_sum(values, axes)
    result *= np.float32(3 ** (-len(axes) / 2))
    for axis in axes:
        # At an edge a value counts twice, which raises the sum's variance from 3 to 5.
        np.moveaxis(result, axis, 0)[[0, -1]] *= np.float32(0.6**0.5)
    return result

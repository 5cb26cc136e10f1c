"""Finds what the maps leave of the cube and noise cannot explain, such as a rare absorption."""

from __future__ import annotations

import numpy as np

from cmlptr_geo.numerics.filters import dilate, three_taps

# Standard deviations. Pure noise passes this about once in 25 million values.
_RARE = 5.5


def rare_features(leftover: np.ndarray, correlation: float) -> dict[int, np.ndarray]:
    """For the bands that have any, where a (band, y, x) leftover in units of noise is real.

    A rare material may be absent from the sample, and so from the subspace. It shows as one large
    value, or as neighbouring pixels or bands that all err the same way. `correlation` is that of
    neighbouring pixels' noise.
    """
    found: dict[int, np.ndarray] = {}
    # The standard deviation of noise after one sum of 3 x 3 pixels, and after two.
    once, twice = 3 + 4 * correlation, 19 + 32 * correlation
    recent: list[np.ndarray] = []

    def mark(band: int, values: np.ndarray, limit: float) -> None:
        if max(values.max(), -values.min()) > limit:
            found[band] = found.get(band, False) | (np.abs(values) > limit)

    # Band by band, since one band stays in the processor's cache and the cube does not.
    for band, image in enumerate(leftover):
        recent = [*recent[-2:], _pooled(image)]
        mark(band, image, _RARE + 1)
        mark(band, recent[-1], _RARE * once)
        mark(band, _pooled(recent[-1]), _RARE * twice)
        if len(recent) == 3:
            mark(band - 1, recent[0] + recent[1] + recent[2], _RARE * once * 3**0.5)
    wider: dict[int, np.ndarray] = {}
    for band, mask in found.items():
        mask = dilate(dilate(mask))
        for near in range(max(band - 1, 0), min(band + 2, len(leftover))):
            wider[near] = wider.get(near, False) | mask
    return wider


def _pooled(image: np.ndarray) -> np.ndarray:
    result = three_taps(image, 1, 1)
    # At an edge a value counts twice, which raises the variance of a sum of three from 3 to 5.
    for edge in (result[0], result[-1], result[:, 0], result[:, -1]):
        edge *= np.float32(0.6**0.5)
    return result

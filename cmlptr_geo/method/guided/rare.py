"""Finds what the subspace leaves of the cube and noise cannot explain, such as an absorption."""

from __future__ import annotations

import numpy as np

from cmlptr_geo.method.numerics.filters import smooth, three_taps

# Standard deviations. Pure noise passes this about once in 25 million values.
_RARE = 5.5


def rare_features(
    leftover: np.ndarray, sigma: np.ndarray, correlation: float, valid: np.ndarray
) -> dict[int, np.ndarray]:
    """For the bands that have any, where a (band, y, x) leftover is more than noise.

    A rare material may be absent from the sample, and so from the subspace. It shows as one large
    value, or as neighbouring pixels or bands that all err the same way. `correlation` is that of
    neighbouring pixels' noise.
    """
    found: dict[int, np.ndarray] = {}
    # The standard deviation of noise after one sum of 3 x 3 pixels, and after two.
    once, twice = 3 + 4 * correlation, 19 + 32 * correlation
    recent: list[np.ndarray] = []
    weight = valid.astype(np.float32)
    # At an edge a value counts twice, which would raise the variance of a sum.
    weight[[0, -1]] *= 0.6
    weight[:, [0, -1]] *= 0.6

    def mark(band: int, values: np.ndarray, limit: float) -> None:
        if max(values.max(), -values.min()) > limit:
            found[band] = found.get(band, False) | (np.abs(values) > limit)

    # Band by band, since one band stays in the processor's cache and the cube does not.
    for band, image in enumerate(leftover):
        image = image * weight
        image *= np.float32(1 / sigma[band])
        recent = [*recent[-2:], three_taps(image, 1, 1)]
        mark(band, image, _RARE + 1)
        mark(band, recent[-1], _RARE * once)
        mark(band, three_taps(recent[-1], 1, 1), _RARE * twice)
        if len(recent) == 3:
            mark(band - 1, recent[0] + recent[1] + recent[2], _RARE * once * 3**0.5)
    wider: dict[int, np.ndarray] = {}
    for band, mask in found.items():
        mask = (smooth(smooth(mask)) > 0) & valid
        for near in range(max(band - 1, 0), min(band + 2, len(leftover))):
            wider[near] = wider.get(near, False) | mask
    return wider

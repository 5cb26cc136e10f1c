"""Estimates the noise in each band, as the part that nothing else in the image predicts."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cmlptr_geo.calibration.statistics import robust_spread, second_moment, thinned
from cmlptr_geo.model.filters import grow, smooth

# The share of white noise's variance that `Pixels.details` lets through.
DETAIL_GAIN = 0.75
_NEIGHBOURS = 24
_ROUNDS = 12
_PIXELS = 40_000


def cube_noise(moment: np.ndarray, count: int, order: np.ndarray, helpers: int = 0) -> np.ndarray:
    """Standard deviations, from the second moment of `count` pixels' details.

    Each band is regressed on its neighbours in `order`, and on the moment's last `helpers` rows.
    """
    bands = len(order)
    width = int(min(bands, _NEIGHBOURS + 1, count // 3 - helpers))
    if width + helpers < 2 or width < 1:
        return np.zeros(bands)
    first = np.clip(np.argsort(order) - width // 2, 0, bands - width)
    groups = order[first[:, None] + np.arange(width)]
    groups = np.hstack([groups, np.tile(np.arange(bands, bands + helpers), (bands, 1))])
    blocks = moment[groups[:, :, None], groups[:, None, :]]
    blocks = blocks + (1e-10 * moment.diagonal().max() + 1e-20) * np.eye(groups.shape[1])
    own = groups == np.arange(bands)[:, None]
    precision = np.linalg.solve(blocks, own[..., None].astype(float))[..., 0]
    left = 1 / precision[own]
    weights = np.zeros((bands, len(moment)))
    np.put_along_axis(weights, groups, precision * left[:, None], 1)
    spare = count / (count - groups.shape[1])
    # Weights fitted on few pixels are noisy themselves, which `spare` has already paid for.
    leak = np.square(weights[:, :bands])
    return np.sqrt(_without_leak(left * spare, leak) / DETAIL_GAIN)


def fine_noise(images: Sequence[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Standard deviations, from (values, valid) images.

    Texture is weakest in a checkerboard pattern, on calm ground, and in what the other bands do
    not share. White noise is as strong there as anywhere.
    """
    checks, calms = [], []
    for values, valid in images:
        level = smooth(values.mean(0))
        # Judged on the surroundings, so that choosing does not favour small noise.
        roughness = smooth(smooth(np.square(level - smooth(level))), 2)
        inner = ~grow(grow(np.pad(~valid, 1, constant_values=True)))[3:-3, 3:-3]
        chosen = thinned(np.flatnonzero(inner), _PIXELS // len(images))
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
    for _ in range(_ROUNDS):
        variance = variance * np.sqrt(left / (leak @ variance + 1e-30))
    return np.clip(variance, left / 4, left)

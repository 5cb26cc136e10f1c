"""Learns the fine image's denoiser from the noisy image itself."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cmlptr_geo.calibration.statistics import (
    cluster_centres,
    principal_axes,
    second_moment,
    thinned,
)
from cmlptr_geo.model.denoiser import Denoiser, memberships, surroundings, traits
from cmlptr_geo.model.filters import pad
from cmlptr_geo.solver.operators import mix

_PIXELS = 30_000
_KINDS = 8
_SOFTNESS = 0.35
# Of a band's spread. Less noise than this is not worth a filter.
_NEGLIGIBLE = 2e-3


def fit_denoiser(
    images: Sequence[tuple[np.ndarray, np.ndarray]], noise: np.ndarray
) -> Denoiser | None:
    """From standardised (values, valid) images and their noise. None if there is next to none."""
    pixels = np.hstack([thinned(values[:, valid], _PIXELS) for values, valid in images])
    if noise.max() < _NEGLIGIBLE or pixels.shape[1] < 30 * len(noise):
        return None
    noise = np.maximum(noise, _NEGLIGIBLE / 10)
    variances, axes = principal_axes(np.atleast_2d(np.cov(pixels / noise[:, None])))
    whiten = axes.T / noise
    parts = []
    for values, valid in images:
        components = mix(whiten, values)
        chosen = thinned(np.flatnonzero(valid), _PIXELS // len(images))
        kinds = traits(components)
        parts.append(
            (surroundings(pad(components))[:-1, chosen], kinds.reshape(len(kinds), -1)[:, chosen])
        )
    features, kinds = (np.hstack(part) for part in zip(*parts, strict=True))
    classifier = _classifier(kinds, variances)
    filters = [_wiener(features, share, len(noise)) for share in memberships(classifier, kinds)]
    return Denoiser(whiten, classifier, np.vstack(filters).astype(np.float32))


def _classifier(kinds: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Soft k-means on colour and roughness, as an affine map to log memberships."""
    strength = variances[: len(kinds) - 1]
    scale = np.append(strength**-0.35 / np.sqrt((strength**0.3).sum()), 0.5)
    count = int(np.clip(kinds.shape[1] // 400, 1, _KINDS))
    centres = cluster_centres(kinds * scale[:, None], count, 8)
    logits = np.column_stack([2 * centres * scale, -np.square(centres).sum(1)])
    return (logits / _SOFTNESS).astype(np.float32)


def _wiener(features: np.ndarray, share: np.ndarray, bands: int) -> np.ndarray:
    """The affine estimate of a pixel's noise from its features, whose own noise is white."""
    count = share.sum() ** 2 / np.square(share).sum()
    mean = features @ share / share.sum()
    centred = (features - mean[:, None]) * np.sqrt(share / share.mean())
    variances, axes = principal_axes(second_moment(centred), 0)
    # A covariance from few samples overstates its largest variances, and tilts their axes.
    crowding = len(features) / count
    excess = variances - 1 - crowding
    signal = (excess + np.sqrt(np.maximum(excess**2 - 4 * crowding, 0))) / 2
    signal = np.where(variances > (1 + crowding**0.5) ** 2, signal, 1e-9)
    signal = np.maximum(signal * (signal**2 - crowding) / (signal**2 + crowding * signal), 0)
    rows = (axes[:bands] / (1 + signal)) @ axes.T
    return np.column_stack([rows, -rows @ mean])

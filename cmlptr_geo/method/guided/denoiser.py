"""Takes the noise out of the fine image, with one Wiener filter for each kind of ground."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cmlptr_geo.core.compiling import compiled
from cmlptr_geo.method.numerics.filters import pad, smooth, strips
from cmlptr_geo.method.numerics.statistics import (
    cluster_centres,
    principal_axes,
    second_moment,
    subsample,
)
from cmlptr_geo.method.solver.operators import mode_product

# The leading components carry the edges, so their directions are worth knowing too.
_ORIENTED = 3
_LEADING = 4
_MOST_NOISE = 3.5
_PIXELS = 30_000
_SOFTNESS = 0.35
# Of a band's spread. Less noise than this is not worth a filter.
_NEGLIGIBLE = 2e-3


@dataclass(frozen=True)
class Denoiser:
    """Works on principal components of the fine bands, scaled to a noise of 1.

    A pixel's 3 x 3 surroundings f are modelled as a mixture of Gaussians N(m_k, C_k + I). Its noise
    is then estimated as the sum over kinds k of p(k) (C_k + I)^-1 (f - m_k).
    """

    whiten: np.ndarray  # (M, M)
    classifier: np.ndarray  # (K, traits + 1): log membership of each kind
    filters: np.ndarray  # (K * M, features + 1): each kind's estimate of the noise

    @classmethod
    def fit(
        cls, images: Sequence[tuple[np.ndarray, np.ndarray]], noise: np.ndarray, classes: int
    ) -> Denoiser | None:
        """From standardised (values, valid) images. None if they have next to no noise."""
        pixels = np.hstack([subsample(values[:, valid], _PIXELS) for values, valid in images])
        if not classes or noise.max() < _NEGLIGIBLE or pixels.shape[1] < 30 * len(noise):
            return None
        noise = np.maximum(noise, _NEGLIGIBLE / 10)
        variances, axes = principal_axes(np.atleast_2d(np.cov(pixels / noise[:, None])))
        whiten = axes.T / noise
        parts = []
        for values, valid in images:
            components = mode_product(whiten, values)
            chosen = subsample(np.flatnonzero(valid), _PIXELS // len(images))
            kinds = traits(components)
            parts.append(
                (
                    surroundings(pad(components, 2), slice(0, len(valid)))[:-1, chosen],
                    kinds.reshape(len(kinds), -1)[:, chosen],
                )
            )
        features, kinds = (np.hstack(part) for part in zip(*parts, strict=True))
        classifier = _classifier(kinds, variances, classes)
        filters = [_wiener(features, share, len(noise)) for share in memberships(classifier, kinds)]
        return cls(whiten, classifier, np.vstack(filters).astype(np.float32))

    def __call__(self, fine: np.ndarray) -> np.ndarray:
        components = mode_product(self.whiten, fine)
        padded, kinds = pad(components, 2), traits(components)
        restore = np.linalg.inv(self.whiten).astype(np.float32)
        result = np.empty_like(fine)
        for rows in strips(fine.shape, 2048):
            share = memberships(self.classifier, kinds[:, rows])
            guesses = self.filters @ surroundings(padded, rows)
            noise = np.empty((len(fine), share.shape[1]), np.float32)
            _mixture(guesses, share, noise)
            np.subtract(
                fine[:, rows], (restore @ noise).reshape(fine[:, rows].shape), result[:, rows]
            )
        return result


@compiled
def _mixture(guesses: np.ndarray, share: np.ndarray, noise: np.ndarray) -> None:
    limit = np.float32(_MOST_NOISE)
    for band in range(len(noise)):
        total = noise[band]
        total[:] = 0
        for kind in range(len(share)):
            guess, weight = guesses[kind * len(noise) + band], share[kind]
            for p in range(len(total)):
                total[p] += weight[p] * guess[p]
        # What lies further out than noise can is something rare, and stays.
        for p in range(len(total)):
            total[p] = min(max(total[p], -limit), limit)


def surroundings(padded: np.ndarray, rows: slice) -> np.ndarray:
    """Each pixel's values, orthonormal sums of its neighbours' and a 1, as (features, pixels)."""
    count, height, width = len(padded), rows.stop - rows.start, padded.shape[2] - 4
    features = np.empty((4 * count + 3 * min(count, _ORIENTED) + 1, height, width), np.float32)
    _surroundings(padded, rows.start, features)
    return features.reshape(len(features), -1)


@compiled
def _surroundings(padded: np.ndarray, top: int, out: np.ndarray) -> None:
    count, edges = len(padded), min(len(padded), _ORIENTED)
    half, root = np.float32(0.5), np.float32(0.5**0.5)
    out[-1] = 1
    for k in range(count):
        for y in range(out.shape[1]):
            far_up, far_down = padded[k, top + y], padded[k, top + y + 4]
            wide_up, wide, wide_down = (
                padded[k, top + y + 1],
                padded[k, top + y + 2],
                padded[k, top + y + 3],
            )
            up, here, down = wide_up[1:], wide[1:], wide_down[1:]
            centre, sides, corners = out[k, y], out[count + k, y], out[2 * count + k, y]
            ring = out[3 * count + k, y]
            for x in range(len(ring)):
                above = far_up[x + 1] + far_up[x + 2] + far_up[x + 3]
                below = far_down[x + 1] + far_down[x + 2] + far_down[x + 3]
                left = wide_up[x] + wide[x] + wide_down[x]
                right = wide_up[x + 4] + wide[x + 4] + wide_down[x + 4]
                ring[x] = np.float32(12**-0.5) * (above + below + left + right)
            for x in range(len(centre)):
                centre[x] = here[x + 1]
                sides[x] = half * (up[x + 1] + down[x + 1] + here[x] + here[x + 2])
                corners[x] = half * (up[x] + down[x] + up[x + 2] + down[x + 2])
            if k < edges:
                first = 4 * count + 3 * k
                slope_y, slope_x, saddle = out[first, y], out[first + 1, y], out[first + 2, y]
                for x in range(len(centre)):
                    slope_y[x] = root * (down[x + 1] - up[x + 1])
                    slope_x[x] = root * (here[x + 2] - here[x])
                    saddle[x] = half * (up[x + 1] + down[x + 1] - here[x] - here[x + 2])


def traits(components: np.ndarray) -> np.ndarray:
    """What sorts pixels into kinds: the leading components, and the log of their local variance."""
    leading = components[:_ORIENTED]
    roughness = smooth(np.square(leading - smooth(leading)).mean(0))
    return np.concatenate([components[:_LEADING], np.log1p(roughness)[None]])


def memberships(classifier: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """The (K, pixels) share of each kind, from (traits, ...) values."""
    share = classifier[:, :-1] @ kinds.reshape(len(kinds), -1)
    share += classifier[:, -1:]
    share -= share.max(0)
    # Tiny shares would turn into subnormal numbers, which are slow.
    np.exp(np.maximum(share, -20, out=share), out=share)
    share /= share.sum(0)
    return share


def _classifier(kinds: np.ndarray, variances: np.ndarray, classes: int) -> np.ndarray:
    """Soft k-means on colour and roughness, as an affine map to log memberships."""
    strength = variances[: len(kinds) - 1]
    scale = np.append(strength**-0.35 / np.sqrt((strength**0.3).sum()), 0.5)
    count = int(np.clip(kinds.shape[1] // 400, 1, classes))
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

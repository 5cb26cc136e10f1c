"""Takes the noise out of the fine image, with one Wiener filter for each kind of ground."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cmlptr_geo.model.filters import neighbour, pad, smooth, strips
from cmlptr_geo.solver.operators import mix

# The leading components carry the edges, so their directions are worth knowing too.
_ORIENTED = 3
_LEADING = 4
_MOST_NOISE = 3.5


@dataclass(frozen=True)
class Denoiser:
    """Works on principal components of the fine bands, scaled to a noise of 1."""

    whiten: np.ndarray  # (M, M)
    classifier: np.ndarray  # (K, traits + 1): log membership of each kind
    filters: np.ndarray  # (K * M, features + 1): each kind's estimate of the noise

    def __call__(self, fine: np.ndarray) -> np.ndarray:
        components = mix(self.whiten, fine)
        padded, kinds = pad(components), traits(components)
        restore = np.linalg.inv(self.whiten).astype(np.float32)
        result = np.empty_like(fine)
        for rows in strips(fine.shape, 4096):
            share = memberships(self.classifier, kinds[:, rows])
            guesses = self.filters @ surroundings(padded[:, rows.start : rows.stop + 2])
            noise = np.einsum("kmp,kp->mp", guesses.reshape(len(share), len(fine), -1), share)
            # What lies further out than noise can is something rare, and stays.
            np.clip(noise, -_MOST_NOISE, _MOST_NOISE, out=noise)
            np.subtract(
                fine[:, rows], (restore @ noise).reshape(fine[:, rows].shape), result[:, rows]
            )
        return result


def surroundings(padded: np.ndarray) -> np.ndarray:
    """Each pixel's values, orthonormal sums of its neighbours' and a 1, as (features, pixels)."""
    count, edges = len(padded), min(len(padded), _ORIENTED)
    up, down, left, right = (neighbour(padded, *at) for at in ((-1, 0), (1, 0), (0, -1), (0, 1)))
    features = np.empty((3 * count + 3 * edges + 1, *up.shape[1:]), np.float32)
    centre, sides, corners = features[: 3 * count].reshape(3, *up.shape)
    slope_y, slope_x, saddle = features[3 * count : -1].reshape(3, *up[:edges].shape)
    vertical, horizontal = padded[:, :-2] + padded[:, 2:], left + right
    centre[:], features[-1] = neighbour(padded, 0, 0), 1
    np.add(vertical[..., 1:-1], horizontal, sides)
    np.add(vertical[..., :-2], vertical[..., 2:], corners)
    np.subtract(down[:edges], up[:edges], slope_y)
    np.subtract(right[:edges], left[:edges], slope_x)
    np.subtract(vertical[:edges, :, 1:-1], horizontal[:edges], saddle)
    for block in (sides, corners, saddle):
        block *= np.float32(0.5)
    for block in (slope_y, slope_x):
        block *= np.float32(0.5**0.5)
    return features.reshape(len(features), -1)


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

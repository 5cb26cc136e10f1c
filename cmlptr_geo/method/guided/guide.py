"""The guide: the coefficient maps as the fine image predicts them, learnt through the blur."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cmlptr_geo.method.guided.features import CONTEXT_FILTERS, Features
from cmlptr_geo.method.numerics.filters import local_mean
from cmlptr_geo.method.numerics.statistics import principal_axes, ridge
from cmlptr_geo.method.numerics.tuning import Tuning

# White noise has this much more variance in the finest scale than in the next.
_WHITE = 8.0
# The weights of the three finest scales, for a red residual and for a white one.
_SCALES = np.array([[1, 0.1, 0], [1, 2, 4]])
# Real differences between bands are rare, and chance ones do harm: see `ridge`.
_CONTEXT_PENALTY = 0.15
_MOST_CONTEXT = 0.25  # as a share of the bands' own detail


@dataclass(frozen=True)
class Guide:
    features: Features
    weights: np.ndarray  # (R, features)
    bias: np.ndarray  # (R,)

    def __call__(self, fine: np.ndarray) -> np.ndarray:
        width = fine.shape[2]
        maps = np.empty((len(self.weights), fine[0].size), np.float32)
        for rows, values in self.features.by_strip(fine):
            into = maps[:, rows.start * width : rows.stop * width]
            np.matmul(self.weights, values, out=into)
            into += self.bias[:, None]
        return maps.reshape(-1, *fine.shape[1:])


def fit_weights(
    features: Features,
    inputs: np.ndarray,
    targets: np.ndarray,
    usable: np.ndarray,
    weight: np.ndarray,
    noise: np.ndarray,
    tuning: Tuning,
) -> np.ndarray:
    """(2, R, features): the weights of a linear guide, and what context and kernels add to them.

    This is generalised least squares of the cube's components on the degraded features: each scale
    counts by the inverse of the residual's power there. Change and haze are strongest at broad
    scales, while noise and errors of resampling are as strong at any. `weight` is that of each
    usable pixel. `noise` is its share of each band's fine detail, which the blur hides.
    """
    maps = np.concatenate([inputs, targets])
    grams: list[np.ndarray] = []
    finer = maps[:, usable]
    for level in (1, 2, 3):
        broader = local_mean(maps, usable, level)[:, usable]
        detail = ((finer - broader) * np.sqrt(weight)).astype(float)
        grams, finer = [*grams, detail @ detail.T], broader
    bands, aims = features.groups[0], slice(len(inputs), None)
    left = [
        gram[aims, aims].diagonal()
        - ((gram[aims, bands] @ np.linalg.pinv(gram[bands, bands], 1e-10)) * gram[aims, bands]).sum(
            1
        )
        for gram in grams[:2]
    ]
    kinds = (_WHITE * left[1] < 2 * left[0]).astype(int)
    weights = np.empty((2, len(targets), len(inputs)), np.float32)
    for kind in np.unique(kinds):
        own = np.r_[: len(inputs), len(inputs) + np.flatnonzero(kinds == kind)]
        gram = np.tensordot(_SCALES[kind], grams, 1)
        gram[bands, bands] += np.diag(noise * gram[bands, bands].diagonal())
        weights[:, kinds == kind] = _regress(features, gram[np.ix_(own, own)], len(weight), tuning)
    return weights


def _regress(features: Features, gram: np.ndarray, count: int, tuning: Tuning) -> np.ndarray:
    """Ridge regression with a strength for each group of features, by backfitting.

    Only inner products are needed, so a row below is a combination of features and targets.
    """
    bands, context, kernels = features.groups
    identity = np.eye(len(gram))
    linear, left = identity[bands], identity[kernels.stop :]
    plain = gram[:, bands] @ np.linalg.pinv(gram[bands, bands], 1e-9, hermitian=True)
    spare = 0.9 * count - len(linear)

    def regress(rows: np.ndarray, aims: np.ndarray, **prior: float) -> np.ndarray:
        sum_of_squares = ((aims @ gram) * aims).sum(1)
        return ridge(rows @ gram @ rows.T, rows @ gram @ aims.T, sum_of_squares, spare, **prior).T

    def beyond_linear(rows: np.ndarray, aims: np.ndarray, **prior: float) -> np.ndarray:
        if not len(rows):
            return np.zeros_like(aims)
        return regress(rows - rows @ plain @ linear, aims - aims @ plain @ linear, **prior) @ rows

    extra = np.zeros_like(left)
    if spare >= 10:
        radial = _kernel_prior(features.anchors) @ identity[kernels]
        # Slopes are likelier than curvatures.
        local = np.repeat([1, 1, 0.35, 0.35], len(features.context))[:, None] * identity[context]
        by_context = np.zeros_like(left)
        for _ in range(2):
            by_kernels = beyond_linear(radial, left - by_context, most_signal=tuning.kernel_signal)
            by_context = beyond_linear(local, left - by_kernels, penalty=_CONTEXT_PENALTY)
        if len(local):
            own = slice(features.context.shape[1])
            by_context[:, context] = _between_bands(
                features, by_context[:, context], (left @ plain)[:, own], gram[own, own]
            )
        # The blur hides some of the kernels' errors from the fit.
        extra = by_context + tuning.kernel_trust * by_kernels
    variances, axes = principal_axes(gram[bands, bands])
    rows = (axes * variances**-0.25).T @ linear
    # A handful of pixels fit any weights exactly, which proves nothing.
    most_signal = 2 ** min(spare / 2, 60)
    plain, full = (
        regress(rows, aims, most_signal=most_signal) @ rows for aims in (left, left - extra)
    )
    return np.array([plain, full + extra - plain])[..., : kernels.stop]


def _between_bands(
    features: Features, weights: np.ndarray, plain: np.ndarray, moment: np.ndarray
) -> np.ndarray:
    """The context's `weights`, kept to small differences between bands.

    They are learnt from broad patterns, and would overshoot on fine detail. Sharpening all bands
    alike would only hide an error in the PSF. `plain` are the weights of the bands alone, and
    `moment` is the bands' second moment.
    """
    metric = features.context @ moment @ features.context.T
    alike = plain @ np.linalg.pinv(features.context)
    size = ((alike @ metric) * alike).sum() + 1e-30
    blocks = []
    for index, block in enumerate(np.split(weights, CONTEXT_FILTERS, axis=1)):
        if index >= 2:
            block = block - ((block @ metric) * alike).sum() / size * alike
        share = np.sqrt(max(((block @ metric) * block).sum() / size, 1e-30))
        blocks.append(block * min(_MOST_CONTEXT / share, 1))
    return np.hstack(blocks)


def _kernel_prior(anchors: np.ndarray) -> np.ndarray:
    """Combinations of the kernels whose weights are independent under a Gaussian process."""
    if not len(anchors):
        return np.empty((0, 0))
    anchors = anchors.astype(float)
    variances, axes = principal_axes(1 / (1 + np.square(anchors[:, None] - anchors).sum(-1)), 1e-6)
    return axes.T / np.sqrt(variances)[:, None]

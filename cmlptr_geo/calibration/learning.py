"""Learns the guide through the blur: blurred features of the fine image against the cube."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cmlptr_geo.calibration.statistics import (
    cluster_centres,
    principal_axes,
    ridge,
    second_moment,
    whitening,
)
from cmlptr_geo.model.guide import Features
from cmlptr_geo.model.link import Link

# In units of the spread of the scene's colours.
_KERNEL_WIDTH = 2.3
# Real differences between bands are rare, and chance ones do harm: see `ridge`.
_CONTEXT_CAUTION = 0.15
_MOST_CONTEXT = np.array([0.4, 0.4, 0.3, 0.3])


@dataclass(frozen=True)
class Recipe:
    """The parts of the guided method. All are on; an ablation turns them off one by one."""

    denoise: bool = True
    kernels: int = 112
    context: int = 6
    shrink: bool = True
    prior_steps: int = 1


def choose_features(pixels: np.ndarray, dark: np.ndarray, recipe: Recipe) -> Features:
    """From (M, n) standardised fine pixels, and the values that stand for no light."""
    bands = len(pixels)
    pixels = pixels.astype(float)
    mean = pixels.mean(1)
    # Some light is added to every pixel, as the colour of a black one is only noise.
    usual = (mean - dark) * 1.2
    lit = np.column_stack([np.eye(bands), usual - mean]) / usual[:, None]
    brightness = lit.mean(0)
    lifted = np.vstack([pixels, np.ones(pixels.shape[1])])
    light = np.maximum(brightness @ lifted, 0.15)
    hues = lit @ lifted / light
    centred = lit - np.outer(hues.mean(1), brightness)
    centred /= np.sqrt(hues.std(1) + 1e-9)[:, None]
    colour = whitening(centred @ lifted / light, 0.65, 1e-6)[: bands - 1] @ centred
    width = _KERNEL_WIDTH
    colour /= width * np.sqrt(np.square(colour @ lifted / light).sum(0).mean()) + 1e-9
    shade = (0.35 if bands > 1 else 1) / width / (np.log(light).std() + 1e-6)
    context = whitening(pixels - mean[:, None], 0.3, 1e-6)[: recipe.context]
    brightness, colour, context = (
        part.astype(np.float32) for part in (brightness, colour, context)
    )
    bare = Features(context, brightness, colour, float(shade), np.empty((0, bands), np.float32))
    if not recipe.kernels:
        return bare
    anchors = cluster_centres(bare.appearance(pixels[:, None])[:, 0], recipe.kernels, 3)
    return Features(context, brightness, colour, float(shade), anchors.astype(np.float32))


def blurred_features(features: Features, fine: np.ndarray, link: Link) -> np.ndarray:
    maps = np.empty((features.groups[2].stop, *fine.shape[1:]), np.float32)
    for rows, values in features.by_strip(fine):
        maps[:, rows] = values.reshape(len(maps), -1, fine.shape[2])
    return link.degrade(maps)


def fit_weights(
    features: Features, inputs: np.ndarray, targets: np.ndarray, synthesis: np.ndarray
) -> np.ndarray:
    """(R, features) weights, from the high-pass (features, n) inputs and (R, n) targets.

    The second fit gives less weight to pixels that the first could not explain.
    """
    count = inputs.shape[1]
    both = np.vstack([inputs, targets]).astype(float)
    weights = _fit(features, both @ both.T, count)
    left = targets - weights.astype(np.float32) @ inputs
    strength = ((synthesis @ second_moment(left)) * synthesis).sum(1)
    metric = (synthesis.T / (strength + 1e-30)) @ synthesis
    surprise = ((metric @ left) * left).sum(0)
    both /= np.sqrt(surprise + 0.6 * np.median(surprise) + 1e-30)
    return _fit(features, both @ both.T, count)


def _fit(features: Features, gram: np.ndarray, count: int) -> np.ndarray:
    """Each group of features in turn explains what the ones before it left."""
    bands, context, kernels = features.groups
    size, total = kernels.stop, len(gram)
    # Rows are combinations of the features and targets; `left` is what remains to be explained.
    left, identity = np.eye(total)[size:], np.eye(total)
    linear = identity[bands]
    inverse = np.linalg.pinv(gram[bands, bands], 1e-9, hermitian=True)

    def beyond_linear(rows: np.ndarray) -> np.ndarray:
        return rows - rows @ gram[:, bands] @ inverse @ linear

    def regress(rows: np.ndarray, aims: np.ndarray, free: float, caution: float = 0) -> np.ndarray:
        energy = ((aims @ gram) * aims).sum(1)
        return ridge(rows @ gram @ rows.T, rows @ gram @ aims.T, energy, free, caution).T

    def explain(rows: np.ndarray, aims: np.ndarray, caution: float = 0) -> np.ndarray:
        if not len(rows):
            return np.zeros_like(aims)
        return regress(beyond_linear(rows), beyond_linear(aims), spare, caution) @ rows

    spare = 0.9 * count - len(linear)
    if spare >= 10:
        # Slopes are likelier than curvatures.
        likely = np.repeat([1, 1, 0.5, 0.5], len(features.context))[:, None]
        radial, local = (
            _kernel_prior(features.anchors) @ identity[kernels],
            likely * identity[context],
        )
        by_context = np.zeros_like(left)
        for _ in range(2):
            by_kernels = explain(radial, left - by_context)
            by_context = explain(local, left - by_kernels, _CONTEXT_CAUTION)
        if len(local):
            plain = left @ gram[:, bands] @ inverse
            allowed = _within_reason(features, by_context[:, context], plain, gram[bands, bands])
            by_context[:, context] *= allowed
        # The blur hides some of the kernels' errors from the fit, the more so in a small sample.
        left = left - by_context - (0.75 + 0.15 * count / (count + 1000)) * by_kernels
    variances, axes = principal_axes(gram[bands, bands])
    rows = (axes * variances**-0.25).T @ linear
    left = left - regress(rows, left, 0.9 * count) @ rows
    return -left[:, :size]


def _within_reason(
    features: Features, weights: np.ndarray, plain: np.ndarray, moment: np.ndarray
) -> np.ndarray:
    """Factors that keep the context's `weights` to a small shift and a mild change of sharpness.

    They are learnt from broad patterns, and larger ones would overshoot on fine detail. `plain`
    are the weights of the bands alone, and `moment` is the bands' second moment.
    """

    def strength(rows: np.ndarray) -> float:
        return float(np.sqrt(max(((rows @ moment) * rows).sum(), 1e-30)))

    blocks = np.split(weights, len(_MOST_CONTEXT), axis=1)
    shares = np.array([strength(block @ features.context) for block in blocks]) / strength(plain)
    return np.repeat(np.minimum(_MOST_CONTEXT / shares, 1), len(features.context))


def _kernel_prior(anchors: np.ndarray) -> np.ndarray:
    """Combinations of the kernels whose weights are independent under a Gaussian process."""
    if not len(anchors):
        return np.empty((0, 0))
    anchors = anchors.astype(float)
    variances, axes = principal_axes(1 / (1 + np.square(anchors[:, None] - anchors).sum(-1)), 1e-6)
    return axes.T / np.sqrt(variances)[:, None]

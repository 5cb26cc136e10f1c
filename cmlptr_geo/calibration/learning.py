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
# Calm water, or ground that repeats, would pass for proof that the kernels explain everything.
_MOST_KERNEL_SIGNAL = 7.0
# Real differences between bands are rare, and chance ones do harm: see `ridge`.
_CONTEXT_CAUTION = 0.15
_MOST_CONTEXT = 0.4, 0.4, 0.3, 0.3  # slopes, then curvatures, as shares of the bands' own weights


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
    usual = (mean - dark) * 1.4
    lit = np.column_stack([np.eye(bands), usual - mean]) / usual[:, None]
    brightness = lit.mean(0)
    lifted = np.vstack([pixels, np.ones(pixels.shape[1])])
    light = np.maximum(brightness @ lifted, 0.15)
    hues = lit @ lifted / light
    centred = lit - np.outer(hues.mean(1), brightness)
    centred /= np.sqrt(hues.std(1) + 1e-4)[:, None]
    colour = whitening(centred @ lifted / light, 0.65, 1e-6)[: bands - 1] @ centred
    width = _KERNEL_WIDTH
    colour /= width * np.sqrt(np.square(colour @ lifted / light).sum(0).mean()) + 1e-3
    shade = (0.35 if bands > 1 else 1) / width / (np.log(light).std() + 1e-3)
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


def surprise(bands: np.ndarray, targets: np.ndarray, synthesis: np.ndarray) -> np.ndarray:
    """How much of each pixel a plain linear fit leaves, every band of the cube counting alike.

    Takes the high-pass (M, n) fine bands and (R, n) targets.
    """
    bands = bands.astype(float)
    left = targets - np.linalg.lstsq(bands @ bands.T, bands @ targets.T, 1e-10)[0].T @ bands
    strength = ((synthesis @ second_moment(left)) * synthesis).sum(1)
    return (((synthesis.T / (strength + 1e-30)) @ synthesis @ left) * left).sum(0)


def fit_weights(
    features: Features, inputs: np.ndarray, targets: np.ndarray, variance: np.ndarray, realign: bool
) -> np.ndarray:
    """(R, features) weights, from high-pass (features, n) inputs and (R, n) targets.

    `variance` is each pixel's expected squared error, up to a factor. With `realign`, the context
    has to move all detail by a part of a pixel.
    """
    # Only inner products are needed, so a row below is a combination of features and targets.
    both = np.vstack([inputs, targets]) / np.sqrt(variance, dtype=float)
    gram, count = both @ both.T, len(variance)
    bands, context, kernels = features.groups
    identity = np.eye(len(gram))
    linear, left = identity[bands], identity[kernels.stop :]
    plain = gram[:, bands] @ np.linalg.pinv(gram[bands, bands], 1e-9, hermitian=True)
    spare = 0.9 * count - len(linear)

    def regress(rows: np.ndarray, aims: np.ndarray, **prior: float) -> np.ndarray:
        energy = ((aims @ gram) * aims).sum(1)
        return ridge(rows @ gram @ rows.T, rows @ gram @ aims.T, energy, spare, **prior).T

    def beyond_linear(rows: np.ndarray, aims: np.ndarray, **prior: float) -> np.ndarray:
        if not len(rows):
            return np.zeros_like(aims)
        return regress(rows - rows @ plain @ linear, aims - aims @ plain @ linear, **prior) @ rows

    if spare >= 10:
        radial = _kernel_prior(features.anchors) @ identity[kernels]
        # Slopes are likelier than curvatures.
        local = np.repeat([1, 1, 0.5, 0.5], len(features.context))[:, None] * identity[context]
        by_context = np.zeros_like(left)
        for _ in range(2):
            by_kernels = beyond_linear(radial, left - by_context, most_signal=_MOST_KERNEL_SIGNAL)
            by_context = beyond_linear(local, left - by_kernels, caution=_CONTEXT_CAUTION)
        if len(local):
            by_context[:, context] = _within_reason(
                features, by_context[:, context], left @ plain, gram[bands, bands], realign
            )
        # The blur hides some of the kernels' errors from the fit, the more so in a small sample.
        left = left - by_context - (0.75 + 0.15 * count / (count + 1000)) * by_kernels
    variances, axes = principal_axes(gram[bands, bands])
    rows = (axes * variances**-0.25).T @ linear
    # A handful of pixels fit any weights exactly, which proves nothing.
    most_signal = 2 ** min(spare / 2, 60)
    return (regress(rows, left, most_signal=most_signal) @ rows - left)[:, : kernels.stop]


def _within_reason(
    features: Features, weights: np.ndarray, plain: np.ndarray, moment: np.ndarray, realign: bool
) -> np.ndarray:
    """The context's `weights`, kept to a small shift and to differences in sharpness between bands.

    They are learnt from broad patterns, and would overshoot on fine detail. Sharpening all bands
    alike would only hide an error in the blur. `plain` are the weights of the bands alone, and
    `moment` is the bands' second moment.
    """
    metric = features.context @ moment @ features.context.T
    alike = plain @ np.linalg.pinv(features.context)
    size = ((alike @ metric) * alike).sum() + 1e-30
    blocks = []
    for index, block in enumerate(np.split(weights, len(_MOST_CONTEXT), axis=1)):
        if index >= 2 and not realign:
            block = block - ((block @ metric) * alike).sum() / size * alike
        share = np.sqrt(max(((block @ metric) * block).sum() / size, 1e-30))
        blocks.append(block * min(_MOST_CONTEXT[index] / share, 1))
    return np.hstack(blocks)


def _kernel_prior(anchors: np.ndarray) -> np.ndarray:
    """Combinations of the kernels whose weights are independent under a Gaussian process."""
    if not len(anchors):
        return np.empty((0, 0))
    anchors = anchors.astype(float)
    variances, axes = principal_axes(1 / (1 + np.square(anchors[:, None] - anchors).sum(-1)), 1e-6)
    return axes.T / np.sqrt(variances)[:, None]

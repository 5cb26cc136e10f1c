"""Learns a scene's subspace, guide and Wiener filter together, on the coarse grid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cmlptr_geo.method.guided.features import Features
from cmlptr_geo.method.guided.guide import Guide, fit_weights
from cmlptr_geo.method.guided.observed import Observed, sampled
from cmlptr_geo.method.guided.wiener import Wiener
from cmlptr_geo.method.numerics.filters import high_pass, local_mean, stack_windows, sum_of_squares
from cmlptr_geo.method.numerics.statistics import least_squares, robust_weights
from cmlptr_geo.method.numerics.tuning import Tuning, shrinkage
from cmlptr_geo.method.solver.operators import mode_product
from cmlptr_geo.method.spectral.noise import CubeNoise, fine_noise
from cmlptr_geo.method.spectral.subspace import Subspace


@dataclass(frozen=True)
class Radiometry:
    """What calibration tells the method, in standardised units."""

    response: np.ndarray  # (M, B): of the reference date's bands that lie in the cube's range
    cube_zero: np.ndarray  # (B,): the values that stand for no light
    fine_zero: np.ndarray  # for all bands of the reference date
    cube_noise: CubeNoise
    fine_noise: np.ndarray  # likewise
    relevance: np.ndarray  # for the bands of all dates: how much theirs says of the cube, up to 1


@dataclass(frozen=True)
class GuideFit:
    """Components are ordered by the size of their real residual. Maps are (..., window, h, w)."""

    subspace: Subspace
    guide: Guide
    wiener: Wiener
    unexplained: float  # the share of the measured components' detail, by the linear guide
    usable: np.ndarray
    spectra: np.ndarray  # (B, n)
    bands: np.ndarray  # (M, n): the detail of the degraded fine bands
    predicted: np.ndarray
    residual: np.ndarray


def learn(
    seen: Sequence[Observed],
    denoised: Sequence[np.ndarray],
    radiometry: Radiometry,
    rank: int | None,
    tuning: Tuning,
) -> GuideFit:
    own, noise = len(radiometry.fine_noise), radiometry.cube_noise
    pixels = sampled(seen, denoised)[:own]
    mean = pixels.mean(1)
    dark = np.minimum(np.quantile(pixels, 0.02, axis=1), mean - 0.5)
    features = Features.fit(
        pixels, radiometry.fine_zero.clip(mean - 30, dark), len(denoised[0]), tuning
    )
    inputs = stack_windows(
        [
            part.degradation.degrade(features(fine))
            for part, fine in zip(seen, denoised, strict=True)
        ]
    )
    # Learnt on denoised bands, the weights would grow to undo the denoising.
    raw = inputs.copy()
    raw[: features.bands] = stack_windows([part.degradation.degrade(part.fine) for part in seen])
    cube = stack_windows([part.cube for part in seen])
    if not (usable := stack_windows([part.clean for part in seen])).any():
        usable = stack_windows([part.cube_valid for part in seen])

    spectra, bands = cube[:, usable], high_pass(inputs[: features.bands], usable)[:, usable]
    missed, weight = _linear_misfit(bands, high_pass(cube, usable)[:, usable], usable, noise.sigma)
    subspace = Subspace.fit(spectra, missed, radiometry.response, noise.sigma, rank)
    targets, measured = mode_product(subspace.analysis, cube), subspace.measured
    linear, beyond = fit_weights(
        features, raw, targets, usable, weight, _noise_shares(seen, own), tuning
    )

    # What is not linear in the bands seldom carries over to the fine scale if the images differ.
    plain, account = mode_product(linear, inputs), (usable, seen[0].degradation, noise)
    few = subspace.reordered(np.flatnonzero(measured))
    real = Wiener.fit(targets[measured], (targets - plain)[measured], *account, few).real.sum()
    share = float(
        real / (real + sum_of_squares(high_pass(plain[measured], usable))[usable].mean() + 1e-20)
    )
    weights = linear + np.float32(max(1 - shrinkage(share), 0)) * beyond
    predicted = mode_product(weights, inputs)
    bias = (targets - predicted)[:, usable].mean(1)
    residual = targets - predicted - bias[:, None, None, None]
    wiener = Wiener.fit(targets, residual, *account, subspace)
    if not tuning.wiener:
        wiener = replace(wiener, gains=np.ones_like(wiener.gains))
    order = np.argsort(-wiener.real, kind="stable")
    return GuideFit(
        subspace.reordered(order),
        Guide(features, weights[order], bias[order]),
        wiener.reordered(order),
        share,
        usable,
        spectra,
        bands,
        predicted[order],
        residual[order],
    )


def _noise_shares(seen: Sequence[Observed], own: int) -> np.ndarray:
    """The noise's share of the fine detail in the bands of further dates, which keep theirs."""
    shares = np.zeros(len(seen[0].fine))
    if own < len(shares):
        noise = fine_noise([(part.fine[own:], part.plain) for part in seen])
        detail = sampled(seen, [part.degradation.detail(part.fine[own:]) for part in seen])
        shares[own:] = np.minimum(noise**2 / (np.square(detail).mean(1) + 1e-20), 1)
    return shares


def _linear_misfit(
    bands: np.ndarray, cube: np.ndarray, usable: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What a robust linear fit leaves of the cube's (B, n) detail, and each pixel's weight."""

    def nearby(values: np.ndarray) -> np.ndarray:
        image = np.zeros(usable.shape, np.float32)
        image[usable] = values
        return local_mean(image, usable)[usable]

    weight, contrast = np.ones(cube.shape[1], np.float32), np.sqrt(nearby(sum_of_squares(bands)))
    for _ in range(2):
        root = np.sqrt(weight)
        left = cube - least_squares(bands * root, cube * root).astype(np.float32) @ bands
        squares = np.square(left)
        # Every band counts alike, but for those that hold little except noise.
        scale = (1 / (squares.mean(1) + noise**2 + 1e-20)).astype(np.float32)
        weight = robust_weights(nearby(scale @ squares), contrast).astype(np.float32)
        weight /= weight.mean()
    return left * np.sqrt(weight), weight

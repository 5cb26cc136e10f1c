"""Fits the guided method to the sample: denoiser, spectral basis, guide and shrinkage."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cmlptr_geo.calibration.denoising import fit_denoiser
from cmlptr_geo.calibration.learning import (
    Recipe,
    blurred_features,
    choose_features,
    fit_weights,
    surprise,
)
from cmlptr_geo.calibration.pixels import mosaic
from cmlptr_geo.calibration.sensors import Survey
from cmlptr_geo.calibration.slip import fit_slip
from cmlptr_geo.calibration.statistics import (
    principal_axes,
    second_moment,
    thinned,
    whitening,
)
from cmlptr_geo.model.filters import fill_holes, high_pass
from cmlptr_geo.model.guide import Features, Guide
from cmlptr_geo.model.residual import scales, slipped, white_noise_shares
from cmlptr_geo.model.scene import GuidedMethod, Sensors
from cmlptr_geo.solver.operators import mix

_PIXELS = 20_000
# Further components still reach the output, but only with the cube's own sharpness.
_MOST_RANK = 36


def fit_guided(survey: Survey, rank: int | None, recipe: Recipe) -> GuidedMethod:
    sensors, seen = survey.sensors, survey.seen
    plain = [part.unchanged for part in seen]
    fines = [part.images.fine for part in seen]
    denoiser = None
    if recipe.denoise:
        denoiser = fit_denoiser(list(zip(fines, plain, strict=True)), sensors.fine_noise)
    if denoiser:
        fines = [denoiser(fine) for fine in fines]

    def sampled(images: Sequence[np.ndarray]) -> np.ndarray:
        share = _PIXELS // len(images)
        places = (thinned(np.flatnonzero(mask), share) for mask in plain)
        return np.hstack(
            [image.reshape(len(image), -1)[:, at] for image, at in zip(images, places, strict=True)]
        )

    pixels = sampled(fines)
    features = choose_features(pixels, _darkness(sensors, pixels), recipe)
    inputs = mosaic(
        [blurred_features(features, f, part.link) for f, part in zip(fines, seen, strict=True)]
    )
    cube = mosaic([part.cube for part in seen])
    usable = mosaic([part.images.pristine for part in seen])
    if not usable.any():
        usable = mosaic([part.cube_valid for part in seen])

    analysis, synthesis, noise = _basis(
        cube[:, usable], inputs[features.groups[0], usable], sensors.cube_noise, rank
    )
    targets = mix(analysis, cube)
    weights, slip, targets = _learn(survey, features, inputs, targets, synthesis, usable)
    residual = targets - mix(weights, inputs)
    bias = residual[:, usable].mean(1)
    residual = fill_holes(residual - bias[:, None, None, None], usable)

    detail = sampled([part.link.detail(fine) for fine, part in zip(fines, seen, strict=True)])
    guide = Guide(features, weights, bias, whitening(detail, floor=1e-6))
    gains = _gains(residual, usable, noise)
    size = np.sqrt(np.square(residual[:, usable]).mean(1) + 1e-8)
    return GuidedMethod(
        analysis, synthesis, noise, denoiser, guide, gains, size, slip, recipe.prior_steps
    )


def _learn(
    survey: Survey,
    features: Features,
    inputs: np.ndarray,
    targets: np.ndarray,
    synthesis: np.ndarray,
    usable: np.ndarray,
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """The guide's weights, the slip, and the targets without what slipped into them."""
    misfit = mosaic([part.images.misfit for part in survey.seen])
    known, wanted, wrong = (high_pass(m, usable, 0.2)[:, usable] for m in (inputs, targets, misfit))
    slip = None
    if survey.placement.slips:
        slip = fit_slip(features, wrong, known, wanted, ~survey.declared.beyond)
    if slip is not None:
        wanted, targets = wanted - slip @ wrong, targets - mix(slip, slipped(misfit, usable))
    # A pixel counts for less where a linear fit does badly, on it and around it.
    variance = np.zeros(usable.shape, np.float32)
    variance[usable] = surprise(known[features.groups[0]], wanted, synthesis)
    variance = (variance - 0.7 * high_pass(variance, usable))[usable]
    variance += 0.5 * np.median(variance) + 1e-20
    weights = fit_weights(features, known, wanted, variance, survey.placement.realign)
    return weights.astype(np.float32), slip, targets


def _darkness(sensors: Sensors, pixels: np.ndarray) -> np.ndarray:
    """The standardised fine values of a pixel where the cube is zero, kept below the real ones."""
    cube, agreement = sensors.cube, sensors.agreement
    zero = agreement.offset - agreement.response @ (cube.mean / cube.spread)
    mean = pixels.mean(1)
    return np.clip(zero, mean - 30, np.minimum(np.quantile(pixels, 0.02, axis=1), mean - 0.5))


def _basis(
    cube: np.ndarray, fine: np.ndarray, noise: np.ndarray, rank: int | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The analysis and synthesis matrices, and each component's noise, from (band, n) pixels.

    The subspace holds all that stands above the noise. Within it, the components are ordered by
    how much of them the fine bands leave unexplained, which is where the work lies.
    """
    bands, count = cube.shape
    moment = second_moment(np.vstack([cube, fine, np.ones(count)]))
    total, cross = moment[:bands, :bands], moment[:bands, bands:]
    inverse = np.linalg.pinv(moment[bands:, bands:], 1e-10, hermitian=True)
    unexplained = total - cross @ inverse @ cross.T
    # A band counts in units of its noise or, where it has next to none, of its likely error.
    likely = np.maximum(unexplained.diagonal(), 1e-8 * total.diagonal() + 1e-10)
    scale = np.sqrt(noise**2 + 0.03 * likely)
    total, unexplained = (matrix / np.outer(scale, scale) for matrix in (total, unexplained))
    variances, axes = principal_axes(total, 0)
    if rank is None:
        # Marchenko and Pastur's bound on the largest variance that pure noise would show.
        edge = np.mean((noise / scale) ** 2) * (1 + np.sqrt(bands / count)) ** 2
        rank = int(np.clip((variances > 1.1 * edge).sum(), min(bands, 3), _MOST_RANK))
    axes = axes[:, :rank]
    axes = axes @ principal_axes(axes.T @ unexplained @ axes, 0)[1]
    return axes.T / scale, axes * scale[:, None], np.sqrt(np.square(axes.T) @ (noise / scale) ** 2)


def _gains(residual: np.ndarray, usable: np.ndarray, noise: np.ndarray) -> np.ndarray:
    energies = np.array([np.square(part[:, usable]).mean(1) for part in scales(residual)])
    floors = np.outer(white_noise_shares(), noise**2) + 1e-12
    # The basis was chosen on this sample, which favours directions where the noise ran high.
    signal = np.maximum(energies / floors - 1.25, 0)
    return (signal / (signal + 1)).astype(np.float32)

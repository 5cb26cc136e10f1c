"""Relates the two images' values: responses, noise, and how closely they usually agree."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cmlptr_geo.calibration import noise
from cmlptr_geo.calibration.outliers import Screen
from cmlptr_geo.calibration.pixels import Pixels
from cmlptr_geo.calibration.response import Declared, best_linear, fit_response
from cmlptr_geo.calibration.statistics import second_moment
from cmlptr_geo.model.agreement import Agreement
from cmlptr_geo.model.filters import high_pass
from cmlptr_geo.solver.operators import mix

# Of a band's spread. A misfit below this is no sign of change, however clean the data.
_LEAST_TOLERANCE = 0.007
_ENOUGH_FOR_GAINS = 30


@dataclass(frozen=True)
class Radiometry:
    agreement: Agreement
    cube_noise: np.ndarray
    misfit: np.ndarray  # (M,): the variance of each fine band that the cube cannot explain


def fit_radiometry(
    pixels: Pixels, applied: Pixels, declared: Declared, spread: np.ndarray
) -> Radiometry:
    """From `pixels` under the best optics, and those under the ones `applied` in the fusion.

    `spread` turns the standardised cube back into its own units.
    """
    screen = Screen(pixels.cube, pixels.fine, pixels.usable)
    inliers = screen.rough_inliers(pixels.fine, declared.shape)
    count, bands = int(inliers.sum()), len(spread)
    moment = second_moment(pixels.details(inliers))
    order = np.argsort(declared.wavelength, kind="stable")
    weights, left = best_linear(moment, count, declared.support)
    left /= noise.DETAIL_GAIN

    sigma = noise.cube_noise(moment, count, order, len(pixels.fine))
    if not declared.beyond.all():
        # What looks like noise in the cube may be real, if the fine image records it too.
        apparent = noise.cube_noise(moment[:bands, :bands], count, order)
        confirmed = left / (np.square(weights) @ apparent**2 + 1e-30)
        sigma *= np.sqrt(min(1, 1.5 * np.median(confirmed[~declared.beyond])))

    response = fit_response(moment, count, declared, spread, noise.DETAIL_GAIN * sigma**2)
    if count >= _ENOUGH_FOR_GAINS:
        gains = _unbiased_gains(pixels.fine, mix(response, pixels.cube), inliers)
        response *= np.where(declared.beyond, 1, gains)[:, None]
    offset = np.median((pixels.fine - mix(response, pixels.cube))[:, inliers], axis=1)
    misfit = applied.fine - mix(response, applied.cube)
    if applied is not pixels:
        screen = Screen(applied.cube, applied.fine, applied.usable)
    tolerance = screen.usual(misfit - offset[:, None, None, None]) + _LEAST_TOLERANCE
    # Detail within a coarse pixel is about twice as strong as that between neighbouring ones.
    texture = 4 * moment[bands:, bands:] + np.diag(2 * tolerance**2)
    contrast = np.linalg.inv(np.linalg.cholesky(texture))
    return Radiometry(Agreement(response, offset, tolerance, contrast), sigma, left)


def _unbiased_gains(fine: np.ndarray, expected: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Factors that give each expected band the contrast of the real one, at medium scales.

    Errors in the cube's geometry shrink a regression's gains, but leave the contrast as it is.
    """
    real, predicted = (
        np.square(high_pass(maps - high_pass(maps, among), among, 1.0)).sum((1, 2, 3))
        for maps in (fine, expected)
    )
    return np.clip(np.sqrt((real + 1e-30) / (predicted + 1e-30)), 0.8, 1.6)

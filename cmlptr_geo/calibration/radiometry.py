"""Relates the two images' values: responses, noise, and how closely they usually agree."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cmlptr_geo.calibration import noise
from cmlptr_geo.calibration.pixels import Pixels
from cmlptr_geo.calibration.response import Declared, best_linear, fit_response
from cmlptr_geo.calibration.statistics import second_moment
from cmlptr_geo.model.agreement import Agreement
from cmlptr_geo.solver.operators import mix

# Of a band's spread. A misfit below this is no sign of change, however clean the data.
_LEAST_TOLERANCE = 0.01
_OUTLIER = 3.5
_ROUNDS = 3


@dataclass(frozen=True)
class Radiometry:
    agreement: Agreement
    cube_noise: np.ndarray
    misfit: np.ndarray  # (M,): the variance of each fine band that the cube cannot explain


def fit_radiometry(pixels: Pixels, declared: Declared, spread: np.ndarray) -> Radiometry:
    """`spread` turns the standardised cube back into its own units."""
    inliers = _inliers(pixels, declared)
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
    misfit = pixels.fine - mix(response, pixels.cube)
    offset = np.median(misfit[:, inliers], axis=1)
    tolerance = _usual(misfit[:, inliers] - offset[:, None])
    return Radiometry(Agreement(response, offset, tolerance), sigma, left)


def _usual(misfit: np.ndarray) -> np.ndarray:
    # Above the median, since dark water may fill half of the scene with tiny misfits.
    return np.quantile(np.abs(misfit), 0.7, axis=1) + _LEAST_TOLERANCE


def _inliers(pixels: Pixels, declared: Declared) -> np.ndarray:
    """The usable pixels, less those where the fine image strays far from a rough fit."""
    usable = pixels.usable
    if usable.sum() < 30:
        return usable
    quarters = np.array_split(
        np.argsort(declared.wavelength, kind="stable"), min(8, len(pixels.cube))
    )
    broad = [np.isin(np.arange(len(pixels.cube)), part) / len(part) for part in quarters]
    cube = pixels.cube[:, usable]
    rough, own = (mix(np.array(rows), cube[:, None])[:, 0] for rows in (broad, declared.shape))
    fine = pixels.fine[:, usable].astype(float)
    level = np.abs(fine.mean(0))
    keep = level <= max(3.0, np.quantile(level, 0.7))
    designs = [np.vstack([row, rough, np.ones_like(row)]).astype(float) for row in own]
    for _ in range(_ROUNDS):
        misfit = np.array([
            band - np.linalg.lstsq((design * keep) @ design.T, (design * keep) @ band, 1e-10)[0] @ design
            for band, design in zip(fine, designs, strict=True)
        ])  # fmt: skip
        size = np.sqrt(np.square(misfit / _usual(misfit)[:, None]).mean(0))
        keep = size < np.quantile(size, 0.75) if _ < _ROUNDS - 1 else size < _OUTLIER
    inliers = usable.copy()
    inliers[usable] = keep
    return inliers if keep.mean() > 0.5 else usable

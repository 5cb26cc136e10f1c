"""Estimates each fine band's spectral response, gain and offset against the cube."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cmlptr_geo.calibration.statistics import non_negative, ridge
from cmlptr_geo.imagery.bands import Bands

_UNKNOWN_WIDTH = 80.0  # nm
_MARGIN = 15.0  # nm
# How far a response is expected to stray from its declared shape, as a share of its peak.
_STRAY = 0.3


@dataclass(frozen=True)
class Declared:
    """What the fine bands' metadata say, on the cube's bands. Arrays are (M, B) or (M,)."""

    shape: np.ndarray  # rows that sum to 1; flat where nothing is declared
    support: np.ndarray
    beyond: np.ndarray  # the band lies outside the cube's range
    fixed: np.ndarray  # the user gave the curve
    wavelength: np.ndarray  # (B,)

    @classmethod
    def of(cls, fine: Bands, wavelength: np.ndarray, given: bool) -> Declared:
        shape = np.ones((len(fine), len(wavelength)))
        support, beyond = shape > 0, np.zeros(len(fine), bool)
        gaps = np.diff(np.sort(wavelength))
        spacing = float(np.median(gaps)) if len(gaps) else _UNKNOWN_WIDTH
        for band, (centre, fwhm, curve) in enumerate(
            zip(fine.wavelength, fine.fwhm, fine.curves, strict=True)
        ):
            if np.isnan(centre):
                continue
            width, distance = fwhm if fwhm > 0 else _UNKNOWN_WIDTH, np.abs(wavelength - centre)
            beyond[band] = distance.min() > max(width / 2, spacing)
            if beyond[band]:
                continue
            support[band] = distance <= width + max(_MARGIN, spacing)
            shape[band] = 0.5 ** (2 * distance / max(width, spacing / 2)) ** 2
            if curve is not None:
                sampled = np.interp(wavelength, curve.wavelength, curve.response, 0, 0)
                if sampled.sum() > 0:
                    shape[band] = sampled
                    support[band] |= sampled > 1e-3 * sampled.max()
        shape *= support
        fixed = given & ~np.isnan(fine.wavelength) & ~beyond
        return cls(shape / shape.sum(1, keepdims=True), support, beyond, fixed, wavelength)

    @classmethod
    def unrelated(cls, fine: int, cube: int) -> Declared:
        """For bands of one sensor, none of which is a mean of the others."""
        support, beyond = np.ones((fine, cube), bool), np.ones(fine, bool)
        return cls(support / cube, support, beyond, ~beyond, np.arange(cube, dtype=float))


def best_linear(
    moment: np.ndarray, count: int, support: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Free (M, B) weights within each support, and the variance that they leave.

    `moment` is that of `count` pixels of the cube's bands, then the fine ones.
    """
    bands = support.shape[1]
    weights, left = np.zeros(support.shape), np.zeros(len(support))
    for band, inside in enumerate(support):
        index, own = np.flatnonzero(inside), bands + band
        gram, cross = moment[np.ix_(index, index)], moment[index, own]
        row = weights[band, index] = ridge(gram, cross[:, None], moment[own, own], count)[:, 0]
        spare = count / max(count - len(index), count / 4)
        left[band] = spare * max(moment[own, own] - 2 * row @ cross + row @ gram @ row, 0)
    return weights, left


def fit_response(
    moment: np.ndarray, count: int, declared: Declared, spread: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """The (M, B) weights from standardised cube bands to standardised fine ones.

    In the cube's own units, which `spread` restores, they are non-negative and smooth. A band
    beyond the cube's range has no response, and gets its best linear stand-in. `noise` is the
    variance that the cube's noise adds to the moment's diagonal.
    """
    bands = len(spread)
    weights, left = best_linear(moment, count, declared.support)
    for band in np.flatnonzero(~declared.beyond):
        index, own = np.flatnonzero(declared.support[band]), bands + band
        index = index[np.argsort(declared.wavelength[index], kind="stable")]
        units = spread[index]
        gram = moment[np.ix_(index, index)] * np.outer(units, units)
        cross, shape = moment[index, own] * units, declared.shape[band, index]
        gain = max(shape @ cross, 0) / (shape @ gram @ shape + 1e-30)
        curve = gain * shape
        if gain > 0 and not declared.fixed[band] and count > 6:
            # Left in, the noise would favour a response that is wide only to average it out.
            variances, axes = np.linalg.eigh(gram - np.diag(noise[index] * units**2))
            gram = (axes * np.maximum(variances, 0.05 * np.min(noise[index] * units**2))) @ axes.T
            weight = count / 3 / (left[band] + 1e-10 * moment[own, own])
            if declared.support[band].all() and not np.ptp(shape):
                penalty = _roughness(shape, 1) / (_STRAY * gain / 3) ** 2
            else:
                penalty = _roughness(shape, len(shape) / 6) / (_STRAY * curve.max()) ** 2
            curve = non_negative(weight * gram + penalty, weight * cross)
        weights[band] = 0
        weights[band, index] = curve * units
    return weights


def _roughness(shape: np.ndarray, length: float) -> np.ndarray:
    """A quadratic penalty on a curve's departure from `shape` at any gain, most on a jagged one."""
    size = len(shape)
    bends = np.diff(np.eye(size + 2), 2, axis=0)[:, 1:-1]
    penalty = np.eye(size) + length**2 * bends.T @ bends
    along = penalty @ shape
    return penalty - 0.999 * np.outer(along, along) / (shape @ along)

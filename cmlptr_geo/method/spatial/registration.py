"""Estimates the shift, the PSF and each fine band's offset, by Gauss-Newton steps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from cmlptr_geo.core.bands import FWHM_PER_SIGMA
from cmlptr_geo.method.numerics.filters import derivatives, stack_windows
from cmlptr_geo.method.numerics.statistics import REDUNDANCY, least_squares
from cmlptr_geo.method.solver.operators import mode_product
from cmlptr_geo.method.spatial.degradation import Geometry
from cmlptr_geo.method.spatial.drift import Drift
from cmlptr_geo.method.spatial.psf import LEAST_SIGMA, Psf
from cmlptr_geo.method.spatial.search import cells_of, extent_of
from cmlptr_geo.method.spatial.windows import CanonicalFit, PairWindow

Fields = Sequence[np.ndarray | None]  # each window's dense field, if it has one

_STEPS = 8
# In coarse pixels.
_SETTLED, _WIDEST_FWHM = 0.01, 4.0
# The prior on the PSF: that of a resampled product, as the fit sees it.
_USUAL_FWHM, _WIDTH_SPREAD = 1.4, 0.2
# Shadows and new edges pull an estimate about this far, when they are all the detail there is.
_BIAS_OF_CHANGE = 0.15


def usual_geometry(step: tuple[float, float], drift: Drift) -> Geometry:
    return replace(Geometry.declared(step, _USUAL_FWHM), drift=drift)


def compare(
    windows: Sequence[PairWindow],
    geometry: Geometry,
    fields: Fields | None = None,
    level: int = 1,
) -> CanonicalFit:
    degradations = [geometry.degradation(window.cube, window.fine) for window in windows]
    if fields:
        degradations = [each.moved(field) for each, field in zip(degradations, fields, strict=True)]
    return CanonicalFit(windows, degradations, level)


def register(
    windows: Sequence[PairWindow],
    geometry: Geometry,
    least: int,
    fields: Fields | None = None,
    steps: int = _STEPS,
) -> tuple[Geometry, CanonicalFit] | None:
    """Refine a Gaussian PSF and the drift, which stays as it is if there are dense `fields`.

    Each cell of the sample is a tie point. For a Gaussian, d/d(sigma) is sigma times d2/dx2.
    None if fewer than `least` pixels, or two for each band, lie in both images.
    """
    step, start = np.array(windows[0].cube.step), geometry.drift.middle
    for _ in range(steps):
        seen = compare(windows, geometry, fields)
        if seen.count < max(least, 2 * len(seen.fine)):
            return None
        guides = [mode_product(seen.of_fine, window.fine.values) for window in windows]
        maps = seen.degraded([derivatives(guide, 2) for guide in guides])
        slopes = seen.beyond_fine(seen.pixels(maps)).reshape(4, *seen.misfit.shape)
        sigma = np.array([psf.sigma for psf in geometry.psf])
        slopes[2:] *= sigma[:, None, None]
        slopes[2:] *= seen.real[:, None]
        width = np.array([[1, 1], [3, -3]]) / (2 * _WIDTH_SPREAD * step / FWHM_PER_SIGMA)
        prior = linalg.block_diag(np.diag((step / 5) ** -2), width.T @ width)
        strayed = np.r_[geometry.drift.middle - start, sigma - _USUAL_FWHM * step / FWHM_PER_SIGMA]
        move = np.clip(_solve(slopes, seen.misfit, prior, strayed), -step.min() / 2, step.min() / 2)
        wider = np.clip(sigma + move[2:], sigma / 1.3, sigma * 1.3)
        wider = np.clip(wider, step / 6, _WIDEST_FWHM * step / FWHM_PER_SIGMA)
        down, across = (Psf(float(max(each, LEAST_SIGMA))) for each in wider)
        drift, change = geometry.drift, 0.0
        if not fields:
            left = seen.misfit - np.tensordot(move, slopes, 1)
            drift, change = _through_tie_points(seen, drift.moved(move[:2]), slopes[:2], left)
        geometry = Geometry((down, across), drift)
        if (
            max(change, *np.abs(move[:2] * (not fields)), *np.abs(wider - sigma))
            < _SETTLED * step[0]
        ):
            break
    return geometry, seen


def significant(shifts: np.ndarray, variance: np.ndarray | float) -> np.ndarray:
    """(..., 2) shifts, or zero if within `variance`; those just beyond it are shrunk."""
    uncertain = variance / (np.square(shifts).sum(-1) + 1e-12)
    return shifts * np.maximum(1 - uncertain**2, 0)[..., None]


def shift_variance(seen: CanonicalFit) -> float:
    """Of the scene's shift: what chance gives, and what change may."""
    guides = [mode_product(seen.of_fine, window.fine.values) for window in seen.windows]
    slopes = seen.beyond_fine(seen.pixels(seen.degraded([derivatives(g, 1) for g in guides])))
    information = np.square(slopes.reshape(2, *seen.misfit.shape)).sum((1, 2))
    step = min(seen.windows[0].cube.step)
    chance = (1 / (information / REDUNDANCY + (step / 3) ** -2)).sum()
    return float(chance + (_BIAS_OF_CHANGE * step * seen.unexplained[0]) ** 2)


def _through_tie_points(
    seen: CanonicalFit, drift: Drift, slopes: np.ndarray, misfit: np.ndarray
) -> tuple[Drift, float]:
    """The drift after each cell has taken a step of its own, and how far that moves it."""
    step, cells = min(seen.windows[0].cube.step), cells_of(seen.windows)
    shifts, places, weights = [], [], []
    for window, box in cells:
        inside = np.zeros_like(seen.usable)
        inside[window][box] = True
        own, left = (values[..., inside[seen.usable]] for values in (slopes, misfit))
        if left.size:
            cube, own = seen.windows[window].cube, own.reshape(2, -1)
            curvature = own @ own.T + 10 / step**2 * np.eye(2)
            places.append([cube.rows[box[0]].mean(), cube.cols[box[1]].mean()])
            shifts.append(np.clip(np.linalg.solve(curvature, own @ left.ravel()), -step, step))
            weights.append(np.linalg.eigvalsh(curvature)[0] / (np.square(left).mean() + 0.1))
    at = np.array(places)
    before = drift(*at.T).T
    fitted = Drift.fit(at, before + shifts, np.array(weights), extent_of(seen.windows), step)
    if fitted.coefficients.shape[1] == drift.coefficients.shape[1] == 1:
        return drift, 0.0
    return fitted, float(np.abs(fitted(*at.T).T - before).mean())


def free_psf(windows: Sequence[PairWindow], geometry: Geometry, fields: Fields | None) -> Geometry:
    """Let each axis of the PSF depart from a Gaussian."""
    first = geometry.degradation(windows[0].cube, windows[0].fine)
    phases = first.centres[:, first.centres.shape[1] // 2, first.centres.shape[2] // 2]
    psfs = [psf.freed(*more) for psf, *more in zip(geometry.psf, first.step, phases, strict=True)]
    prior, before = linalg.block_diag(*(psf.precision() for psf in psfs)), np.inf
    for _ in range(_STEPS):
        seen = compare(windows, replace(geometry, psf=(psfs[0], psfs[1])), fields)
        if before - (before := np.log(seen.unexplained).mean()) < 0.05:
            break
        guides = [mode_product(seen.of_fine, window.fine.values) for window in windows]
        plain, slopes = seen.degraded(guides), []
        for axis, psf in enumerate(psfs):
            for nudge in np.eye(len(psf.knots)) / 10:
                nudged = [*psfs[:axis], replace(psf, bumps=psf.bumps + nudge), *psfs[axis + 1 :]]
                maps = [
                    replace(degradation, psf=(nudged[0], nudged[1])).degrade(guide)
                    for degradation, guide in zip(seen.degradations, guides, strict=True)
                ]
                slopes.append(10 * (stack_windows(maps) - plain))
        bumps = np.concatenate([psf.bumps for psf in psfs])
        bumps += _solve(seen.beyond_fine(seen.pixels(np.array(slopes))), seen.misfit, prior, bumps)
        parts = np.split(bumps, [len(psfs[0].knots)])
        psfs = [replace(psf, bumps=part) for psf, part in zip(psfs, parts, strict=True)]
    # A lopsided PSF is a shift too.
    centres = np.array([psf.centroid for psf in psfs])
    down, across = (psf.centred() for psf in psfs)
    return Geometry((down, across), geometry.drift.moved(centres))


def band_shifts(seen: CanonicalFit) -> tuple[np.ndarray, np.ndarray]:
    """One step towards each fine band's own (M, 2) shift, and the (M,) variance of that."""
    cube, step = seen.pixels(seen.cube), min(seen.windows[0].cube.step)
    maps = seen.degraded([derivatives(window.fine.values, 1) for window in seen.windows])
    bands = seen.pixels(np.concatenate([seen.fine, maps])).reshape(3, len(seen.fine), -1)
    power = np.square(bands[0]).sum(1) + 1e-20
    # A change that only rescales a band is no change, as its gain is free.
    bands[1:] -= ((bands[1:] * bands[0]).sum(2) / power)[..., None] * bands[0]
    flat = bands.reshape(-1, seen.count)
    left = (flat - least_squares(cube, flat) @ cube).reshape(bands.shape)
    misfit = np.square(left[0]).sum(1)
    variance = REDUNDANCY * misfit / max(seen.count - len(cube), 1)
    curvature = np.einsum("amp,bmp->mab", left[1:], left[1:])
    curvature += (variance / (step / 2) ** 2 + 1e-20)[:, None, None] * np.eye(2)
    inverse = np.linalg.inv(curvature)
    shifts = -np.einsum("mab,bmp,mp->ma", inverse, left[1:], left[0])
    chance = variance * np.trace(inverse, axis1=1, axis2=2)
    return shifts.clip(-step / 2, step / 2), chance + (_BIAS_OF_CHANGE * step) ** 2 * misfit / power


def _solve(
    slopes: np.ndarray, misfit: np.ndarray, precision: np.ndarray, start: np.ndarray | None = None
) -> np.ndarray:
    """The move m that minimises |misfit - m slopes|^2 + (start + m)' precision (start + m)."""
    slopes = slopes.reshape(len(slopes), -1).astype(float)
    pull = slopes @ misfit.ravel() / REDUNDANCY - (0 if start is None else precision @ start)
    return np.linalg.solve(slopes @ slopes.T / REDUNDANCY + precision, pull)

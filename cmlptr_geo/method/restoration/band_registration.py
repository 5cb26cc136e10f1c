"""Finds the cube's detectors, and each band's position and PSF, by Gauss-Newton steps.

With Y the fine bands, band b is modelled as X_b = W_b D_b Y + r_b. A change in term t of D_b moves
the residual r_b along W_b D_b (dY/dt). The fit is weighted by the inverse covariance of r between
bands. Change between the dates is smooth along the spectrum, so it counts for little beside the
step between two detectors, which no material has.

Chi-square is quadratic in the (B, TERMS) terms, with a `curvature` and a `pull`. The terms are
restricted to a few curves along the spectrum: a constant, steps between detectors, and ramps.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cmlptr_geo.method.numerics.filters import derivatives, stack_windows
from cmlptr_geo.method.numerics.statistics import (
    REDUNDANCY,
    least_squares,
    principal_axes,
    second_moment,
    subsample,
)
from cmlptr_geo.method.restoration.band_geometry import (
    BLUR,
    KEYSTONE,
    SHIFT,
    TERMS,
    BandAlignment,
    BandGeometry,
    cross_derivative,
)
from cmlptr_geo.method.solver.operators import mode_product
from cmlptr_geo.method.spatial.drift import Drift
from cmlptr_geo.method.spatial.search import extent_of
from cmlptr_geo.method.spatial.windows import CanonicalFit

_LEAST_SPARE_BANDS = 8  # of the cube, beyond the number of fine ones
_LEAST_PIXELS = 150
_PIXELS = 5000
_STEPS = 7
_MOST_CURVES = 5  # steps and ramps along the spectrum
_LEAST_DETECTOR = 10  # bands
_SLOPE_COMPONENTS = 3
_RESIDUAL_COMPONENTS = 20
_PRIOR = 0.5  # coarse pixels: the standard deviation of each term
_SETTLED = 0.01
# A group of terms is kept if it lowers chi-square by this much, and reaches this size in some band.
# Airborne spectrometers whose bands count as registered differ by up to 0.03 pixels.
_EVIDENCE, _LEAST_SIZE = 25.0, 0.05
# What a strong flaw leaves unexplained would pass for weaker ones, so they need this share of it.
_BESIDE_STRONGEST = 0.15


def register_bands(
    seen: CanonicalFit, cubes: Sequence[np.ndarray], noise: np.ndarray, wavelength: np.ndarray
) -> tuple[BandAlignment, np.ndarray] | None:
    """From the sample and its standardised (B, h, w) `cubes`. None if the bands do not differ.

    Returns the alignment, and the terms of its common geometry relative to the sample's.
    """
    if len(noise) < len(seen.fine) + _LEAST_SPARE_BANDS or seen.count < _LEAST_PIXELS:
        return None
    if np.isnan(wavelength).any():
        wavelength = np.arange(len(noise), dtype=float)
    sample = _Sample(seen, cubes, noise)
    geometry = BandGeometry(
        np.zeros((len(noise), TERMS)),
        np.zeros(len(noise), int),
        wavelength,
        extent_of(seen.windows),
    )
    for _ in range(_STEPS):
        fit = sample.linearised(geometry)
        before, geometry = geometry.terms, _stepped(geometry, fit)
        if not np.ptp(geometry.terms, axis=0).any():
            return None
        if np.abs(geometry.terms - before).max() < _SETTLED:
            break
    # The sharpest bands are left as they are, or else the middle one.
    blur = geometry.terms[:, BLUR][:, :2].sum(1)
    candidates = geometry.terms[blur <= blur.min() + 1e-9]
    common = candidates[len(candidates) // 2].copy()
    gains = np.maximum(1 - 1 / fit.variances, 0)
    alignment = BandAlignment(
        replace(geometry, terms=geometry.terms - common),
        (fit.regression * sample.scale[:, None]).astype(np.float32),
        (gains[:, None] * fit.axes.T / sample.scale).astype(np.float32),
        (fit.axes * sample.scale[:, None]).astype(np.float32),
    )
    return alignment, common


@dataclass(frozen=True)
class _Linearised:
    """The fit at one geometry, in units of each band's noise."""

    regression: np.ndarray  # (B, M)
    variances: np.ndarray  # (C,): of the residual's components that stand above the noise
    axes: np.ndarray  # (B, C)
    slope_moments: np.ndarray  # (TERMS, TERMS, B, B): summed over the pixels
    slope_residual: np.ndarray  # (TERMS, B, B): likewise

    def normal_equations(self) -> tuple[np.ndarray, np.ndarray]:
        """The (TERMS, TERMS, B, B) curvature and (TERMS, B) pull of chi-square / 2."""
        precision = np.eye(len(self.axes)) - self.axes * (1 - 1 / self.variances) @ self.axes.T
        precision /= REDUNDANCY
        return self.slope_moments * precision, (self.slope_residual * precision).sum(2)


class _Sample:
    """The high-passed pixels of both images, weighted as the comparison weights them."""

    def __init__(self, seen: CanonicalFit, cubes: Sequence[np.ndarray], noise: np.ndarray) -> None:
        self._seen, self._chosen = seen, subsample(np.arange(seen.count), _PIXELS)
        cube = self._pixels(stack_windows(cubes))
        # High-pass filtering leaves half of white noise. A band without noise still has errors.
        self.scale = np.sqrt(0.5 * noise**2 + 1e-5 * np.square(cube).mean(1) + 1e-20)
        self._cube = cube / self.scale[:, None]
        fine = self._pixels(seen.fine)
        predicted = least_squares(fine, self._cube)
        axes = principal_axes(second_moment(predicted @ fine))[1]
        self._components = (axes[:, :_SLOPE_COMPONENTS].T @ predicted)[: len(fine)]
        self._loadings = least_squares(self._components @ fine, fine)
        step = np.array(seen.degradations[0].step)
        units = np.r_[step, step**2 / 2, step.prod()].repeat(len(self._components))
        self._maps = []
        for window in seen.windows:
            maps = mode_product(self._components, window.fine.values)
            slopes = np.vstack([derivatives(maps, 2), cross_derivative(maps)])
            slopes *= units.astype(np.float32)[:, None, None]
            self._maps.append(np.vstack([window.fine.values, slopes]))
        position = Drift(np.eye(3)[1:], extent_of(seen.windows))
        places = stack_windows([position(w.cube.rows[:, None], w.cube.cols) for w in seen.windows])
        self._places = places[:, seen.usable][:, self._chosen]

    def _pixels(self, maps: np.ndarray) -> np.ndarray:
        return self._seen.pixels(maps)[..., self._chosen].astype(float)

    def _degraded(self, geometry: BandGeometry, node: np.ndarray) -> np.ndarray:
        windows = zip(self._seen.windows, self._seen.degradations, self._maps, strict=True)
        degraded = [geometry.degrade(node, degradation, w.cube, m) for w, degradation, m in windows]
        return self._pixels(stack_windows(degraded))

    def linearised(self, geometry: BandGeometry) -> _Linearised:
        nodes, shares = geometry.nodes
        degraded = np.array([self._degraded(geometry, node) for node in nodes])
        count, pixels = len(self._loadings), degraded.shape[2]
        fine = degraded[:, :count]
        by_term = degraded[:, count:].reshape(len(nodes), BLUR.stop, -1, pixels).swapaxes(0, 1)
        uniform = by_term.reshape(BLUR.stop, -1, pixels)
        keystone = uniform[SHIFT, None] * self._places[:, None]
        slopes = np.vstack([uniform, *keystone]).reshape(-1, pixels)

        flat = fine.reshape(-1, pixels)
        gram = (flat @ flat.T).reshape(len(nodes), count, len(nodes), count)
        cross = (self._cube @ flat.T).reshape(-1, len(nodes), count)
        gram = np.einsum("bk,kmln,bl->bmn", shares, gram, shares, optimize=True)
        regression = np.einsum(
            "bmn,bkn,bk->bm", np.linalg.pinv(gram, 1e-10, hermitian=True), cross, shares
        )

        def by_node(weights: np.ndarray) -> np.ndarray:
            return (shares[:, :, None] * weights[:, None]).reshape(len(shares), -1)

        residual = self._cube - by_node(regression) @ flat
        # Other weights W could take up the part of a slope that is like the fine bands.
        middle = np.tensordot(shares.mean(0), fine, 1)
        slopes -= least_squares(middle, slopes) @ middle
        # The misfit that is sought must not count as noise, or it would hide itself.
        free = np.tensordot(slopes.reshape(TERMS, len(nodes), -1, pixels), shares.mean(0), (1, 0))
        free = free.reshape(-1, pixels)
        variances, axes = principal_axes(
            second_moment(residual - least_squares(free, residual) @ free)
        )
        edge = (1 + np.sqrt(len(residual) / pixels)) ** 2  # Marchenko and Pastur's, for noise
        above = int(np.clip((variances > edge).sum(), 1, _RESIDUAL_COMPONENTS))
        loadings = by_node(regression @ self._loadings)
        moments = (slopes @ slopes.T).reshape(TERMS, -1, TERMS, loadings.shape[1]).swapaxes(1, 2)
        return _Linearised(
            regression,
            np.maximum(variances[:above], 1),
            axes[:, :above],
            loadings @ moments @ loadings.T,
            loadings @ (slopes @ residual.T).reshape(TERMS, -1, len(residual)),
        )


def _stepped(geometry: BandGeometry, fit: _Linearised) -> BandGeometry:
    """One Gauss-Newton step, in which the detectors are chosen anew."""
    curvature, pull = fit.normal_equations()
    pull = pull + np.einsum("tuab,bu->ta", curvature, geometry.terms)
    detector, curves = _select_curves(curvature, pull, geometry.wavelength)
    terms = curves.T @ _significant_weights(curvature, pull, curves)
    return replace(geometry, terms=terms, detector=detector)


def _projected(
    curvature: np.ndarray, pull: np.ndarray, curves: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The normal equations for the (curve, term) weights of (J, B) curves, with their prior."""
    reduced = (curves @ curvature @ curves.T).transpose(2, 0, 3, 1).reshape(-1, len(curves) * TERMS)
    return reduced + np.eye(len(reduced)) / _PRIOR**2, (curves @ pull.T).ravel()


def _select_curves(
    curvature: np.ndarray, pull: np.ndarray, wavelength: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each band's detector, and the (J, B) steps and ramps that forward selection takes."""
    count = len(wavelength)
    steps = np.arange(_LEAST_DETECTOR, count - _LEAST_DETECTOR + 1)[:, None] <= np.arange(count)
    detector, curves = np.zeros(count, int), np.ones((1, count))
    of_steps, strongest = _own_curvature(curvature, steps), 0.0
    for _ in range(_MOST_CURVES):
        ramps = np.array(
            [
                np.where(inside, wavelength - wavelength[inside].mean(), 0)
                / (np.ptp(wavelength[inside]) or 1)
                for inside in detector == np.unique(detector)[:, None]
            ]
        )
        candidates = np.vstack([steps, ramps])
        own = np.vstack([of_steps, _own_curvature(curvature, ramps)])
        gains = _gains(curvature, pull, curves, candidates, own)
        for edge in np.flatnonzero(np.diff(detector)) + 1:
            gains[: len(steps)][np.abs(steps.argmax(1) - edge) < _LEAST_DETECTOR] = 0
        best = int(gains.argmax())
        strongest = max(strongest, gains[best])
        if gains[best] < _BESIDE_STRONGEST * strongest:
            break
        curve = candidates[best]
        if best < len(steps):
            curve = _interleaved(curvature, pull, curves, curve)
        if not _significant_weights(curvature, pull, np.vstack([curves, curve]))[-1].any():
            break
        curves = np.vstack([curves, curve])
        if best < len(steps):
            detector = np.unique(2 * detector + curve, return_inverse=True)[1]
    return detector, curves


def _own_curvature(curvature: np.ndarray, curves: np.ndarray) -> np.ndarray:
    """(N, TERMS, TERMS): that of each of the (N, B) curves alone, with its prior."""
    own = np.einsum("tunb,nb->ntu", curves.astype(float) @ curvature, curves)
    return own + np.eye(TERMS) / _PRIOR**2


def _gains(
    curvature: np.ndarray,
    pull: np.ndarray,
    curves: np.ndarray,
    candidates: np.ndarray,
    own: np.ndarray,
) -> np.ndarray:
    """By how much each of the (N, B) candidates would lower chi-square, beside the `curves`."""
    taken, taken_pull = _projected(curvature, pull, curves)
    cross = (candidates @ (curvature @ curves.T)).transpose(2, 0, 3, 1)
    cross = cross.reshape(len(candidates), TERMS, -1)
    through = cross @ np.linalg.inv(taken)
    own, pulls = own - through @ cross.mT, candidates @ pull.T - through @ taken_pull
    return (pulls * np.linalg.solve(own, pulls[..., None])[..., 0]).sum(1)


def _interleaved(
    curvature: np.ndarray, pull: np.ndarray, curves: np.ndarray, step: np.ndarray
) -> np.ndarray:
    """The step, with any bands moved across it that fit better there.

    Where two detectors overlap, a cube that is sorted by wavelength alternates between them.
    """
    step = step.copy()
    near = np.abs(np.arange(len(step)) - step.argmax()) <= 2 * _LEAST_DETECTOR
    for _ in range(near.sum()):
        taken = np.vstack([curves, step])
        weights = np.linalg.solve(*_projected(curvature, pull, taken)).reshape(-1, TERMS)
        left = pull - np.einsum("tuab,bu->ta", curvature, taken.T @ weights)
        own = np.einsum("t,tubb,u->b", weights[-1], curvature, weights[-1])
        gains = (2 * (1 - 2 * step) * (weights[-1] @ left) - own) * near
        if gains.max() < _EVIDENCE / 4:
            break
        step[gains.argmax()] = 1 - step[gains.argmax()]
    return step


def _significant_weights(curvature: np.ndarray, pull: np.ndarray, curves: np.ndarray) -> np.ndarray:
    """The (J, TERMS) weights of the curves, less the groups that are doubtful or negligible."""
    matrix, pulls = _projected(curvature, pull, curves)
    covariance = np.linalg.inv(matrix)
    weights, kept = covariance @ pulls, np.zeros(len(pulls), bool)
    for indices in np.arange(len(pulls)).reshape(-1, TERMS):
        for group in indices[SHIFT], indices[BLUR], indices[KEYSTONE]:
            evidence = weights[group] @ np.linalg.solve(
                covariance[np.ix_(group, group)], weights[group]
            )
            kept[group] = evidence > _EVIDENCE and np.linalg.norm(weights[group]) > _LEAST_SIZE
    # A detector that differs at all has a position and a PSF of its own.
    by_curve = kept.reshape(-1, TERMS)
    by_curve[by_curve.any(1) & np.isin(curves, (0, 1)).all(1), : BLUR.stop] = True
    by_curve[0] = True
    weights[:] = 0
    weights[kept] = np.linalg.solve(matrix[np.ix_(kept, kept)], pulls[kept])
    return weights.reshape(-1, TERMS)

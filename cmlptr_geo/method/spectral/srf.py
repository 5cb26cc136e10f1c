"""Estimates each fine band's spectral response function (SRF), gain and offset against the cube."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cmlptr_geo.core.bands import Bands
from cmlptr_geo.method.numerics.statistics import REDUNDANCY, non_negative, ridge, second_moment
from cmlptr_geo.method.solver.operators import mode_product
from cmlptr_geo.method.spectral.scaling import Scaling

# In nm.
_COLOURS = {"red": 610.0, "green": 540.0, "blue": 465.0}
_USUAL_WIDTH, _MARGIN = 80.0, 15.0
_WIDTHS = 20, 40, 80, 160, 320, 640
# How far a response is expected to stray from its declared shape, as a share of its peak.
_STRAY = 0.3


@dataclass(frozen=True)
class DeclaredSrfs:
    """What the fine bands' metadata say, on the cube's bands. Arrays are (M, B) or (M,)."""

    shape: np.ndarray  # rows that sum to 1; zero where nothing is declared
    support: np.ndarray
    beyond: np.ndarray  # the band lies outside the cube's range
    fixed: np.ndarray  # the user gave the curve
    colour: np.ndarray  # the usual centre of the colour that the band is marked as, or NaN
    wavelength: np.ndarray  # (B,)
    assumed: bool = False  # the cube gave none

    @classmethod
    def of(cls, fine: Bands, wavelength: np.ndarray, given: bool) -> DeclaredSrfs:
        """A cube without wavelengths is taken to span the solar range, in its bands' order."""
        shape = np.zeros((len(fine), len(wavelength)))
        support, beyond = shape == 0, np.zeros(len(fine), bool)
        colour = np.array(
            [_COLOURS.get(c or "", np.nan) for c in fine.colours or [None] * len(fine)]
        )
        if len(fine) == 3 and np.isnan([colour, fine.wavelength]).all():
            colour = np.array([*_COLOURS.values()])  # most likely a photograph that lost its marks
        if np.isnan(wavelength).any():
            assumed = np.linspace(400, 2500, len(wavelength))
            return cls(shape, support, beyond, beyond, colour * np.nan, assumed, True)
        spacing = _spacing(wavelength)
        for band in np.flatnonzero(np.isfinite(fine.wavelength)):
            width = fine.fwhm[band] if fine.fwhm[band] > 0 else _USUAL_WIDTH
            beyond[band] = np.abs(wavelength - fine.wavelength[band]).min() > max(
                width / 2, spacing
            )
            if beyond[band]:
                continue
            shape[band], support[band] = _gaussian(wavelength, fine.wavelength[band], width)
            if (curve := fine.curves[band]) is not None:
                sampled = np.interp(wavelength, curve.wavelength, curve.response, 0, 0)
                if sampled.sum() > 0:
                    shape[band] = sampled / sampled.sum()
                    support[band] |= sampled > 1e-3 * sampled.max()
        return cls(shape, support, beyond, (shape.sum(1) > 0) & given, colour, wavelength)

    @classmethod
    def unrelated(cls, fine: int, cube: int) -> DeclaredSrfs:
        """For bands of one sensor, none of which is a mean of the others."""
        shape, beyond = np.zeros((fine, cube)), np.ones(fine, bool)
        return cls(
            shape, shape == 0, beyond, ~beyond, np.full(fine, np.nan), np.arange(float(cube))
        )

    def located(self, moment: np.ndarray) -> DeclaredSrfs:
        """With the likeliest Gaussian for each band that declares nothing, or only a colour.

        `moment` is that of the cube's bands in their own units, then the fine ones. A colour is a
        prior with heavy tails, so that the infrared of a false-colour photograph is still found.
        """
        bands, shape, support = len(self.wavelength), self.shape.copy(), self.support.copy()
        if not (unknown := np.flatnonzero(~shape.any(1) & ~self.beyond)).size:
            return self
        centres, widths = (grid.ravel() for grid in np.meshgrid(self.wavelength, _WIDTHS))
        shapes, supports = _gaussian(self.wavelength, centres[:, None], widths[:, None])
        power = ((shapes @ moment[:bands, :bands]) * shapes).sum(1) + 1e-30
        for band in unknown:
            own = bands + band
            shared = np.maximum(shapes @ moment[:bands, own], 0) ** 2 / power
            cost = np.log(np.maximum(1 - shared / (moment[own, own] + 1e-30), 1e-9))
            if np.isfinite(self.colour[band]):
                strayed = (centres - self.colour[band]) ** 2 + (widths - _USUAL_WIDTH) ** 2 / 4
                cost += np.minimum(strayed / _USUAL_WIDTH**2, 1)
            shape[band], support[band] = shapes[cost.argmin()], supports[cost.argmin()]
        return replace(self, shape=shape, support=support)


@dataclass(frozen=True)
class Srfs:
    """The paper's P3, with gains: standardised fine bands = matrix @ standardised cube + offset."""

    matrix: np.ndarray  # (M, B)
    offset: np.ndarray  # (M,)
    declared: DeclaredSrfs

    def __call__(self, cube: np.ndarray) -> np.ndarray:
        """The fine bands that a standardised cube leads one to expect."""
        return (mode_product(self.matrix, cube).T + self.offset.astype(np.float32)).T

    @property
    def measuring(self) -> np.ndarray:
        """Which fine bands measure light that the cube has too. The rest are only a guide."""
        return ~self.declared.beyond & self.matrix.any(1)

    def in_cube_units(self, cube: Scaling) -> tuple[np.ndarray, ...]:
        """P3 with rows whose magnitudes sum to 1, and the gain and offset that follow it."""
        response = self.matrix / cube.spread
        gain = np.abs(response).sum(1) + 1e-30
        return response / gain[:, None], gain, self.offset - response @ cube.mean


def fit_responses(
    cube: np.ndarray,
    fine: np.ndarray,
    declared: DeclaredSrfs,
    spread: np.ndarray,
    noise: np.ndarray,
) -> np.ndarray:
    """The (M, B) weights, from the standardised (band, n) detail of both images.

    In the cube's own units, which `spread` restores, each row is non-negative, and near its
    declared shape as far as the data allow. A band beyond the cube's range gets its best linear
    stand-in. `noise` is the variance that the cube's noise adds to that detail.
    """
    (bands, count), moment = cube.shape, second_moment(np.vstack([cube * spread[:, None], fine]))
    declared, weights = declared.located(moment), np.zeros(declared.shape.shape)
    for band, support in enumerate(declared.support):
        index, own = np.flatnonzero(support), bands + band
        index = index[np.argsort(declared.wavelength[index], kind="stable")]
        gram, cross = moment[np.ix_(index, index)], moment[index, own]
        curve = ridge(gram, cross[:, None], moment[own, own], count)[:, 0]
        if not declared.beyond[band]:
            left = max(moment[own, own] - 2 * curve @ cross + curve @ gram @ curve, 0)
            left *= count / max(count - len(index), count / 4)
            shape = declared.shape[band, index]
            curve = shape * max(shape @ cross, 0) / (shape @ gram @ shape + 1e-30)
            if curve.any() and not declared.fixed[band] and count > 6:
                # Left in, the noise would favour a response that is wide only to average it out.
                floor = noise[index] * spread[index] ** 2
                variances, axes = np.linalg.eigh(gram - np.diag(floor))
                gram = (axes * np.maximum(variances, 0.05 * floor.min())) @ axes.T
                weight = count / REDUNDANCY / (left + 1e-10 * moment[own, own])
                penalty = _roughness(shape) / (_STRAY * curve.max()) ** 2
                curve = non_negative(weight * gram + penalty, weight * cross)
        weights[band, index] = curve * spread[index]
    return weights


def unconfirmed_share(
    cube: np.ndarray, fine: np.ndarray, declared: DeclaredSrfs, noise: np.ndarray
) -> float:
    """How much of the cube's apparent `noise` variance the fine image does not record too."""
    shares, count = [1.0] * (not (~declared.beyond).any()), cube.shape[1]
    for band in np.flatnonzero(~declared.beyond):
        inside = cube[declared.support[band]].astype(float)
        own = fine[band].astype(float)
        weights = ridge(inside @ inside.T, inside @ own[:, None], own @ own, count)[:, 0]
        left = np.square(own - weights @ inside).sum() / max(count - len(inside), count / 4)
        shares.append(left / (np.square(weights) @ noise[declared.support[band]] + 1e-30))
    return min(1.0, 1.5 * float(np.median(shares)))


def _spacing(wavelength: np.ndarray) -> float:
    return float(np.median(np.diff(np.sort(wavelength)))) if len(wavelength) > 1 else _USUAL_WIDTH


def _gaussian(
    wavelength: np.ndarray, centre: np.ndarray | float, width: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Weights that sum to 1, and the bands near enough to take part in a fit."""
    distance, spacing = np.abs(wavelength - centre), _spacing(wavelength)
    support = distance <= width + max(_MARGIN, spacing)
    shape = 0.5 ** (2 * distance / np.maximum(width, spacing / 2 + 1e-9)) ** 2 * support
    return shape / shape.sum(-1, keepdims=True), support


def _roughness(shape: np.ndarray) -> np.ndarray:
    """A quadratic penalty on a curve's departure from `shape` at any gain, most on a jagged one."""
    size = len(shape)
    bends = np.diff(np.eye(size + 2), 2, axis=0)[:, 1:-1]
    penalty = np.eye(size) + (size / 6) ** 2 * bends.T @ bends
    along = penalty @ shape
    return penalty - 0.999 * np.outer(along, along) / (shape @ along)

"""Position and PSF by wavelength, and the correction that gives all bands the same ones."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cmlptr_geo.core.patch import Layer
from cmlptr_geo.method.numerics.filters import derivatives, fill_holes
from cmlptr_geo.method.solver.operators import mode_product
from cmlptr_geo.method.spatial.degradation import Degradation
from cmlptr_geo.method.spatial.drift import Drift, Extent
from cmlptr_geo.method.spatial.psf import LEAST_SIGMA, Psf
from cmlptr_geo.method.spatial.resampling import (
    ColumnFilter,
    Kernel,
    lanczos,
    table_offsets,
    transposed,
)

# A band's nine terms, in coarse pixels: its shift (down, across); the covariance that its PSF adds
# (down, across, diagonal); and its keystone, the change of each shift down and across the scene.
SHIFT, BLUR, KEYSTONE = slice(0, 2), slice(2, 5), slice(5, 9)
TERMS = 9
# Interpolating between nodes this far apart adds a variance of at most 0.01 square pixels.
_NODE_SPACING = 0.2
_MOST_NODES = 5


@dataclass(frozen=True)
class BandGeometry:
    """How each band samples the ground, relative to the scene's operator D.

    The terms step between detectors, and run linearly with wavelength within one. So band b has

        D_b = sum over k of shares[b, k] * D_k

    for the operators D_k of a few nodes along each detector.
    """

    terms: np.ndarray  # (B, TERMS)
    detector: np.ndarray  # (B,): its number
    wavelength: np.ndarray  # (B,)
    extent: Extent  # over which the keystone's coordinates run from -1 to 1

    @cached_property
    def nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """The (K, TERMS) terms of the nodes, and their (B, K) shares of each band."""
        terms, shares = [], []
        for number in np.unique(self.detector):
            inside = self.detector == number
            own, wavelength = self.terms[inside], self.wavelength[inside]
            first, last = own[wavelength.argmin()], own[wavelength.argmax()]
            count = min(1 + int(np.ceil(np.abs(last - first).max() / _NODE_SPACING)), _MOST_NODES)
            place = (self.wavelength - wavelength.min()) / (np.ptp(wavelength) or 1) * (count - 1)
            terms += list(np.linspace(first, last, count))
            shares += [np.maximum(1 - np.abs(place - node), 0) * inside for node in range(count)]
        return np.array(terms), np.array(shares, np.float32).T

    def displacement(self, node: np.ndarray, cube: Layer) -> np.ndarray:
        """A node's (2, h, w) shift over a window of the cube, in coarse pixels."""
        coefficients = np.column_stack([node[SHIFT], node[KEYSTONE].reshape(2, 2)])
        return Drift(coefficients, self.extent)(cube.rows[:, None], cube.cols)

    def degradation(self, node: np.ndarray, common: Degradation, cube: Layer) -> Degradation:
        """A node's operator, from the scene's. Its PSF is Gaussian, and lacks the diagonal term."""
        step, variances = np.array(common.step), node[BLUR][:2]
        down, across = (
            Psf(float(np.sqrt(max(psf.sigma**2 + added, LEAST_SIGMA**2))))
            for psf, added in zip(common.psf, variances * step**2, strict=True)
        )
        moved = common.moved(self.displacement(node, cube) * step[:, None, None])
        return replace(moved, psf=(down, across))

    def degrade(
        self, node: np.ndarray, common: Degradation, cube: Layer, fine: np.ndarray
    ) -> np.ndarray:
        """D_k of (M, H, W) fine maps."""
        if diagonal := node[BLUR][2]:
            # A separable PSF cannot lie at an angle, so that part is a first-order term.
            fine = fine + np.float32(diagonal * np.prod(common.step)) * cross_derivative(fine)
        return self.degradation(node, common, cube).degrade(fine)


@dataclass(frozen=True)
class BandAlignment:
    """Gives each band X_b of a standardised cube the scene's position and PSF:

        X_b' = W_b D Y + F_b (X_b - W_b D_b Y)

    What the fine bands Y predict is sampled anew, so aliasing does no harm there. The residual is
    moved and sharpened on the coarse grid, by a filter F_b, as far as it stands above the noise.
    """

    geometry: BandGeometry
    regression: np.ndarray  # (B, M): W
    analysis: np.ndarray  # (C, B): the residual's components, each times its Wiener gain
    synthesis: np.ndarray  # (B, C)

    def __call__(
        self, cube: Layer, valid: np.ndarray, fine: np.ndarray, degradation: Degradation
    ) -> np.ndarray:
        """The (B, h, w) cube, from the reference date's (M, H, W) bands without holes."""
        geometry, (nodes, shares) = self.geometry, self.geometry.nodes
        common = geometry.degrade(np.zeros(TERMS), degradation, cube, fine)
        degraded = [
            geometry.degrade(node, degradation, cube, fine) if node.any() else common
            for node in nodes
        ]
        residual = mode_product(self.analysis, cube.values)
        for share, own in zip(shares.T, degraded, strict=True):
            residual -= mode_product(self.analysis * share @ self.regression, own)
        residual = fill_holes(residual, valid)

        aligned, spectra = cube.values.copy(), np.hstack([self.regression, self.synthesis])
        for node, share, own in zip(nodes, shares.T, degraded, strict=True):
            if node.any():
                shift = geometry.displacement(node, cube)
                change = [common - own, _refiltered(residual, shift, node[BLUR]) - residual]
                bands = np.flatnonzero(share)
                aligned[bands] += mode_product(
                    (spectra * share[:, None])[bands], np.vstack(change) * valid
                )
        return aligned


def cross_derivative(maps: np.ndarray) -> np.ndarray:
    """d2/dy dx of (M, H, W) maps."""
    return derivatives(derivatives(maps, 1)[: len(maps)], 1)[len(maps) :]


def _refiltered(maps: np.ndarray, shift: np.ndarray, blur: np.ndarray) -> np.ndarray:
    """Coarse maps with a shift undone by Lanczos's kernel, and a blur by an unsharp mask."""
    offsets = table_offsets(4)
    for moved, variance in zip((shift[0], shift[1].T), blur[:2], strict=True):
        curvature = lanczos(offsets - 1) - 2 * lanczos(offsets) + lanczos(offsets + 1)
        kernel = Kernel(offsets, lanczos(offsets) - variance / 2 * curvature)
        centres = np.arange(len(moved))[:, None] - moved
        maps = transposed(ColumnFilter(kernel, centres, len(moved))(maps))
    return maps

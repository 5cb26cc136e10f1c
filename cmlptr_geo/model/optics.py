"""Where each coarse pixel looks, and with what blur. Lengths are in fine pixels."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cmlptr_geo.imagery.bands import FWHM_PER_SIGMA
from cmlptr_geo.solver.operators import mirrored

TABLE_STEP = 1 / 16
_REACH_IN_SIGMAS = 3.6
# Narrower than this, a blur could fall between two fine pixels.
LEAST_SIGMA = 0.3
# A polynomial is not trusted much beyond the places where it was measured.
_FARTHEST = 1.6


@dataclass(frozen=True)
class Blur:
    """One axis of the point spread function, tabulated at offsets from a coarse pixel's centre."""

    offsets: np.ndarray
    weights: np.ndarray

    @classmethod
    def gaussian(cls, sigma: float) -> Blur:
        sigma = max(sigma, LEAST_SIGMA)
        count = int(np.ceil(_REACH_IN_SIGMAS * sigma / TABLE_STEP))
        offsets = TABLE_STEP * np.arange(-count, count + 1)
        return cls(offsets, np.exp(-0.5 * (offsets / sigma) ** 2))

    def __call__(self, offsets: np.ndarray) -> np.ndarray:
        return np.interp(offsets, self.offsets, self.weights, left=0, right=0)

    @property
    def reach(self) -> float:
        return float(np.abs(self.offsets[[0, -1]]).max())

    @property
    def fwhm(self) -> float:
        """The full width at half maximum of the Gaussian with the same variance."""
        variance = self.offsets**2 @ self.weights / self.weights.sum()
        return float(FWHM_PER_SIGMA * np.sqrt(max(variance, 0)))

    def share_within(self, centres: np.ndarray, size: int) -> np.ndarray:
        """The share of the weight around each centre that falls on pixels 0 to `size` - 1."""
        share = np.ones(centres.shape)
        near = np.minimum(centres, size - 1 - centres) < self.reach
        pixels, weights = self.taps(centres[near])
        share[near] = (weights * ((pixels >= 0) & (pixels < size))).sum(-1)
        return share

    def taps(self, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pixels under each centre, and their weights, which sum to 1 along the last axis."""
        centres = centres[..., None]
        pixels = np.ceil(centres - self.reach).astype(int) + np.arange(int(2 * self.reach) + 1)
        weights = self(pixels - centres)
        return pixels, weights / weights.sum(-1, keepdims=True)


@dataclass(frozen=True)
class Shift:
    """Where the cube's pixels lie, less where their map coordinates put them.

    A polynomial in the position, which is first scaled so that `extent` runs from -1 to 1.
    """

    coefficients: np.ndarray  # (2, 1, 3 or 6): rows, then columns
    extent: tuple[float, float, float, float] = (0, 1, 0, 1)  # top, bottom, left, right

    @classmethod
    def constant(cls, rows: float = 0.0, cols: float = 0.0) -> Shift:
        return cls(np.array([[rows], [cols]], float))

    @property
    def drifts(self) -> bool:
        return self.coefficients.shape[1] > 1

    @property
    def bound(self) -> float:
        """No shift along either axis is longer than this."""
        powers = np.array([0, 1, 1, 2, 2, 2])[: self.coefficients.shape[1]]
        return float((np.abs(self.coefficients) @ _FARTHEST**powers).max())

    def __call__(self, rows: np.ndarray | float, cols: np.ndarray | float) -> np.ndarray:
        """The (2, ...) shift at these declared positions."""
        y, x = self._scaled(rows, cols)
        padded = np.pad(self.coefficients, ((0, 0), (0, 6 - self.coefficients.shape[1])))
        return np.array(
            [
                (c + y * (cy + cyy * y)) + x * (cx + cxx * x + cxy * y)
                for c, cy, cx, cyy, cxy, cxx in padded
            ]
        )

    def moved(self, change: np.ndarray) -> Shift:
        """With `change` added to the leading coefficients."""
        coefficients = self.coefficients.copy()
        coefficients[:, : change.shape[1]] += change
        return Shift(coefficients, self.extent)

    def origin(self, rows: np.ndarray | float, cols: np.ndarray | float) -> np.ndarray:
        """The (2, ...) declared position that the shift takes to these true ones."""
        shift = self(float(np.mean(rows)), float(np.mean(cols)))
        for _ in range(2):
            shift = self(rows - shift[0], cols - shift[1])
        return np.array([rows - shift[0], cols - shift[1]])

    def terms(self, rows: np.ndarray | float, cols: np.ndarray | float) -> np.ndarray:
        y, x = np.broadcast_arrays(*self._scaled(rows, cols))
        return np.stack([np.ones_like(y), y, x, y * y, y * x, x * x][: self.coefficients.shape[1]])

    def _scaled(self, rows: np.ndarray | float, cols: np.ndarray | float) -> list[np.ndarray]:
        return [
            np.clip((2 * np.asarray(at) - low - high) / max(high - low, 1), -_FARTHEST, _FARTHEST)
            for at, (low, high) in ((rows, self.extent[:2]), (cols, self.extent[2:]))
        ]


@dataclass(frozen=True)
class Optics:
    """The spatial degradation of a scene: a blur down and across, and a shift."""

    blur: tuple[Blur, Blur]
    shift: Shift
    # The share of the detail's amplitude that the two leave unexplained. Undoing the blur would
    # magnify it, so it limits how far that goes.
    error: float = 0.1

    @classmethod
    def declared(cls, step: tuple[float, float], fwhm: float) -> Optics:
        """No shift, and a Gaussian `fwhm` coarse pixels wide."""
        down, across = (Blur.gaussian(fwhm * size / FWHM_PER_SIGMA) for size in step)
        return cls((down, across), Shift.constant())


def as_rows(pixels: np.ndarray, weights: np.ndarray, size: int) -> np.ndarray:
    """Dense (..., size) rows from (..., taps) pixels and weights, with mirrored edges."""
    lines = np.arange(weights[..., 0].size).reshape(*weights.shape[:-1], 1)
    cells = lines * size + mirrored(pixels, size)
    rows = np.bincount(cells.ravel(), weights.ravel(), lines.size * size)
    return rows.reshape(*weights.shape[:-1], size)

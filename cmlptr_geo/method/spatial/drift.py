"""The scene-wide part of the shift: a polynomial, no more complex than the sample bears out."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cmlptr_geo.method.numerics.statistics import weighted_median

Extent = tuple[float, float, float, float]  # top, bottom, left, right

# Coarse pixels. A drift smaller than this is not worth its risk.
_NEGLIGIBLE = 0.012
_FITS = ((1, 1), (3, 6), (6, 12))  # terms, and the tie points that they need
# A polynomial is not trusted much beyond the places where it was measured.
_FARTHEST = 1.6


@dataclass(frozen=True)
class Drift:
    """Where the cube's pixels lie, less where their map coordinates put them, in fine pixels.

    A polynomial in the position, which is first scaled so that `extent` runs from -1 to 1.
    """

    coefficients: np.ndarray  # (2, 1, 3 or 6): rows, then columns
    extent: Extent = (0, 1, 0, 1)

    @classmethod
    def constant(cls, shift: np.ndarray | tuple[float, float] = (0, 0)) -> Drift:
        return cls(np.array(shift, float)[:, None])

    @classmethod
    def fit(
        cls, places: np.ndarray, shifts: np.ndarray, weight: np.ndarray, extent: Extent, step: float
    ) -> Drift:
        """From tie points' (n, 2) places and shifts. The order is chosen by leave-one-out error."""
        typical = np.median(weight[weight > 0]) if weight.any() else 1.0
        weight = np.minimum(weight / typical, 2) + 1e-9
        best, least = cls.constant(), np.inf
        for terms, needed in _FITS:
            if terms > 1 and (weight > 0.05).sum() < needed:
                break
            design = cls(np.zeros((2, terms)), extent)._terms(*places.T).T
            coefficients, error = _robust_fit(design, shifts / step, weight)
            if error + _NEGLIGIBLE < 0.75 * least:
                best, least = cls(coefficients.T * step, extent), error
        return best

    def __call__(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """The (2, ...) shift at these declared positions."""
        return np.tensordot(self.coefficients, self._terms(rows, cols), 1)

    @property
    def middle(self) -> np.ndarray:
        return self.coefficients[:, 0]

    @property
    def bound(self) -> float:
        """No shift along either axis is longer than this."""
        powers = np.array([0, 1, 1, 2, 2, 2])[: self.coefficients.shape[1]]
        return float((np.abs(self.coefficients) @ _FARTHEST**powers).max())

    def moved(self, shift: np.ndarray) -> Drift:
        coefficients = self.coefficients.copy()
        coefficients[:, 0] += shift
        return Drift(coefficients, self.extent)

    def _terms(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        y, x = np.broadcast_arrays(
            *(
                np.clip((2 * at - low - high) / max(high - low, 1), -_FARTHEST, _FARTHEST)
                for at, (low, high) in ((rows, self.extent[:2]), (cols, self.extent[2:]))
            )
        )
        return np.stack([np.ones_like(y), y, x, y * y, y * x, x * x][: self.coefficients.shape[1]])


def _robust_fit(
    design: np.ndarray, values: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, float]:
    """The coefficients, and the typical error of predicting each tie point from the others."""
    misfit = np.linalg.norm(values - np.median(values, axis=0), axis=1)
    # The slight ridge settles terms that the points cannot, as when all lie in one row.
    damping = np.diag([0] + [1e-3] * (design.shape[1] - 1))
    for _ in range(6):
        usual = weighted_median(misfit, weight) + _NEGLIGIBLE / 2
        trust = weight / (1 + (misfit / (3 * usual)) ** 4)
        inverse = np.linalg.solve((design.T * trust) @ design + damping, design.T * trust)
        coefficients = inverse @ values
        misfit = np.linalg.norm(values - design @ coefficients, axis=1)
    leverage = np.einsum("ct,tc->c", design, inverse)
    return coefficients, float(weighted_median(misfit / np.maximum(1 - leverage, 0.05), weight))

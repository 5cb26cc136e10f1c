"""Fits a smooth shift field to the cells' shifts, no more complex than they bear out."""

from __future__ import annotations

import numpy as np

from cmlptr_geo.model.optics import Shift

# Coarse pixels. A drift smaller than this is not worth its cost, or its risk.
_NEGLIGIBLE = 0.012
_FITS = ((1, 1), (3, 4), (6, 12))  # terms, and the cells that they need


def fit_shift(
    centres: np.ndarray,
    shifts: np.ndarray,
    certainty: np.ndarray,
    cores: np.ndarray,
    step: np.ndarray,
) -> Shift:
    """From each cell's (row, column) centre, shift and precision. `cores` give the extent."""
    top, left = cores.min((0, 2))
    bottom, right = cores.max((0, 2))
    typical = np.median(certainty[certainty > 0]) if certainty.any() else 1.0
    weight = np.minimum(certainty / typical, 2) + 1e-9
    best, least = Shift.constant(), np.inf
    for terms, needed in _FITS:
        if (weight > 0.05).sum() < needed and terms > 1:
            break
        field = Shift(np.zeros((2, terms)), (top, bottom, left, right))
        design = field.terms(*centres.T).T
        coefficients, error = _robust_fit(design, shifts / step, weight)
        if error + _NEGLIGIBLE < 0.75 * least or terms == 1:
            best, least = Shift(coefficients.T * step[:, None], field.extent), error
    return best


def _robust_fit(
    design: np.ndarray, values: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, float]:
    """The coefficients, and the typical error of predicting each cell from the others."""
    misfit = np.linalg.norm(values - np.median(values, axis=0), axis=1)
    # The slight ridge settles terms that the cells cannot, as when all lie in one row.
    damping = np.diag([0] + [1e-3] * (design.shape[1] - 1))
    for _ in range(8):
        usual = _weighted_median(misfit, weight) + _NEGLIGIBLE / 2
        trust = weight / (1 + (misfit / (3 * usual)) ** 4)
        inverse = np.linalg.solve((design.T * trust) @ design + damping, design.T * trust)
        coefficients = inverse @ values
        misfit = np.linalg.norm(values - design @ coefficients, axis=1)
    leverage = np.einsum("ct,tc->c", design, inverse)
    return coefficients, _weighted_median(misfit / np.maximum(1 - leverage, 0.05), weight)


def _weighted_median(values: np.ndarray, weight: np.ndarray) -> float:
    order = np.argsort(values)
    return float(values[order][np.searchsorted(np.cumsum(weight[order]), weight.sum() / 2)])

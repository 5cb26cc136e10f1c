"""Learns how errors in the cube's geometry show in its spectra, so that they can be taken out."""

from __future__ import annotations

import numpy as np

from cmlptr_geo.model.guide import Features

_LIKE_THE_BEST = 4.0
_PIXELS_PER_BAND = 8
_MOSTLY_COLOUR = 0.35


def fit_slip(
    features: Features,
    misfit: np.ndarray,
    inputs: np.ndarray,
    targets: np.ndarray,
    covered: np.ndarray,
) -> np.ndarray | None:
    """The (R, M) weights by which the fine bands' misfit predicts that of the guide.

    The first three arrays are high-pass (rows, pixels), and `covered` marks the fine bands that
    lie in the cube's range. None if the pixels are too few, or the misfit has another cause.
    """
    if misfit.shape[1] < _PIXELS_PER_BAND * len(misfit):
        return None
    bands, kernels = inputs[features.groups[0]], inputs[features.groups[2]]
    # The cube's geometry is the same for all bands. One that fits far worse than the best has a
    # fault of its own, as when it was upsampled, and says nothing about the cube.
    wrong, whole, expected = (
        np.square(part).sum(1) + 1e-30 for part in (misfit, bands, bands - misfit)
    )
    relative = np.where(covered & (expected > whole / 4), wrong / whole, np.inf)
    telling = np.flatnonzero(relative < _LIKE_THE_BEST * relative.min())
    if not len(telling):
        return None
    # Nor does a misfit that follows from a pixel's colour, as in an image with a tone curve.
    some = kernels[:: max(1, 4 * len(kernels) // misfit.shape[1])]
    curved, straight = (_left(rows, misfit[telling]) for rows in (np.vstack([bands, some]), bands))
    if curved < (1 - _MOSTLY_COLOUR) * straight:
        return None
    slip = np.zeros((len(targets), len(misfit)), np.float32)
    slip[:, telling] = _regress(np.vstack([misfit[telling], bands]), targets)[:, : len(telling)]
    return slip


def _regress(rows: np.ndarray, targets: np.ndarray) -> np.ndarray:
    rows = rows.astype(float)
    return np.linalg.lstsq(rows @ rows.T, rows @ targets.T, 1e-10)[0].T


def _left(rows: np.ndarray, targets: np.ndarray) -> float:
    """The variance of the targets that the rows cannot predict."""
    left = targets - _regress(rows, targets) @ rows
    return float(np.square(left).sum() / max(left.shape[1] - len(rows), 1))

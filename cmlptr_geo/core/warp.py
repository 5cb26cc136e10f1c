"""Interpolation at given positions, in which missing pixels take no part."""

from __future__ import annotations

import numpy as np
from scipy import sparse

RADIUS = 3
# In pixels: about the narrowest Gaussian whose blur is the same wherever it falls among them.
_SIGMA = 0.5


def interpolate(
    values: np.ndarray, rows: np.ndarray, cols: np.ndarray, smooth: bool = False
) -> np.ndarray:
    """Sample (band, y, x) values at positions, giving (band, position). Pixel i spans i to i + 1.

    The kernel is Lanczos's or, if `smooth`, a Gaussian, which blurs alike in every direction.
    A position has data if the pixel it lies in has. Missing neighbours count as the bilinear
    estimate at the position: dividing by the weights that are left would amplify the others, since
    some are negative. Each result depends on its own neighbourhood alone.
    """
    count, height, width = values.shape
    result = np.full((count, rows.size), np.nan, np.float32)
    inside = np.flatnonzero((rows >= 0) & (rows < height) & (cols >= 0) & (cols < width))
    valid_bands = np.flatnonzero(~np.isnan(values).all(axis=(1, 2)))
    if not inside.size or not valid_bands.size:
        return result

    shape = (height + 2 * RADIUS, width + 2 * RADIUS)
    padded = np.full((*shape, valid_bands.size), np.nan, np.float32)
    padded[RADIUS:-RADIUS, RADIUS:-RADIUS] = values[valid_bands].transpose(1, 2, 0)
    pixels = padded.reshape(-1, valid_bands.size)
    missing = np.isnan(pixels)
    pixels[missing] = 0
    if (missing == missing[:, :1]).all():
        missing = missing[:, :1]
    rows, cols = rows[inside] + RADIUS, cols[inside] + RADIUS

    kernel = _gaussian if smooth else _lanczos
    weights = _matrix(kernel(rows), kernel(cols), shape)
    sampled = weights @ pixels
    missing_weight = weights @ missing.astype(np.float32)
    near_gap = np.flatnonzero(missing_weight.any(axis=1))
    bilinear = _matrix(_linear(rows[near_gap]), _linear(cols[near_gap]), shape)
    weight = bilinear @ (~missing).astype(np.float32)
    sampled[near_gap] += missing_weight[near_gap] * (bilinear @ pixels) / np.maximum(weight, 1e-6)
    np.copyto(sampled, np.nan, where=missing[rows.astype(int) * shape[1] + cols.astype(int)])
    result[np.ix_(valid_bands, inside)] = sampled.T
    return result


def _neighbours(positions: np.ndarray, radius: int) -> tuple[np.ndarray, np.ndarray]:
    """The pixels around each position, and their distances from it."""
    pixels = np.floor(positions - 0.5).astype(int)[:, None] + np.arange(1 - radius, radius + 1)
    return pixels, np.abs(pixels + 0.5 - positions[:, None])


def _lanczos(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    pixels, distances = _neighbours(positions, RADIUS)
    weights = np.sinc(distances) * np.sinc(distances / RADIUS)
    return pixels, weights / weights.sum(axis=1, keepdims=True)


def _gaussian(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    pixels, distances = _neighbours(positions, RADIUS - 1)
    weights = np.exp(-0.5 * (distances / _SIGMA) ** 2)
    return pixels, weights / weights.sum(axis=1, keepdims=True)


def _linear(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    pixels, distances = _neighbours(positions, 1)
    return pixels, 1 - distances


def _matrix(
    down: tuple[np.ndarray, np.ndarray],
    across: tuple[np.ndarray, np.ndarray],
    shape: tuple[int, int],
) -> sparse.csr_array:
    """A row for each position, from the pixels and weights along each axis."""
    count, taps = down[0].shape
    pixels = down[0][:, :, None] * shape[1] + across[0][:, None, :]
    weights = (down[1][:, :, None] * across[1][:, None, :]).astype(np.float32)
    starts = np.arange(count + 1) * taps**2
    return sparse.csr_array((weights.ravel(), pixels.ravel(), starts), (count, shape[0] * shape[1]))

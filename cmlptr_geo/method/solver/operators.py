"""The spatial degradation that turns fine maps into coarse ones."""

from __future__ import annotations

import math
from typing import Protocol, TypeAlias

import numpy as np
from scipy import sparse

from cmlptr_geo.core.bands import FWHM_PER_SIGMA

Matrix: TypeAlias = np.ndarray | sparse.sparray | sparse.spmatrix

_RADIUS_IN_SIGMAS = 3.5
_BLOCK_SIDE = 48


class SpatialOperator(Protocol):
    """A linear map from float32 (count, H, W) fine maps to (count, h, w) coarse ones."""

    @property
    def norm(self) -> float:
        """An upper bound on the spectral norm, close enough to set a step size."""

    def degrade(self, maps: np.ndarray) -> np.ndarray:
        """Blur and sample fine maps, into a new array."""

    def adjoint(self, maps: np.ndarray) -> np.ndarray:
        """Apply the transpose to coarse maps, into a new array."""


class SeparableOperator:
    """`down @ map @ across.T`, with the paper's P1 (h, H) and P2 (w, W), dense or sparse."""

    def __init__(self, down: Matrix, across: Matrix) -> None:
        self.down, self.across = dense(down, np.float32), dense(across, np.float32)
        self.norm = _norm_bound(self.down) * _norm_bound(self.across)
        self._forward = _Banded(self.down), _Banded(self.across)
        self._backward = _Banded(self.down.T), _Banded(self.across.T)

    def degrade(self, maps: np.ndarray) -> np.ndarray:
        down, across = self._forward
        return across.along_x(down.along_y(np.asarray(maps, np.float32)))

    def adjoint(self, maps: np.ndarray) -> np.ndarray:
        down, across = self._backward
        return down.along_y(across.along_x(np.asarray(maps, np.float32)))


def blur_matrix(centres: np.ndarray, size: int, fwhm: float) -> sparse.csr_array:
    """Gaussian rows that sum to 1, one for each centre, over `size` pixels with mirrored edges.

    Pixel i is centred on i, and `fwhm` is in those pixels.
    """
    centres = np.asarray(centres, float)[:, None]
    sigma = fwhm / FWHM_PER_SIGMA
    radius = max(_RADIUS_IN_SIGMAS * sigma, 1.0)
    taps = np.ceil(centres - radius).astype(int) + np.arange(int(2 * radius) + 1)
    squared = (taps - centres) ** 2
    # Measured from the nearest tap, so that a very narrow blur does not underflow to nothing.
    weights = np.exp((squared.min(1, keepdims=True) - squared) / (2 * sigma**2))
    weights[squared > radius**2] = 0
    weights /= weights.sum(1, keepdims=True)
    columns = mirrored(taps, size)
    rows = np.broadcast_to(np.arange(len(centres))[:, None], taps.shape)
    kept = weights > 1e-12
    return sparse.csr_array((weights[kept], (rows[kept], columns[kept])), (len(centres), size))


def mirrored(pixels: np.ndarray, size: int) -> np.ndarray:
    """Indices folded back into 0 to `size` - 1, as if the image were mirrored at its edges."""
    pixels = pixels % (2 * size)
    return np.minimum(pixels, 2 * size - 1 - pixels)


def dense(matrix: Matrix, dtype: type = np.float64) -> np.ndarray:
    """Any matrix as a NumPy array."""
    return np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix, dtype)


def _norm_bound(matrix: np.ndarray) -> float:
    """Gershgorin's bound on the Gram matrix, which is nearly tight for a blur."""
    magnitude = np.abs(matrix)
    return float(np.sqrt((magnitude @ magnitude.sum(0)).max(initial=0)))


class _Banded:
    """A matrix as dense blocks along its band: BLAS speed, without multiplying the zeros."""

    def __init__(self, matrix: np.ndarray) -> None:
        self.size, width = matrix.shape
        height = max(8, _BLOCK_SIDE * self.size // max(self.size, width, 1))
        self.blocks = []
        for top in range(0, self.size, height):
            rows = slice(top, top + height)
            used = np.flatnonzero(matrix[rows].any(0))
            span = slice(used[0], used[-1] + 1) if len(used) else slice(0, 1)
            block = matrix[rows, span]
            self.blocks.append((rows, span, block.copy(), block.T.copy()))

    def along_y(self, maps: np.ndarray) -> np.ndarray:
        result = np.empty((*maps.shape[:-2], self.size, maps.shape[-1]), np.float32)
        for rows, span, block, _ in self.blocks:
            np.matmul(block, maps[..., span, :], out=result[..., rows, :])
        return result

    def along_x(self, maps: np.ndarray) -> np.ndarray:
        result = np.empty((*maps.shape[:-1], self.size), np.float32)
        for rows, span, _, transposed in self.blocks:
            np.matmul(maps[..., span], transposed, out=result[..., rows])
        return result


def mode_product(matrix: np.ndarray, maps: np.ndarray) -> np.ndarray:
    """The mode-3 product: (M, R) times (R, y, x) gives float32 (M, y, x)."""
    flat = np.asarray(maps, np.float32).reshape(len(maps), math.prod(maps.shape[1:]))
    return (np.asarray(matrix, np.float32) @ flat).reshape(len(matrix), *maps.shape[1:])

"""NMS-t-CTV: a log surrogate of the t-SVD rank of each spatial gradient.

The gradient along one axis is transformed along the other (the mode shuffle). Each frequency then
gives one (R, side) slice, and the prior is the mean over frequencies of psi(singular values), with
psi(s) = log(gamma s + 1) / log(gamma + 1), averaged over the two gradients.
"""

from __future__ import annotations

import numpy as np
from scipy import fft


def gradient_bound(shape: tuple[int, ...]) -> float:
    """The squared norms of the difference matrices for an (H, W) map, summed: just under 8."""
    return sum(2 + 2 * float(np.cos(np.pi / max(side, 2))) for side in shape)


def shrink(values: np.ndarray, weight: float, gamma: float) -> np.ndarray:
    """For each value s, the x >= 0 that minimises `weight * psi(x) + (x - s)**2 / 2`."""
    values = np.asarray(values, float)
    slope = weight / np.log1p(gamma)
    discriminant = (values + 1 / gamma) ** 2 - 4 * slope
    root = np.maximum((values - 1 / gamma + np.sqrt(np.maximum(discriminant, 0))) / 2, 0)
    beats_zero = slope * np.log1p(gamma * root) + root * (root / 2 - values) < 0
    return np.where((discriminant >= 0) & beats_zero, root, 0)


def proximal_change(slices: np.ndarray, weight: float, gamma: float) -> np.ndarray:
    """What shrinking the singular values adds to each of the (frequency, R, side) slices.

    The slices are wide, so their R x R Gram matrices give the singular values and left vectors.
    """
    energies, vectors = np.linalg.eigh(np.vecdot(slices[:, None], slices[:, :, None]))
    singular = np.sqrt(np.maximum(energies, 1e-30), dtype=float)
    loss = (shrink(singular, weight, gamma) / singular - 1).astype(energies.dtype)
    return ((vectors * loss[:, None, :]) @ vectors.conj().mT) @ slices


class GradientTerm:
    """The split G = gradient of the maps along `axis` (1 or 2), with its multiplier.

    Both stay in the Fourier domain, as the transform and the difference act on different axes.
    Each slice ends in a column of zeros, which changes no singular value and lets a difference
    run over the whole array in one pass.
    """

    def __init__(self, shape: tuple[int, ...], axis: int, padded: bool) -> None:
        self._axis = axis
        self._size = shape[3 - axis]
        self._length = fft.next_fast_len(self._size, real=True) if padded else self._size
        self._multiplier: np.ndarray | None = None
        self._gap = np.zeros((1, 0), np.complex64)

    def pull(self, maps: np.ndarray, weight: float, gamma: float, carry: float) -> np.ndarray:
        """Update G and the multiplier U, and return D'(G + U - D maps).

        `carry` rescales U for the next penalty; at 0 it stays zero.
        """
        spectrum = np.ascontiguousarray(self._transform(maps))
        slices, flat = np.empty_like(spectrum), spectrum.ravel()
        np.subtract(flat[1:], flat[:-1], out=slices.ravel()[:-1])
        slices[..., -1] = 0
        if self._multiplier is not None:
            slices -= self._multiplier
        change = force = proximal_change(slices, weight, gamma)
        if self._multiplier is None:
            self._gap = change.copy() if carry else change
        else:
            self._gap = np.subtract(change, self._multiplier, out=self._multiplier)
        if carry:
            self._multiplier = np.multiply(change, carry, out=change)
            force = np.add(self._gap, self._multiplier, out=slices)
        force = force.ravel()
        flat[0] = -force[0]
        np.subtract(force[:-1], force[1:], out=flat[1:])
        return self._invert(spectrum)

    def residual(self) -> float:
        """The Frobenius norm of G - D maps at the last update, by Parseval's identity."""
        unpaired = [0] if self._length % 2 else [0, -1]
        sum_of_squares = 2 * np.vdot(self._gap, self._gap).real
        sum_of_squares -= sum(np.vdot(self._gap[k], self._gap[k]).real for k in unpaired)
        return float(np.sqrt(max(sum_of_squares, 0) / self._length))

    def _transform(self, maps: np.ndarray) -> np.ndarray:
        order = (2, 0, 1) if self._axis == 1 else (1, 0, 2)
        return fft.rfft(maps.transpose(order), self._length, axis=0)

    def _invert(self, spectrum: np.ndarray) -> np.ndarray:
        if self._axis == 1:
            return fft.irfft(spectrum.transpose(1, 2, 0), self._length, axis=2)[..., : self._size]
        return fft.irfft(spectrum.transpose(1, 0, 2), self._length, axis=1)[:, : self._size]

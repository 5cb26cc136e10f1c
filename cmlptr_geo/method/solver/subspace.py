"""The spectral subspace of a cube, and how many of its directions to keep."""

from __future__ import annotations

import numpy as np

# With fewer components than this, a panchromatic band would give a result of one colour.
LEAST_RANK = 3


def spectral_basis(spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The SVD of finite (band, ...) spectra, largest first.

    Returns orthonormal (band, K) vectors, and their singular values as an RMS over the pixels.
    """
    flat = np.asarray(spectra, float).reshape(len(spectra), -1)
    energies, vectors = np.linalg.eigh(flat @ flat.T / flat.shape[1])
    count = min(flat.shape)
    basis = vectors[:, ::-1][:, :count]
    # The sign is arbitrary; fixing it gives the same coefficients with any LAPACK.
    basis = basis * np.sign(basis[np.abs(basis).argmax(0), np.arange(count)])
    return basis, np.sqrt(np.maximum(energies[::-1][:count], 0))


def choose_rank(
    singular_values: np.ndarray, response: np.ndarray, fine_noise: np.ndarray | None = None
) -> int:
    """The rank at which the paper's exact constraints are expected to err least.

    `singular_values` come from `spectral_basis`, `response` is P3 times that whole basis, and
    `fine_noise` gives the fine bands' standard deviations, if known. Detail comes from inverting
    P3 S. So each component that is dropped is both lost and mistaken for the kept ones, the more
    so the worse P3 S is conditioned, and noise is magnified alike.
    """
    most = min(len(singular_values), len(response))
    least = min(LEAST_RANK, len(singular_values))

    def expected_error(rank: int) -> float:
        inverse = np.linalg.pinv(response[:, :rank], rcond=1e-6)
        unseen = np.eye(rank) - inverse @ response[:, :rank]
        dropped = singular_values[rank:]
        errors = [dropped, inverse @ response[:, rank:] * dropped, unseen * singular_values[:rank]]
        if fine_noise is not None:
            errors.append(inverse * fine_noise)
        return sum(float(np.square(error).sum()) for error in errors)

    return min(range(least, max(least, most) + 1), key=expected_error)

"""The spectral subspace of the guided method: the paper's S, chosen with the noise in view."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cmlptr_geo.method.numerics.statistics import principal_axes, second_moment

# Further components still reach the output, but only with the cube's own sharpness.
_MOST_RANK = 36


@dataclass(frozen=True)
class Subspace:
    analysis: np.ndarray  # (R, B): from the standardised cube to coefficients
    synthesis: np.ndarray  # (B, R): and back
    measured: np.ndarray  # (R,): the components that fine bands measure; all, if they measure none

    @classmethod
    def fit(
        cls,
        spectra: np.ndarray,
        residual: np.ndarray,
        response: np.ndarray,
        noise: np.ndarray,
        rank: int | None,
    ) -> Subspace:
        """From (B, n) spectra, the detail that a linear guide misses of them, and the (M, B) P3.

        The subspace holds all that stands above the noise. Its axes make the residual's components
        uncorrelated, so that each can be filtered alone. Those that P3 sees are kept apart from
        the rest: only there does a residual mean that the two images differ.
        """
        (bands, count), total, missed = (
            spectra.shape,
            second_moment(spectra),
            second_moment(residual),
        )
        # A band counts in units of its noise or, where it has next to none, of its likely error.
        scale = np.sqrt(noise**2 + 0.1 * missed.diagonal() + 1e-9 * total.diagonal() + 1e-12)
        variances, axes = principal_axes(total / np.outer(scale, scale), 0)
        if rank is None:
            # Marchenko and Pastur's bound on the largest variance that pure noise would show.
            edge = np.mean((noise / scale) ** 2) * (1 + np.sqrt(bands / count)) ** 2
            least = bands if bands <= 12 else 3
            rank = int(np.clip((variances > 1.1 * edge).sum(), least, _MOST_RANK))
        analysis, synthesis = axes[:, :rank].T / scale, axes[:, :rank] * scale[:, None]
        missed = analysis @ missed @ analysis.T
        missed += (1e-9 * missed.trace() + 1e-20) * np.eye(rank)

        rows = response @ synthesis
        rows /= np.linalg.norm(rows, axis=1, keepdims=True) + 1e-30
        _, strengths, turned = np.linalg.svd(np.vstack([rows, np.zeros(rank)]))
        seen, unseen = np.split(turned, [int((strengths > 1e-3).sum())])
        unseen = unseen - unseen @ missed @ seen.T @ np.linalg.inv(seen @ missed @ seen.T) @ seen
        back = np.split(np.linalg.inv(np.vstack([seen, unseen])), [len(seen)], axis=1)
        blocks = [
            principal_axes(metric @ part @ missed @ part.T @ metric.T, 0)[1].T @ metric @ part
            for part, columns in zip((seen, unseen), back, strict=True)
            if len(part)
            for metric in [np.linalg.qr(columns).R]
        ]
        turn = np.vstack(blocks)
        return cls(
            turn @ analysis, synthesis @ np.linalg.inv(turn), np.arange(rank) < (len(seen) or rank)
        )

    def reordered(self, order: np.ndarray) -> Subspace:
        return Subspace(self.analysis[order], self.synthesis[:, order], self.measured[order])


def leading_components(detail: np.ndarray, noise: np.ndarray, count: int) -> np.ndarray:
    """(count, B) rows, by minimum noise fraction: noisy bands count for little in them."""
    scale = np.sqrt(noise**2 + 1e-3 * np.square(detail).mean(1) + 1e-12)
    variances, axes = principal_axes(second_moment(detail / scale[:, None]))
    edge = (
        np.mean((noise / scale) ** 2)
        * (1 + np.sqrt(2 * len(detail) / max(detail.shape[1], 1))) ** 2
    )
    count = min(count, max((variances > edge).sum(), 8))
    return (axes / np.sqrt(variances[0])).T[:count] / scale

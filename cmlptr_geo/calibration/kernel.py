"""One axis of the blur while it is being fitted: any shape, starting from a Gaussian."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cmlptr_geo.model.optics import TABLE_STEP, Blur, as_rows


@dataclass(frozen=True)
class Kernel:
    """A Gaussian of height 1, plus a cubic curve through `bumps` at `knots`. In fine pixels."""

    sigma: float
    knots: np.ndarray
    bumps: np.ndarray
    spacing: int = 1

    @classmethod
    def gaussian(cls, sigma: float) -> Kernel:
        return cls(sigma, np.empty(0), np.empty(0))

    def basis(self, offsets: np.ndarray) -> np.ndarray:
        """The (knots, ...) interpolating cubics of Keys."""
        gap = np.abs(np.subtract.outer(self.knots, offsets)) / self.spacing
        near, far = (1.5 * gap - 2.5) * gap**2 + 1, ((2.5 - 0.5 * gap) * gap - 4) * gap + 2
        return np.where(gap < 1, near, np.where(gap < 2, far, 0))

    def __call__(self, offsets: np.ndarray) -> np.ndarray:
        return np.exp(-0.5 * (offsets / self.sigma) ** 2) + np.tensordot(
            self.bumps, self.basis(offsets), 1
        )

    @property
    def reach(self) -> float:
        return max(4 * self.sigma, np.abs(self.knots).max(initial=0) + 2 * self.spacing)

    def rows(self, centres: np.ndarray, size: int) -> np.ndarray:
        """(3 + knots, coarse, fine): the blur, then its slopes by shift, sigma and each bump."""
        pixels = np.ceil(centres - self.reach).astype(int)[:, None] + np.arange(
            int(2 * self.reach) + 1
        )
        offsets = pixels - centres[:, None]
        gaussian, weights = np.exp(-0.5 * (offsets / self.sigma) ** 2), self(offsets)
        by_shift = (self(offsets - 0.01) - self(offsets + 0.01)) / 0.02
        slopes = np.concatenate(
            [[by_shift, gaussian * offsets**2 / self.sigma**3], self.basis(offsets)]
        )
        total = weights.sum(-1, keepdims=True)
        slopes -= weights * slopes.sum(-1, keepdims=True) / total
        stack = np.concatenate([weights[None], slopes]) / total
        return as_rows(np.broadcast_to(pixels, stack.shape), stack, size).astype(np.float32)

    def freed(self, step: float, phase: float) -> Kernel:
        """With knots, placed on the fine pixels under a coarse pixel centred at `phase`."""
        spacing = max(1, round(step / 8))
        count = int(np.ceil(3.2 * self.sigma / spacing))
        knots = spacing * np.arange(-count, count + 1) + (round(phase) - phase)
        return Kernel(self.sigma, knots, np.zeros(len(knots)), spacing)

    def stiffness(self) -> np.ndarray:
        """The prior's precision matrix of the bumps: far ones are small, and all are smooth."""
        size = 0.15 * np.exp(-0.5 * (self.knots / (1.7 * self.sigma)) ** 2)
        bends = np.diff(np.eye(len(self.knots)), 2, axis=0) * (self.sigma / self.spacing) ** 2 / 0.4
        return np.diag(size**-2) + bends.T @ bends

    def tabulated(self) -> tuple[Blur, float]:
        """The blur about its own centre of mass, and where that lies."""
        count = int(np.ceil(self.reach / TABLE_STEP))
        offsets = TABLE_STEP * np.arange(-count, count + 1) + (
            self.knots[0] % TABLE_STEP if len(self.knots) else 0
        )
        weights = self(offsets)
        centre = float(offsets @ weights / weights.sum())
        return Blur(offsets - centre, weights), centre

"""Keeps light from going negative where the cube's does not."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cmlptr_geo.numerics.filters import local_max
from cmlptr_geo.spatial.sampling import Sampling

_PROBES = 24
_SWEEPS = 3


@dataclass(frozen=True)
class Positivity:
    """Projects a pixel's coefficients a onto the half-spaces s_b a >= floor_b of a few bands b.

    The step is along C s_b', for the covariance C of the guide's error: the likeliest way there.
    """

    bands: np.ndarray  # (P,)
    rows: np.ndarray  # (P, R): their s_b
    steps: np.ndarray  # (P, R): each raises its band by 1
    zero: np.ndarray  # (P,): the standardised value of no light

    @classmethod
    def fit(
        cls, spectra: np.ndarray, zero: np.ndarray, synthesis: np.ndarray, error: np.ndarray
    ) -> Positivity:
        """From standardised (B, n) spectra. Bands that are often negative have no such bound, and
        if many values are, they are no amounts of light."""
        bounded = (spectra < zero[:, None]).mean(1) < 0.02
        bands = np.flatnonzero(
            bounded & (bounded.mean() > 0.8 or (spectra < zero[:, None]).mean() < 0.1)
        )
        bands = bands[
            np.unique(np.linspace(0, len(bands) - 1, min(_PROBES, len(bands))).astype(int))
        ]
        rows = synthesis[bands]
        steps = rows * (error + 1e-6 * error.max() + 1e-20)
        steps /= (steps * rows).sum(1, keepdims=True) + 1e-30
        return cls(bands, *(part.astype(np.float32) for part in (rows, steps, zero[bands])))

    def __call__(self, sampling: Sampling, maps: np.ndarray, cube: np.ndarray) -> None:
        """In place. Beside negative values of the cube's own, the floor is twice the lowest."""
        flat = maps.reshape(len(maps), -1)
        parts = np.array_split(flat, 1 + flat.shape[1] // 4096, axis=1)
        at = np.flatnonzero(
            np.concatenate([(self.rows @ p < self.zero[:, None]).any(0) for p in parts])
        )
        if not at.size:
            return
        zero = self.zero[:, None, None]
        floors = zero - 2 * np.maximum(local_max(zero - cube[self.bands]), 0)
        coarse = sampling.nearest(np.arange(cube[0].size).reshape(cube.shape[1:])).ravel()[at]
        floors, pixels = floors.reshape(len(floors), -1)[:, coarse], flat[:, at]
        for _ in range(_SWEEPS):
            for row, step, floor in zip(self.rows, self.steps, floors, strict=True):
                pixels += step[:, None] * np.maximum(floor - row @ pixels, 0)
        flat[:, at] = pixels

"""Keeps light from going negative where the cube's does not."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cmlptr_geo.method.numerics.filters import local_max
from cmlptr_geo.method.spatial.degradation import Degradation

_PROBES = 32
_SWEEPS, _TURNS = 2, 4
# Of a band's spread: a mean lift that does not show in the cube.
_SLIGHT = 2e-3


@dataclass(frozen=True)
class Positivity:
    """Projects a pixel's coefficients a onto the half-spaces s_b a >= floor_b of a few bands b.

    The step is along C s_b', for the covariance C of the guide's error: the likeliest way there.
    """

    bands: np.ndarray  # (P,)
    rows: np.ndarray  # (P, R): their s_b
    steps: np.ndarray  # (P, R): each raises its band by 1
    zero: np.ndarray  # (P,): the standardised value of no light
    noise: np.ndarray  # (P,): a value less than this below it may stay

    @classmethod
    def fit(
        cls,
        spectra: np.ndarray,
        zero: np.ndarray,
        noise: np.ndarray,
        synthesis: np.ndarray,
        error: np.ndarray,
    ) -> Positivity:
        """From standardised (B, n) spectra. Bands that are often negative have no such bound, and
        if many values are, they are no amounts of light."""
        negative = spectra < zero[:, None]
        bounded = negative.mean(1) < 0.02
        bands = np.flatnonzero(bounded & (bounded.mean() > 0.8 or negative.mean() < 0.1))
        if len(bands) > _PROBES:
            # Each stretch of the spectrum is watched in the band that has least room above zero.
            room = (noise - zero) / (np.linalg.norm(synthesis, axis=1) + 1e-30)
            bands = np.array([run[room[run].argmin()] for run in np.array_split(bands, _PROBES)])
        rows = synthesis[bands]
        steps = rows * (error + 1e-6 * error.max() + 1e-20)
        steps /= (steps * rows).sum(1, keepdims=True) + 1e-30
        return cls(
            bands, *(part.astype(np.float32) for part in (rows, steps, zero[bands], noise[bands]))
        )

    def __call__(self, degradation: Degradation, maps: np.ndarray, cube: np.ndarray) -> None:
        """In place. The floor is a tenth of the darkest value nearby, or twice a negative one.

        The light that this adds is taken back from the surroundings, so that the cube is kept.
        """
        flat, zero = maps.reshape(len(maps), -1), self.zero[:, None, None]
        if not (at := self._below(flat)).size:
            return
        darkest = -local_max(zero - cube[self.bands])
        coarse_floors = zero + darkest * np.where(darkest < 0, np.float32(2), np.float32(0.1))
        coarse = degradation.nearest(
            np.arange(cube[0].size, dtype=np.int32).reshape(cube.shape[1:])
        )
        for turn in reversed(range(_TURNS)):
            floors, pixels = coarse_floors.reshape(len(zero), -1)[:, coarse.flat[at]], flat[:, at]
            for _ in range(_SWEEPS):
                for row, step, floor in zip(self.rows, self.steps, floors, strict=True):
                    pixels += step[:, None] * np.maximum(floor - row @ pixels, 0)
            lift = pixels - flat[:, at]
            flat[:, at] = pixels
            if not turn or np.abs(self.rows @ lift).sum(1).max() < _SLIGHT * flat.shape[1]:
                return
            added = np.zeros_like(maps)
            added.reshape(flat.shape)[:, at] = lift
            degradation.deblur(-degradation.degrade(added), maps)
            if not (at := self._below(flat)).size:
                return

    def _below(self, flat: np.ndarray) -> np.ndarray:
        """The pixels that are negative in some band by more than its noise."""
        parts = np.array_split(flat, 1 + flat.shape[1] // 4096, axis=1)
        limit = (self.zero - self.noise)[:, None]
        return np.flatnonzero(np.concatenate([(self.rows @ part < limit).any(0) for part in parts]))

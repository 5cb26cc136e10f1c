"""Dense co-registration: the local part of the shift, which relief and attitude cause."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cmlptr_geo.method.numerics.filters import (
    derivatives,
    energy,
    fill_holes,
    high_pass,
    local_mean,
    smooth,
)
from cmlptr_geo.method.numerics.statistics import REDUNDANCY
from cmlptr_geo.method.solver.operators import mix
from cmlptr_geo.method.spatial.sampling import MOST_HIDDEN, Geometry, Sampling
from cmlptr_geo.method.spatial.windows import Comparison, Window

_LEVELS = 3, 2
_STEPS = 4
# In coarse pixels.
_PRIOR_SHIFT, LONGEST_FIELD = 0.3, 1.5
_BLOCK = 3


@dataclass(frozen=True)
class FieldModel:
    """Lucas and Kanade's method, on the misfit z = V X - W DY of a `Comparison`.

    With J the slopes of W DY by the shift d, and <> the mean in a window of `level`, each step is

        d += (<J J'> + p)^-1 (<J z> - p d)

    The prior p keeps the field at the scene's drift where the evidence is weak. Every step is
    local, so the field at a place is the same in any tile.
    """

    of_cube: np.ndarray  # V
    of_fine: np.ndarray  # W
    usual: float  # the local mean of z'z
    level: int

    @classmethod
    def fit(cls, seen: Comparison, least_gain: float) -> FieldModel | None:
        """The window that best predicts held-out blocks; None if none removes `least_gain`.

        Changed ground can look like a shift too, but seldom like one that its neighbours share.
        """
        models = [cls(seen.of_cube, seen.of_fine, seen.usual, level) for level in _LEVELS]
        errors = np.zeros(len(models) + 1)
        for window, sampling in zip(seen.windows, seen.samplings, strict=True):
            usable = window.cube_valid & (sampling.hidden(window.fine_valid) < MOST_HIDDEN)
            cube, guide = (
                mix(seen.of_cube, window.cube.values),
                mix(seen.of_fine, window.fine.values),
            )
            misfit, slopes, weight = models[0]._linearised(sampling, cube, _sloped(guide), usable)
            rows, cols = np.indices(usable.shape) // _BLOCK
            for fold in range(4):
                held = 2 * (rows % 2) + cols % 2 == fold
                fields = [
                    model._stepped(
                        np.zeros_like(slopes[:, 0]), misfit, slopes, weight * ~held, sampling
                    )
                    for model in models
                ]
                left = [misfit, *(misfit - (field[:, None] * slopes).sum(0) for field in fields)]
                errors += [(energy(each) * weight)[held].sum() for each in left]
        best = int(errors[1:].argmin())
        return models[best] if errors[1 + best] < (1 - least_gain) * errors[0] else None

    def refitted(self, seen: Comparison) -> FieldModel:
        return replace(self, of_cube=seen.of_cube, of_fine=seen.of_fine, usual=seen.usual)

    def over(self, windows: Sequence[Window], geometry: Geometry) -> list[np.ndarray]:
        return [
            self(
                geometry.sampling(w.cube, w.fine),
                w.cube.values,
                w.cube_valid,
                w.fine.values,
                w.fine_valid,
            )
            for w in windows
        ]

    def __call__(
        self,
        sampling: Sampling,
        cube: np.ndarray,
        cube_valid: np.ndarray,
        fine: np.ndarray,
        fine_valid: np.ndarray,
    ) -> np.ndarray:
        """The (2, h, w) field, in fine pixels."""
        usable = cube_valid & (sampling.hidden(fine_valid) < MOST_HIDDEN)
        cube, guide = (
            mix(self.of_cube, cube),
            _sloped(fill_holes(mix(self.of_fine, fine), fine_valid)),
        )
        field = np.zeros(sampling.centres.shape, np.float32)
        for step in range(_STEPS):
            moved = sampling.moved(field) if step else sampling
            field = self._stepped(field, *self._linearised(moved, cube, guide, usable), sampling)
        return field

    def _linearised(
        self, sampling: Sampling, cube: np.ndarray, guide: np.ndarray, usable: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        maps = sampling.degrade(guide).reshape(3, *cube.shape)
        maps[0] = cube - maps[0]
        maps = high_pass(maps, usable)
        weight = (
            2 * usable / (1 + local_mean(energy(maps[0]), usable) / np.float32(self.usual + 1e-12))
        )
        return maps[0], maps[1:], weight.astype(np.float32)

    def _stepped(
        self,
        field: np.ndarray,
        misfit: np.ndarray,
        slopes: np.ndarray,
        weight: np.ndarray,
        sampling: Sampling,
    ) -> np.ndarray:
        down, across, size = *slopes, min(sampling.step)
        pairs = (down, down), (down, across), (across, across), (down, misfit), (across, misfit)
        sums = smooth(np.array([(one * other).sum(0) * weight for one, other in pairs]), self.level)
        pixels = 4 * np.pi * (4**self.level - 1) / 6  # that a Gaussian window averages over
        prior = np.float32(REDUNDANCY / pixels / (_PRIOR_SHIFT * size) ** 2)
        yy, yx, xx, (y, x) = sums[0] + prior, sums[1], sums[2] + prior, sums[3:] - prior * field
        move = np.array([xx * y - yx * x, yy * x - yx * y]) / np.maximum(yy * xx - yx**2, prior**2)
        field = smooth(field + move.clip(-size / 2, size / 2), self.level - 1)
        return field.clip(-LONGEST_FIELD * size, LONGEST_FIELD * size)


def _sloped(guide: np.ndarray) -> np.ndarray:
    return np.concatenate([guide, derivatives(guide, 1)])

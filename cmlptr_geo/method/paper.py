"""The paper's method on a calibrated scene: no guide, and both images as exact constraints."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cmlptr_geo.method.guided.observed import Observed
from cmlptr_geo.method.observation import Sensors
from cmlptr_geo.method.solver.subspace import choose_rank, spectral_basis
from cmlptr_geo.method.solver.tile import solve_tile


@dataclass(frozen=True)
class PaperMethod:
    """In the cube's own units. Only the leading date takes part."""

    basis: np.ndarray  # (B, R)
    peak: float

    @classmethod
    def fit(
        cls, sensors: Sensors, spectra: np.ndarray, fine_noise: np.ndarray, rank: int | None
    ) -> PaperMethod:
        basis, strengths = spectral_basis(spectra)
        response, gain, _ = sensors.dates[0].responses.in_cube_units(sensors.cube)
        rank = rank or choose_rank(strengths, response @ basis, fine_noise / gain)
        return cls(basis[:, :rank], float(np.abs(spectra).max()) or 1.0)

    def __call__(self, sensors: Sensors, seen: Observed, gamma: float) -> np.ndarray:
        response, gain, offset = sensors.dates[0].responses.in_cube_units(sensors.cube)
        # A band that says next to nothing of the cube would be all noise in the cube's units.
        informative = gain * self.peak > 1
        fine = (seen.fine[: len(gain)] - offset[:, None, None]) * (informative / gain)[
            :, None, None
        ]
        cube = np.where(seen.trusted, sensors.cube.restored(seen.cube), np.nan)
        return solve_tile(
            cube.astype(np.float32),
            fine.astype(np.float32),
            seen.sampling,
            basis=self.basis,
            response=response * informative[:, None],
            scale=self.peak,
            gamma=gamma,
        )[0]

"""The paper's method on a calibrated scene: no guide, and both images as exact constraints."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cmlptr_geo.method.guided.observed import Observed
from cmlptr_geo.method.numerics.filters import high_pass, sum_of_squares
from cmlptr_geo.method.observation import ObservationModel
from cmlptr_geo.method.solver.subspace import choose_rank, spectral_basis
from cmlptr_geo.method.solver.tile import solve_tile

# Detail within coarse pixels has about this many times the variance of that between them.
_FINER = 3.0


@dataclass(frozen=True)
class PaperMethod:
    """In the cube's own units. Only the reference date takes part."""

    basis: np.ndarray  # (B, R)
    peak: float
    relative_error: float  # the squared error to expect, over that of upsampling

    @classmethod
    def fit(
        cls,
        observation: ObservationModel,
        seen: Sequence[Observed],
        spectra: np.ndarray,
        fine_noise: np.ndarray,
        rank: int | None,
    ) -> PaperMethod:
        basis, strengths = spectral_basis(spectra)
        response, gain, _ = observation.dates[0].responses.in_cube_units(observation.cube)
        errors = _relative_errors(observation, seen, basis, strengths)
        if not rank:
            rank = choose_rank(strengths, response @ basis, fine_noise / gain)
            if errors.get(rank, 0) > 1 > min(errors.values()):
                rank = min(errors, key=errors.__getitem__)
        return cls(basis[:, :rank], float(np.abs(spectra).max()) or 1.0, errors.get(rank, 0))

    def __call__(self, observation: ObservationModel, seen: Observed, gamma: float) -> np.ndarray:
        response, gain, offset = observation.dates[0].responses.in_cube_units(observation.cube)
        # A band that says next to nothing of the cube would be all noise in the cube's units.
        informative = gain * self.peak > 1
        fine = (seen.fine[: len(gain)] - offset[:, None, None]) * (informative / gain)[
            :, None, None
        ]
        cube = np.where(seen.trusted, observation.cube.restored(seen.cube), np.nan)
        return solve_tile(
            cube.astype(np.float32),
            fine.astype(np.float32),
            seen.degradation,
            basis=self.basis,
            response=response * informative[:, None],
            scale=self.peak,
            gamma=gamma,
        )[0]


def _relative_errors(
    observation: ObservationModel,
    seen: Sequence[Observed],
    basis: np.ndarray,
    strengths: np.ndarray,
) -> dict[int, float]:
    """For each rank up to the number of fine bands, the squared error over that of upsampling.

    The method's detail is S (P3 S)^+ times that of the fine image. That is tried on the detail
    between coarse pixels, where the truth is known. What S leaves of the spectra is lost too.
    """
    response, gain, _ = observation.dates[0].responses.in_cube_units(observation.cube)
    cube, fine = (
        np.hstack([high_pass(maps(part), part.clean)[:, part.clean] for part in seen])
        for maps in (
            lambda part: part.cube,
            lambda part: part.degradation.degrade(part.fine[: len(gain)]),
        )
    )
    if not cube.any():
        return {}
    cube, fine = cube * observation.cube.spread[:, None], fine / gain[:, None]
    errors = {}
    for rank in range(1, min(len(gain), len(strengths)) + 1):
        kept = basis[:, :rank]
        wrong = kept.T @ cube - np.linalg.pinv(response @ kept, 1e-6) @ fine
        error = _FINER * sum_of_squares(wrong).mean() + np.square(strengths[rank:]).sum()
        errors[rank] = float(error / (_FINER * sum_of_squares(cube).mean()))
    return errors

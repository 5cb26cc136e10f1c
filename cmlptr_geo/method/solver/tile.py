"""The paper's method on one tile of a scene, with the scene's basis, scale and response."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cmlptr_geo.method.solver.ladmm import minimise
from cmlptr_geo.method.solver.operators import SpatialOperator, mode_product
from cmlptr_geo.method.solver.problem import Convergence, Problem, Schedule
from cmlptr_geo.method.solver.start import FROM_THE_FIT, least_squares
from cmlptr_geo.method.solver.subspace import LEAST_RANK

# A rank above the default's range leaves components to the prior, which needs a small penalty
# and time. The prior sees a whole tile at once, so neighbouring tiles then agree less well.
_PATIENT = Schedule(iterations=150, penalty=1e-3, growth=1.08, stiffness=300.0)
# A coarse pixel counts when this much of its footprint has fine data.
_LEAST_COVER = 0.98


def most_local_rank(fine_bands: int) -> int:
    """The highest rank at which the data settle a tile, so that neighbouring tiles agree."""
    return max(fine_bands, LEAST_RANK)


def solve_tile(
    cube: np.ndarray,
    fine: np.ndarray,
    spatial: SpatialOperator,
    *,
    basis: np.ndarray,
    response: np.ndarray,
    scale: float,
    gamma: float,
) -> tuple[np.ndarray, Convergence]:
    """Return finite (R, H, W) coefficients in the cube's units: the result is `basis` times them.

    `cube` (band, h, w) and `fine` (M, H, W) have NaN for no data. `basis` is S (band, R),
    `response` is P3 (M, band) and `scale` the scene's largest value. Pixels without data are
    filled from their neighbours, for the caller to mask.
    """
    fine_valid, coarse_valid = np.isfinite(fine).all(0), np.isfinite(cube).all(0)
    # The hidden part of a footprint is unknown, so its misfit must not land on the visible part.
    hidden = spatial.degrade((~fine_valid)[None].astype(np.float32))[0]
    problem = Problem(
        coarse=mode_product(basis.T / scale, np.where(coarse_valid, cube, 0)),
        fine=np.where(fine_valid, fine, 0) / np.float32(scale),
        spatial=spatial,
        response=response @ basis,
        gamma=gamma,
        coarse_weight=(coarse_valid & (hidden <= 1 - _LEAST_COVER)).astype(np.float32),
        fine_weight=None if fine_valid.all() else fine_valid.astype(np.float32),
    )
    start = least_squares(problem, _smooth_fill(problem, coarse_valid))
    schedule = _PATIENT if basis.shape[1] > most_local_rank(len(fine)) else FROM_THE_FIT
    maps, convergence = minimise(problem, start, replace(schedule, padded=True))
    return maps * np.float32(scale), convergence


def _smooth_fill(problem: Problem, valid: np.ndarray) -> np.ndarray:
    """The cube spread over the fine grid, and its mean where no valid pixel reaches."""
    mean = problem.coarse.sum((1, 2), keepdims=True) / np.float32(max(valid.sum(), 1))
    reach = problem.spatial.adjoint(valid[None].astype(np.float32))
    floor = np.float32(1e-4 * problem.spatial.norm**2 + 1e-30)
    return (problem.spatial.adjoint(problem.coarse) + floor * mean) / (np.abs(reach) + floor)

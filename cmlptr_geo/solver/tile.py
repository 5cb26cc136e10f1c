"""The paper's method on one tile of a scene, with the scene's basis, scale and response."""

from __future__ import annotations

import numpy as np

from cmlptr_geo.solver.ladmm import minimise
from cmlptr_geo.solver.operators import SpatialOperator, mix
from cmlptr_geo.solver.problem import Convergence, Problem, Schedule
from cmlptr_geo.solver.subspace import LEAST_RANK

# From the least-squares fit, the loop can start at a large penalty and hold the data firmly.
_FIRM = Schedule(iterations=60, penalty=1.0, growth=1.2, stiffness=300.0, padded=True)
# A rank above the default's range leaves components to the prior, which needs a small penalty
# and time. The prior sees a whole tile at once, so neighbouring tiles then agree less well.
_PATIENT = Schedule(iterations=150, penalty=1e-3, growth=1.08, stiffness=300.0, padded=True)
# A coarse pixel counts when this much of its footprint has fine data.
_LEAST_COVER = 0.98
_FIT_STEPS = 30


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
        coarse=mix(basis.T / scale, np.where(coarse_valid, cube, 0)),
        fine=np.where(fine_valid, fine, 0) / np.float32(scale),
        spatial=spatial,
        response=response @ basis,
        gamma=gamma,
        coarse_weight=(coarse_valid & (hidden <= 1 - _LEAST_COVER)).astype(np.float32),
        fine_weight=None if fine_valid.all() else fine_valid.astype(np.float32),
    )
    start = _least_squares(problem, _smooth_fill(problem, coarse_valid))
    schedule = _PATIENT if basis.shape[1] > max(len(fine), LEAST_RANK) else _FIRM
    maps, convergence = minimise(problem, start, schedule)
    return maps * np.float32(scale), convergence


def _smooth_fill(problem: Problem, valid: np.ndarray) -> np.ndarray:
    """The cube spread over the fine grid, and its mean where no valid pixel reaches."""
    mean = problem.coarse.sum((1, 2), keepdims=True) / np.float32(max(valid.sum(), 1))
    reach = problem.spatial.adjoint(valid[None].astype(np.float32))
    floor = np.float32(1e-4 * problem.spatial.norm**2 + 1e-30)
    return (problem.spatial.adjoint(problem.coarse) + floor * mean) / (np.abs(reach) + floor)


def _least_squares(problem: Problem, maps: np.ndarray) -> np.ndarray:
    """The fit to both images that is nearest to `maps`: the loop's limit, if P3 S has full rank.

    Along the eigenvectors of (P3 S)'(P3 S) the components part. Each takes what the fine image
    says of it, then the cube's remainder, by conjugate gradients on the small coarse grid.
    """
    spatial = problem.spatial
    weight = 1 if problem.coarse_weight is None else problem.coarse_weight
    misfit = problem.fine - mix(problem.response, maps)
    if problem.fine_weight is not None:
        misfit *= problem.fine_weight
    maps = maps + mix(np.linalg.pinv(problem.response, rcond=1e-4), misfit)

    seen, axes = np.linalg.eigh(problem.response.T @ problem.response)
    # The floor keeps the system definite where the fine bands see nothing and the blur is wide.
    seen = np.maximum(seen, 1e-3 * spatial.norm**2 + 1e-12).astype(np.float32)[:, None, None]
    residual = weight * mix(axes.T, problem.coarse - spatial.degrade(maps))
    solution, direction = np.zeros_like(residual), residual.copy()
    energy = _dot(residual, residual)
    enough = 1e-8 * energy
    for _ in range(_FIT_STEPS):
        if (energy <= enough).all():
            break
        image = weight * spatial.degrade(spatial.adjoint(direction)) + seen * direction
        length = energy / np.maximum(_dot(direction, image), 1e-30)
        solution += length * direction
        residual -= length * image
        energy, before = _dot(residual, residual), energy
        direction = residual + energy / np.maximum(before, 1e-30) * direction
    return maps + spatial.adjoint(mix(axes, solution))


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (left * right).sum((1, 2), keepdims=True)

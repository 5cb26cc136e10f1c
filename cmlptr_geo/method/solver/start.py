"""A warm start for the paper's problem: the least-squares fit to both images."""

from __future__ import annotations

import numpy as np

from cmlptr_geo.method.solver.operators import mode_product
from cmlptr_geo.method.solver.problem import Problem, Schedule

# From the fit, the loop can begin at a large penalty and hold the data firmly.
FROM_THE_FIT = Schedule(iterations=60, penalty=30.0, growth=1.2, stiffness=300.0)

_UNSEEN = 1e-4  # of the largest singular value of P3 S
_FIT_STEPS = 30


def sees_every_component(response: np.ndarray) -> bool:
    """Whether P3 S has full rank. The prior then drops out of the loop's limit."""
    return bool(np.linalg.matrix_rank(response, rtol=_UNSEEN) == response.shape[1])


def least_squares(problem: Problem, maps: np.ndarray) -> np.ndarray:
    """The fit to both images that is nearest to `maps`: the loop's limit, if P3 S has full rank.

    Along the eigenvectors of (P3 S)'(P3 S) the components part. Each takes what the fine image
    says of it, then the cube's remainder, by conjugate gradients on the small coarse grid.
    """
    spatial = problem.spatial
    weight = 1 if problem.coarse_weight is None else problem.coarse_weight
    misfit = problem.fine - mode_product(problem.response, maps)
    if problem.fine_weight is not None:
        misfit *= problem.fine_weight
    maps = maps + mode_product(np.linalg.pinv(problem.response, rcond=_UNSEEN), misfit)

    seen, axes = np.linalg.eigh(problem.response.T @ problem.response)
    # The floor keeps the system definite where the fine bands see nothing and the blur is wide.
    seen = np.maximum(seen, 1e-3 * spatial.norm**2 + 1e-12).astype(np.float32)[:, None, None]
    residual = weight * mode_product(axes.T, problem.coarse - spatial.degrade(maps))
    solution, direction = np.zeros_like(residual), residual.copy()
    sum_of_squares = _dot(residual, residual)
    enough = 1e-8 * sum_of_squares
    for _ in range(_FIT_STEPS):
        if (sum_of_squares <= enough).all():
            break
        image = weight * spatial.degrade(spatial.adjoint(direction)) + seen * direction
        length = sum_of_squares / np.maximum(_dot(direction, image), 1e-30)
        solution += length * direction
        residual -= length * image
        sum_of_squares, before = _dot(residual, residual), sum_of_squares
        direction = residual + sum_of_squares / np.maximum(before, 1e-30) * direction
    return maps + spatial.adjoint(mode_product(axes, solution))


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (left * right).sum((1, 2), keepdims=True)

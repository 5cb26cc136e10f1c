"""The paper's problem on plain arrays, with given degradation matrices."""

from __future__ import annotations

import logging
import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cmlptr_geo.errors import CmlptrError, CmlptrWarning
from cmlptr_geo.method.solver.ladmm import minimise
from cmlptr_geo.method.solver.operators import Matrix, SeparableOperator, dense, mode_product
from cmlptr_geo.method.solver.problem import Problem, Residuals, Schedule
from cmlptr_geo.method.solver.start import FROM_THE_FIT, least_squares, sees_every_component
from cmlptr_geo.method.solver.subspace import choose_rank, spectral_basis
from cmlptr_geo.settings import FuseSettings

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Solution:
    """What `solve` returns.

    Attributes
    ----------
    cube
        The fused float32 (band, y, x) cube, in the inputs' units.
    rank
        The number of spectral components in it.
    iterations
        How many were run.
    residuals
        Frobenius norms, in the inputs' units, of the misfit to the cube (`coarse`, within the
        subspace), to the fine image (`fine`) and between the gradients and their copies.
    reason
        "constraints met", "settled" (the usual end on real data) or "iteration limit".
    """

    cube: np.ndarray = field(repr=False)
    rank: int
    iterations: int
    residuals: Residuals
    reason: str


def solve(
    hsi: np.ndarray,
    msi: np.ndarray,
    p1: Matrix,
    p2: Matrix,
    p3: Matrix,
    *,
    rank: int | None = FuseSettings.rank,
    gamma: float = FuseSettings.gamma,
    max_iterations: int = Schedule.iterations,
) -> Solution:
    """Fuse two arrays by Algorithm 1 of the CMlpTR paper (Wang, Li, Gui and Vivone).

    Finds the cube Z = S A, with S the leading singular vectors of `hsi`, that has the least
    NMS-t-CTV(A) subject to ``hsi = p1 @ Z @ p2.T`` and ``msi = p3 Z``.

    Where the fine bands see every component, the algorithm tends to the least-squares fit to both
    images, so it starts there and ends in a few steps. At a higher rank the prior decides, and it
    follows the paper's path from zeros.

    Parameters
    ----------
    hsi, msi
        The (B, h, w) cube and the (M, H, W) fine image, finite and in the same units.
    p1, p2, p3
        Degradation of rows (h, H), columns (w, W) and bands (M, B); dense or SciPy sparse.
    rank
        Spectral components to solve for. By default it is chosen from the data.
    gamma
        Curvature of the log surrogate, for data scaled to a largest magnitude of 1.
    max_iterations
        The loop stops here, with a warning, if it has not settled.

    Examples
    --------
    >>> truth = np.linspace(1, 2, 5)[:, None, None] * np.random.default_rng(0).random((8, 8))
    >>> p, p3 = np.kron(np.eye(4), [0.5, 0.5]), np.full((1, 5), 0.2)
    >>> result = solve(p @ truth @ p.T, np.tensordot(p3, truth, 1), p, p, p3, rank=1)
    >>> bool(np.abs(result.cube - truth).max() < 0.01)
    True
    """
    settings = FuseSettings(rank=rank, gamma=gamma)
    if not isinstance(max_iterations, int | np.integer) or max_iterations < 1:
        raise CmlptrError(f"max_iterations is {max_iterations!r}; give a whole number from 1 up")
    hsi, msi = _checked("hsi", hsi, 3), _checked("msi", msi, 3)
    down, across, response = (
        _checked_matrix(name, matrix, shape)
        for name, matrix, shape in (
            ("p1", p1, (hsi.shape[1], msi.shape[1])),
            ("p2", p2, (hsi.shape[2], msi.shape[2])),
            ("p3", p3, (len(msi), len(hsi))),
        )
    )
    scale = float(np.abs(hsi).max()) or 1.0
    hsi, msi = hsi / scale, msi / scale
    basis, singular_values = spectral_basis(hsi)
    rank = settings.rank or choose_rank(singular_values, response @ basis)
    if rank > len(singular_values):
        raise CmlptrError(
            f"rank is {rank}, but hsi of shape {hsi.shape} allows at most {len(singular_values)}"
        )
    basis = basis[:, :rank]
    problem = Problem(
        coarse=mode_product(basis.T, hsi),
        fine=msi,
        spatial=SeparableOperator(down, across),
        response=response @ basis,
        gamma=settings.gamma,
    )
    start, schedule = np.zeros((rank, *msi.shape[1:]), np.float32), Schedule(scalar_step=True)
    if sees_every_component(problem.response):
        start, schedule = least_squares(problem, start), FROM_THE_FIT
    maps, end = minimise(problem, start, replace(schedule, iterations=int(max_iterations)))
    logger.debug("rank %d: %s after %d iterations", rank, end.reason, end.iterations)
    if end.reason == "iteration limit":
        message = f"the solver had not settled after {end.iterations} steps; raise max_iterations"
        warnings.warn(message, CmlptrWarning, stacklevel=2)
    residuals = Residuals(*(scale * residual for residual in end.residuals))
    return Solution(mode_product(scale * basis, maps), rank, end.iterations, residuals, end.reason)


def _checked(name: str, values: Any, dimensions: int) -> np.ndarray:
    if np.ma.is_masked(values):
        raise CmlptrError(f"{name} has masked values; use fuse(), which handles missing data")
    try:
        if np.iscomplexobj(values):
            raise TypeError
        array = dense(values)
    except (TypeError, ValueError):
        raise CmlptrError(f"{name} is not an array of real numbers") from None
    if array.ndim != dimensions or not array.size:
        wanted = "a (band, y, x) array" if dimensions == 3 else "a matrix"
        raise CmlptrError(f"{name} has shape {array.shape}; give {wanted} that is not empty")
    if not np.isfinite(array).all():
        remedy = "use fuse(), which handles missing data" if dimensions == 3 else "mend the matrix"
        raise CmlptrError(f"{name} holds NaN or infinite values; {remedy}")
    return array


def _checked_matrix(name: str, matrix: Matrix, shape: tuple[int, int]) -> np.ndarray:
    array = _checked(name, matrix, 2)
    if array.shape != shape:
        raise CmlptrError(
            f"{name} has shape {array.shape}, but hsi and msi, read as (band, y, x), need {shape}"
        )
    if shape[0] > shape[1]:
        raise CmlptrError(
            f"{name} has shape {shape}, so it enlarges; give the coarse cube first, as hsi"
        )
    if not array.any():
        raise CmlptrError(f"{name} is all zeros; each row should hold weights that sum to about 1")
    return array

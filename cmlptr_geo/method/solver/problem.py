"""What the loop is given, and what it reports."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from cmlptr_geo.method.solver.operators import SpatialOperator


@dataclass(frozen=True, kw_only=True)
class Problem:
    """Find the (R, H, W) coefficient maps A that minimise

        prior_weight * NMS-t-CTV(A - guide)
        + sum(coarse_weight * ((coarse - spatial.degrade(A)) / coarse_noise)**2)
        + sum(fine_weight * ((fine - response @ A) / fine_noise)**2)

    A noise of None makes its term an exact constraint. With both so and no guide, this is the
    paper's problem. Weights lie in 0..1; values under a zero weight are ignored and may be NaN.
    """

    coarse: np.ndarray  # (R, h, w): the cube, projected on the basis
    fine: np.ndarray  # (M, H, W)
    spatial: SpatialOperator
    response: np.ndarray  # (M, R): P3 S
    gamma: float
    prior_weight: float = 1.0
    coarse_weight: np.ndarray | None = None  # (h, w)
    fine_weight: np.ndarray | None = None  # (H, W)
    guide: np.ndarray | None = None  # (R, H, W)
    coarse_noise: np.ndarray | None = None  # (R,) standard deviations
    fine_noise: np.ndarray | None = None  # (M,)


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """How the loop runs. The penalties suit data whose largest value is near 1."""

    iterations: int = 500  # at most
    tolerance: float = 1e-4  # relative, on the residuals and on the change in A; 0 never stops
    penalty: float = 0.01  # the paper's rho
    growth: float = 1.05  # the paper's nu
    penalty_cap: float = 1e8
    stiffness: float = 1.0  # the data terms' penalty over the gradients'; 1 in the paper
    scalar_step: bool = False  # one step size for all components, as in the paper
    padded: bool = False  # extend the gradients with zeros, to lengths that transform quickly


class Residuals(NamedTuple):
    """Frobenius norms of the misfit in each constraint."""

    coarse: float
    fine: float
    gradients: float


@dataclass(frozen=True)
class Convergence:
    """How the loop ended. The residuals are those that its last step set out to reduce."""

    iterations: int
    residuals: Residuals
    reason: Literal["constraints met", "settled", "iteration limit"]

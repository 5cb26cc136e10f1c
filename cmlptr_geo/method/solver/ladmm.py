"""The linearised ADMM loop: Algorithm 1 of the CMlpTR paper, widened to noise and a guide."""

from __future__ import annotations

import numpy as np

from cmlptr_geo.method.solver.operators import mode_product
from cmlptr_geo.method.solver.prior import GradientTerm, gradient_bound
from cmlptr_geo.method.solver.problem import Convergence, Problem, Residuals, Schedule

# Multipliers act as momentum, so one small step may be only the turn of a swing.
_CALM_STEPS = 3


def minimise(
    problem: Problem, start: np.ndarray | None = None, schedule: Schedule | None = None
) -> tuple[np.ndarray, Convergence]:
    """Return the float32 (R, H, W) coefficients, from `start`, else the guide, else zeros.

    An iteration updates the gradients G, the multipliers and then A. The first leaves the
    multipliers at zero: from zeros that is the paper's order, and from a warm start it is one
    proximal-gradient step.
    """
    schedule = schedule or Schedule()
    shape = (len(problem.coarse), *problem.fine.shape[1:])
    first = problem.guide if start is None else start
    maps = np.zeros(shape, np.float32) if first is None else np.array(first, np.float32, order="C")
    guide = None if problem.guide is None else np.asarray(problem.guide, np.float32)
    coarse = _DataTerm(problem.coarse, problem.coarse_weight, problem.coarse_noise)
    fine = _DataTerm(problem.fine, problem.fine_weight, problem.fine_noise)
    gradients = [GradientTerm(shape, axis, schedule.padded) for axis in (1, 2) if shape[axis] > 1]
    close_enough = schedule.tolerance * min(coarse.size(), fine.size()) if schedule.tolerance else 0

    def residuals() -> Residuals:
        gap = max((term.residual() for term in gradients), default=0.0)
        return Residuals(coarse.residual(), fine.residual(), gap)

    penalty, calm = schedule.penalty, 0
    for iteration in range(1, schedule.iterations + 1):
        carry, previous = 0.0, penalty
        if iteration > 1:
            penalty = min(penalty * schedule.growth, schedule.penalty_cap)
            carry = previous / penalty
        stiff = schedule.stiffness
        force = problem.spatial.adjoint(
            stiff * coarse.pull(problem.spatial.degrade(maps), stiff * penalty, carry)
        )
        misfit = fine.pull(mode_product(problem.response, maps), stiff * penalty, carry)
        force += mode_product(stiff * problem.response.T, misfit)
        detail = maps if guide is None else maps - guide
        for term in gradients:
            force += term.pull(detail, problem.prior_weight / (2 * previous), problem.gamma, carry)
        bound = _hessian_bound(problem, stiff * coarse.damping, stiff * fine.damping)
        if schedule.scalar_step:
            step = np.divide(force, np.float32(np.linalg.norm(bound, 2)), out=force)
        else:
            step = mode_product(np.linalg.inv(bound), force)
        maps += step

        if schedule.tolerance:
            calm = calm + 1 if _norm(step) <= schedule.tolerance * _norm(maps) else 0
            if calm and max(residuals()) <= close_enough:
                return maps, Convergence(iteration, residuals(), "constraints met")
            if calm >= _CALM_STEPS:
                return maps, Convergence(iteration, residuals(), "settled")
    return maps, Convergence(schedule.iterations, residuals(), "iteration limit")


def _hessian_bound(problem: Problem, coarse_gain: np.ndarray, fine_gain: np.ndarray) -> np.ndarray:
    """An (R, R) bound on the A-subproblem's Hessian. Its norm is half the paper's tau.

    The fine image's term acts on each pixel alone, so it enters exactly. Stepping by the inverse,
    a direction that the fine bands barely see is not held back by those that they see well.
    """
    spatial = np.diag(
        gradient_bound(problem.fine.shape[1:]) + coarse_gain * problem.spatial.norm**2
    )
    return spatial + (problem.response.T * fine_gain) @ problem.response


class _DataTerm:
    """One image's constraint and its multiplier, scaled by the penalty.

    Noise is a slack variable in the constraint. Eliminating it leaves the exact updates, with
    the multiplier and the penalty both damped.
    """

    def __init__(
        self, values: np.ndarray, weight: np.ndarray | None, noise: np.ndarray | None
    ) -> None:
        self._values = np.asarray(values, np.float32)
        self._weight = None if weight is None else np.asarray(weight, np.float32)
        if self._weight is not None:
            self._values = np.where(self._weight > 0, self._values, np.float32(0))
        self._variance = np.zeros(len(values)) if noise is None else np.square(noise, dtype=float)
        self._multiplier: np.ndarray | None = None
        self._misfit = self._values
        self.damping = np.ones(len(values))

    def pull(self, predicted: np.ndarray, penalty: float, carry: float) -> np.ndarray:
        """Update the multiplier, and return the force on `predicted`, which is overwritten."""
        misfit = self._misfit = np.subtract(self._values, predicted, out=predicted)
        if self._weight is not None:
            misfit *= self._weight
        if carry:
            if self._multiplier is None:
                self._multiplier = np.zeros_like(misfit)
            self._multiplier += misfit
            self._multiplier *= _per_band(carry * self.damping)
        self.damping = 1 / (1 + penalty * self._variance / 2)
        force = misfit if self._multiplier is None else misfit + self._multiplier
        return force * _per_band(self.damping) if self._variance.any() else force

    def size(self) -> float:
        return _norm(self._values)

    def residual(self) -> float:
        return _norm(self._misfit)


def _per_band(factors: np.ndarray) -> np.ndarray:
    return factors.astype(np.float32)[:, None, None]


def _norm(values: np.ndarray) -> float:
    return float(np.sqrt(np.vdot(values, values)))

"""Spreads a coarse residual over the fine pixels, so that it steps where the fine image does."""

from __future__ import annotations

import numpy as np

from cmlptr_geo.core.compiling import compiled
from cmlptr_geo.method.numerics.filters import sum_of_squares
from cmlptr_geo.method.numerics.tuning import Tuning
from cmlptr_geo.method.solver.ladmm import minimise
from cmlptr_geo.method.solver.problem import Problem, Schedule
from cmlptr_geo.method.spatial.degradation import Degradation

# For components scaled to a residual of 1: the slack that the solver leaves to the data.
_SLACK = 0.05


def squared_steps(maps: np.ndarray) -> np.ndarray:
    """(2, H, W): the squared difference from the pixel above, and from the one to the left."""
    steps = np.zeros((2, *maps.shape[1:]), np.float32)
    steps[0, 1:] = sum_of_squares(maps[:, 1:] - maps[:, :-1])
    steps[1, :, 1:] = sum_of_squares(maps[:, :, 1:] - maps[:, :, :-1])
    return steps


class EdgeFilter:
    """The recursive domain transform of Gastal and Oliveira, which smooths up to edges.

    Each pass is y[i] = x[i] + c[i] (y[i - 1] - x[i]), with c = exp(-sqrt(1 + steps) / radius).
    """

    def __init__(self, steps: np.ndarray, radius: float) -> None:
        self._coupling = np.exp(np.maximum(np.sqrt(1 + steps) / np.float32(-radius), -30))

    def __call__(self, maps: np.ndarray) -> np.ndarray:
        """In place."""
        _recurse(maps, *self._coupling)
        return maps


@compiled
def _recurse(maps: np.ndarray, down: np.ndarray, across: np.ndarray) -> None:
    count, height, width = maps.shape
    for k in range(count):
        for step in range(2 * height - 2):
            y, before = (
                (step + 1, step)
                if step < height - 1
                else (2 * height - 3 - step, 2 * height - 2 - step)
            )
            line, last, coupling = maps[k, y], maps[k, before], down[max(y, before)]
            for x in range(width):
                line[x] += coupling[x] * (last[x] - line[x])
    # The maps take turns, so that no sum waits for the one before it.
    for y in range(height):
        for x in range(1, width):
            for k in range(count):
                maps[k, y, x] += across[y, x] * (maps[k, y, x - 1] - maps[k, y, x])
        for x in range(width - 1, 0, -1):
            for k in range(count):
                maps[k, y, x - 1] += across[y, x] * (maps[k, y, x] - maps[k, y, x - 1])


def spread(
    degradation: Degradation,
    residual: np.ndarray,
    edges: EdgeFilter,
    variance: np.ndarray,
    rounds: int,
) -> np.ndarray:
    """Fine maps e with D e near the residual, by smoothing and back-projection in turn.

    What smoothing takes from D e returns to the pixels in proportion to their error's `variance`.
    """
    share = 1 / np.maximum(degradation.degrade(variance[None]), np.float32(1e-6))
    maps = degradation.deblur(residual)
    for _ in range(rounds):
        degradation.deblur((residual - degradation.degrade(edges(maps))) * share, maps, variance)
    return maps


def with_low_rank_gradients(
    degradation: Degradation, maps: np.ndarray, edges: np.ndarray, gamma: float, tuning: Tuning
) -> np.ndarray:
    """A spread residual of unit size after the solver's steps under the paper's prior.

    The fine component `edges` joins the maps and is held in place, so that NMS-t-CTV draws the
    residual's edges towards its own. The cube's term keeps D e as it is.
    """
    start = np.concatenate([maps, edges[None]])
    problem = Problem(
        coarse=degradation.degrade(start),
        fine=edges[None],
        spatial=degradation,
        response=np.eye(len(start))[-1:],
        gamma=gamma,
        prior_weight=tuning.prior_weight * edges.size**0.5,
        coarse_noise=np.full(len(start), _SLACK),
        fine_noise=np.full(1, _SLACK),
    )
    penalty = (degradation.norm / (2 * _SLACK)) ** 2
    schedule = Schedule(
        iterations=tuning.prior_steps, tolerance=0, penalty=penalty, growth=1, padded=True
    )
    return minimise(problem, start, schedule)[0][:-1]

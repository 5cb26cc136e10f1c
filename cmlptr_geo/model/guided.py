"""The guided method on one patch: a warm start in closed form, then the solver's loop."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cmlptr_geo.model.agreement import Reconciled
from cmlptr_geo.model.filters import fill_holes
from cmlptr_geo.model.link import Link
from cmlptr_geo.model.residual import rare_features, shrink, slipped
from cmlptr_geo.model.scene import GuidedMethod, Sensors
from cmlptr_geo.solver.ladmm import minimise
from cmlptr_geo.solver.operators import mix
from cmlptr_geo.solver.problem import Problem, Schedule

# The guide's error lies mostly in the leading components, so only they get the costly steps.
_PLACED, _ITERATED = 6, 3
# For components scaled to a residual of 1: the prior's weight, and the slack left to the cube.
_PRIOR_WEIGHT, _SLACK = 5.0, 0.05


@dataclass(frozen=True)
class Estimate:
    maps: np.ndarray  # (R, H, W) coefficients
    remainder: np.ndarray | None  # (B, h, w): real parts of the cube that the maps do not hold


def estimate(
    sensors: Sensors,
    method: GuidedMethod,
    gamma: float,
    link: Link,
    cube: np.ndarray,
    images: Reconciled,
) -> Estimate:
    """Start from the guide, add what it misses of the cube, and let the solver refine that."""
    fine = method.denoised(images.fine)
    maps = method.guide(fine)
    guide = maps[:_ITERATED].copy()
    coarse = link.degrade(maps)
    if method.slip is not None:
        slip = mix(method.slip, slipped(images.misfit, images.trusted))
        cube = cube - mix(method.synthesis, slip)
    residual = fill_holes(mix(method.analysis, cube) - coarse, images.trusted)
    residual = shrink(residual, method.gains)
    coarse += residual

    # Within a coarse pixel, the residual belongs where the guide is least sure.
    # That does not hold for what the optics leave unexplained.
    doubt = method.guide.doubt(fine, link)[None]
    doubt += np.float32((sensors.optics.error / 0.1) ** 2)
    placed = link.spread(residual[:_PLACED] / np.maximum(link.degrade(doubt), 0.05))
    placed *= doubt
    residual[:_PLACED] -= link.degrade(placed)
    maps[:_PLACED] += placed
    maps += link.spread(residual)

    if method.prior_steps:
        maps[:_ITERATED] = _refined(sensors, method, gamma, link, maps, guide, coarse, fine)

    leftover = mix(method.synthesis, coarse)
    np.subtract(cube, leftover, out=leftover)
    leftover *= images.trusted.astype(np.float32)
    leftover *= rare_features(leftover, sensors.cube_noise)
    return Estimate(maps, leftover)


def _refined(
    sensors: Sensors,
    method: GuidedMethod,
    gamma: float,
    link: Link,
    maps: np.ndarray,
    guide: np.ndarray,
    coarse: np.ndarray,
    fine: np.ndarray,
) -> np.ndarray:
    """The leading maps after the solver's steps on the guided objective; the others stay fixed."""
    count, agreement = len(guide), sensors.agreement
    unit = method.residual[:count, None, None]
    response = agreement.response @ method.synthesis
    target = fine - mix(response[:, count:], maps[count:])
    target -= agreement.offset.astype(np.float32)[:, None, None]
    problem = Problem(
        coarse=coarse[:count] / unit,
        fine=target,
        spatial=link.spatial,
        response=response[:, :count] * unit.ravel(),
        gamma=gamma,
        prior_weight=_PRIOR_WEIGHT * fine[0].size ** 0.5,
        guide=guide / unit,
        coarse_noise=np.full(count, _SLACK),
        # The blur averages the misfit between the sensors, so a fine pixel has more of it.
        fine_noise=np.hypot(sensors.fine_noise, agreement.tolerance / link.spatial.norm),
    )
    schedule = Schedule(
        iterations=method.prior_steps,
        tolerance=0,
        penalty=(link.spatial.norm / (2 * _SLACK)) ** 2,
        growth=1,
        stiffness=1e6,
        padded=True,
    )
    return minimise(problem, maps[:count] / unit, schedule)[0] * unit

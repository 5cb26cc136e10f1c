"""Predicts each pixel's error, and flags where the two images disagree."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cmlptr_geo.imagery.patch import Patch, Window
from cmlptr_geo.model.filters import fill_holes, smooth
from cmlptr_geo.model.residual import shrink
from cmlptr_geo.model.scene import GuidedMethod, SceneModel
from cmlptr_geo.model.tile import Observed, fuse_patch, observe, stacked
from cmlptr_geo.solver.operators import mix

# How the squared error grows with each of the `clues`, fitted on scenes with a known truth.
_POWERS = np.array([0.36, 0.33, 0.13, 0.15], np.float32)
_FLOOR = np.float32(0.3)


@dataclass(frozen=True)
class ErrorModel:
    """`guided` is the scene's guided model, and `other` the one in use, if that is not it."""

    guided: SceneModel
    other: SceneModel | None
    metric: np.ndarray  # (R, R): the length of `metric @ coefficients` is an RMS over the bands
    linear: np.ndarray  # (R, M): the guide's best linear stand-in
    usual: np.ndarray  # (4,): the mean of each clue
    level: float  # the squared error where `risk` is 1
    texture: float  # the mean square of the scene's detail


def clues(
    method: GuidedMethod, metric: np.ndarray, linear: np.ndarray, seen: Observed
) -> tuple[np.ndarray, np.ndarray]:
    """Four (H, W) signs of error, and the energy of the detail that the fine image lends.

    The signs: unusual fine detail, brightness, the guide's nonlinear part, and what the guide
    misses of the cube nearby.
    """
    link, guide = seen.link, method.guide
    fine = method.denoised(seen.images.fine)
    maps, detail = guide(fine), link.detail(fine)
    residual = fill_holes(mix(method.analysis, seen.cube) - link.degrade(maps), seen.images.trusted)
    residual = shrink(residual, method.gains)
    missed = smooth(_energy(metric, residual - smooth(residual)))
    signs = [
        smooth(_energy(guide.novelty, detail)),
        np.square(guide.features.light(fine)),
        smooth(_energy(metric, link.detail(maps - mix(linear, fine)))),
        link.interpolate(missed[None])[0],
    ]
    return np.array(signs), smooth(_energy(metric @ linear, detail))


def risk(signs: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """The squared error, up to a factor, from (4, y, x) clues."""
    relative = np.minimum(signs, 1e6 * usual[:, None, None]) / usual[:, None, None] + _FLOOR
    return np.exp(np.tensordot(_POWERS, np.log(relative), 1))


def judge_patch(errors: ErrorModel, patch: Patch, keep: Window) -> np.ndarray:
    """Two bands: the predicted RMS error over bands, and 1 where the images disagree, else 0."""
    model = errors.guided
    assert isinstance(model.method, GuidedMethod)
    seen = observe(model.sensors, patch.coarse, stacked(model.sharpeners, patch.fine))
    if seen is None:
        return np.full((2, *patch.fine[0].values[0][keep].shape), np.nan, np.float32)
    signs, lent = clues(model.method, errors.metric, errors.linear, seen)
    images, link = seen.images, seen.link
    disagree = images.changed | link.nearest(images.disputed)
    # There the detail is another date's, the true detail is missing, and some misfit remains.
    mistaken = _energy(errors.metric @ errors.linear, images.misfit * images.disputed)
    wrong = lent + errors.texture + link.interpolate(mistaken[None])[0]
    squared = (errors.level * risk(signs, errors.usual) + disagree * wrong)[keep]
    if errors.other:
        gap = fuse_patch(errors.other, patch, keep) - fuse_patch(model, patch, keep)
        squared += np.square(np.nan_to_num(gap)).sum(0) / len(model.sensors.cube.used)
    return np.where(seen.valid[keep], [np.sqrt(squared), disagree[keep]], np.nan)


def _energy(matrix: np.ndarray, maps: np.ndarray) -> np.ndarray:
    mixed = mix(matrix, maps)
    return np.einsum("ryx,ryx->yx", mixed, mixed)

"""Fuses one patch: both images in, every band on the fine grid out."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from cmlptr_geo.core.factors import Factors
from cmlptr_geo.core.patch import Layer, Patch, Window
from cmlptr_geo.method.guided.method import GuidedMethod
from cmlptr_geo.method.guided.observed import Observed
from cmlptr_geo.method.guided.regional import RegionalModel
from cmlptr_geo.method.observation import ObservationModel
from cmlptr_geo.method.paper import PaperMethod

WHOLE = slice(None), slice(None)


@dataclass(frozen=True)
class SceneModel:
    """Everything that the tiles of a scene must agree on.

    `sharpeners` has, for each date in use, the models that bring its coarser layers to the finest
    grid, one after another.
    """

    observation: ObservationModel
    method: PaperMethod | GuidedMethod
    gamma: float
    basis: np.ndarray  # (all the cube's bands, R + 1): see `Factors`
    sharpeners: Mapping[int, tuple[SceneModel, ...]]
    regions: tuple[RegionalModel, ...] = ()

    def stacks(self, patch: Patch) -> list[Layer]:
        return [stacked(models, patch.dates[date]) for date, models in self.sharpeners.items()]

    def observe(self, patch: Patch) -> Observed | None:
        return self.observation.observe(patch.coarse, self.stacks(patch))


def stacked(sharpeners: tuple[SceneModel, ...], layers: tuple[Layer, ...]) -> Layer:
    """The finest layer, followed by the bands of as many others as there are sharpeners."""
    fine = layers[0]
    for sharpener, layer in zip(sharpeners, layers[1:], strict=False):
        sharp = fuse_patch(sharpener, Patch(layer, (fine,)), WHOLE)
        fine = replace(fine, values=np.concatenate([fine.values, sharp]))
    return fine


def factor_patch(model: SceneModel, patch: Patch, keep: Window) -> Factors | None:
    """The `keep` part of the patch's finest grid; None if no pixel of the patch gets a result."""
    if (seen := model.observe(patch)) is None:
        return None
    observation, degradation, extras = model.observation, seen.degradation, {}
    if isinstance(model.method, PaperMethod):
        maps = model.method(observation, seen, model.gamma)
    else:
        estimate = model.method(seen, model.gamma)
        maps = estimate.maps
        for region in model.regions:
            region.blend(seen, patch.window, maps, model.gamma)
        for index, rare in estimate.rare.items():
            extra = degradation.deblur(rare[None] * np.float32(observation.cube.spread[index]))[0][
                keep
            ]
            if extra.any():
                extras[int(observation.cube.used[index])] = extra.copy()
    constant = np.where(seen.valid[keep], np.float32(1), np.float32(np.nan))
    gaps = np.isnan(observation.geometry.over(patch.coarse, patch.fine[0]).values)
    gaps &= seen.cube_valid
    for band in observation.cube.used[gaps.any((1, 2))[observation.cube.used]]:
        extra = extras.setdefault(int(band), np.zeros_like(constant))
        extra[degradation.nearest(gaps[band])[keep]] = np.nan
    return Factors(np.concatenate([maps[:, *keep], constant[None]]), extras)


def fuse_patch(model: SceneModel, patch: Patch, keep: Window) -> np.ndarray:
    """The same in all bands of the cube; NaN for no data."""
    if (factors := factor_patch(model, patch, keep)) is None:
        shape = patch.fine[0].values[0][keep].shape
        return np.full((len(model.basis), *shape), np.nan, np.float32)
    return factors.expanded(model.basis)

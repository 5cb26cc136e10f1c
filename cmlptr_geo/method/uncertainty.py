"""Maps of a patch's predicted error, of changed ground, and of the detail that is injected."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cmlptr_geo.core.patch import Patch, Window
from cmlptr_geo.method.calibration.model import Calibration
from cmlptr_geo.method.guided.error_model import ErrorModel
from cmlptr_geo.method.guided.method import GuidedMethod
from cmlptr_geo.method.numerics.filters import sum_of_squares
from cmlptr_geo.method.tile import SceneModel, fuse_patch


@dataclass(frozen=True)
class UncertaintyModel:
    guided: SceneModel
    applied: SceneModel  # the same, or else the paper's method
    errors: ErrorModel

    @classmethod
    def fit(
        cls, sample: Sequence[Patch], guided: Calibration, applied: SceneModel
    ) -> UncertaintyModel:
        model = guided.model
        assert isinstance(model.method, GuidedMethod)
        seen = [part for patch in sample if (part := model.observe(patch))]
        spread = model.observation.cube.spread
        noise = guided.native_noise / model.observation.dates[0].bands.scaling.spread
        return cls(
            model,
            applied,
            ErrorModel.fit(model.method, seen, spread, noise, model.gamma),
        )

    def maps(self, patch: Patch, keep: Window) -> np.ndarray:
        """Three bands: the predicted RMS error over bands; 1 where no date shows the cube's ground,
        else 0; and the share of the detail there that the fine image supplies."""
        model = self.guided
        assert isinstance(model.method, GuidedMethod)
        if (seen := model.observe(patch)) is None:
            return np.full((3, *patch.fine[0].values[0][keep].shape), np.nan, np.float32)
        estimate, unseen = model.method(seen, model.gamma), seen.changed | seen.missing
        squared = self.errors(model.method, seen, estimate)[keep]
        if not isinstance(self.applied.method, GuidedMethod):
            gap = fuse_patch(self.applied, patch, keep) - fuse_patch(model, patch, keep)
            squared += sum_of_squares(np.nan_to_num(gap)) / len(model.observation.cube.used)
        used = estimate.explained(seen.degradation) * ~unseen
        return np.where(seen.valid[keep], [np.sqrt(squared), unseen[keep], used[keep]], np.nan)

    def uncertainty(self, patch: Patch, keep: Window) -> np.ndarray:
        return self.maps(patch, keep)[:2]

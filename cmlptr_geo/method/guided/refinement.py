"""Brings the guide into line with the cube, for the components in which it misses much."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cmlptr_geo.method.guided.local import LocalModel
from cmlptr_geo.method.guided.observed import Observed, sampled
from cmlptr_geo.method.guided.residual import (
    EdgeFilter,
    spread,
    squared_steps,
    with_low_rank_gradients,
)
from cmlptr_geo.method.numerics.filters import high_pass, smooth, sum_of_squares
from cmlptr_geo.method.numerics.tuning import Tuning
from cmlptr_geo.method.solver.operators import mode_product
from cmlptr_geo.method.spatial.degradation import Degradation

_ITERATED = 2
# The factor on a pixel's error variance where the reference date is missing or saturated.
_INEXACT = 4


@dataclass(frozen=True)
class Structure:
    """The leading components of the fine image, in the forms that the refinement takes."""

    components: np.ndarray  # (K, H, W)
    between: np.ndarray  # (K, h, w): their detail between coarse pixels
    within: np.ndarray  # (K, H, W): and within them
    texture: np.ndarray  # (H, W): the local mean square of that, over the usual


@dataclass(frozen=True)
class Refinement:
    local: LocalModel
    texture: float  # the usual mean square of the components' detail within coarse pixels
    step: float  # and of their steps between neighbouring pixels
    tuning: Tuning

    @classmethod
    def fit(
        cls,
        seen: Sequence[Observed],
        fines: Sequence[np.ndarray],
        local: LocalModel,
        tuning: Tuning,
    ) -> Refinement:
        components = [mode_product(local.components, fine) for fine in fines]
        within = [
            sum_of_squares(part.degradation.detail(maps))[None]
            for part, maps in zip(seen, components, strict=True)
        ]
        texture, step = (
            float(sampled(seen, maps).mean()) + 1e-20
            for maps in (within, [squared_steps(maps) for maps in components])
        )
        return cls(local, texture, step, tuning)

    @property
    def finer(self) -> float:
        """The fine image's detail within coarse pixels, over that between them."""
        return self.texture / len(self.local.components)

    def structure(self, seen: Observed, fine: np.ndarray) -> Structure:
        components = mode_product(self.local.components, fine)
        coarse = seen.degradation.degrade(components)
        within = seen.degradation.deblur(-coarse, components.copy())
        texture = smooth(sum_of_squares(within)) / np.float32(self.texture)
        return Structure(components, high_pass(coarse, seen.trusted), within, texture)

    def placed(
        self,
        seen: Observed,
        structure: Structure,
        residual: np.ndarray,
        size: np.ndarray,
        gamma: float,
    ) -> np.ndarray:
        """The residual, of usual `size`, on the fine grid: stepping where the fine image does."""
        degradation, tuning = seen.degradation, self.tuning
        steps = squared_steps(structure.components)
        steps /= np.float32(tuning.edge_contrast * self.step)
        variance = np.sqrt(np.sqrt(structure.texture + np.float32(0.3)))
        variance[seen.inexact] *= _INEXACT
        edges = EdgeFilter(steps, tuning.edge_radius * min(degradation.step))
        maps = spread(degradation, residual, edges, variance, tuning.edge_rounds)
        if tuning.prior_steps:
            unit = size[:_ITERATED, None, None].astype(np.float32)
            maps[:_ITERATED] = unit * with_low_rank_gradients(
                degradation, maps[:_ITERATED] / unit, structure.components[0], gamma, tuning
            )
        return maps


def attenuate(degradation: Degradation, maps: np.ndarray, share: np.ndarray) -> None:
    """In place, take a coarse map's `share` off the detail under half a coarse pixel."""
    finest = smooth(maps, max(1, round(np.log2(0.7 * min(degradation.step)))))
    finest -= maps
    finest *= degradation.interpolate(share[None])
    maps += finest


def blend_brovey(
    degradation: Degradation,
    maps: np.ndarray,
    spectrum: np.ndarray,
    light: np.ndarray,
    share: float,
) -> None:
    """In place, replace a `share` of the maps' detail by Brovey's: S (Y / low-passed Y - 1).

    A panchromatic band Y says nothing of colour, so the coarse `spectrum` S nearby has to.
    """

    def low_passed(values: np.ndarray) -> np.ndarray:
        return degradation.cubic(degradation.degrade(values))

    relative = light / np.maximum(low_passed(light[None]), light.min()) - 1
    maps += np.float32(share) * (degradation.cubic(spectrum) * relative - maps + low_passed(maps))

"""A guided model of its own for a place that is unlike the rest of the scene."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from cmlptr_geo.core.patch import Window
from cmlptr_geo.method.guided.learning import Radiometry
from cmlptr_geo.method.guided.method import GuidedMethod
from cmlptr_geo.method.guided.observed import Observed
from cmlptr_geo.method.solver.operators import mode_product

# In coarse pixels: the margin over which the model fades out, and the halo that it is solved with.
_FADE, _HALO = 4, 7
_LEAST_CLEAN = 0.5  # of a region's coarse pixels; under a cloud there is nothing to learn


@dataclass(frozen=True)
class RegionalModel:
    """Within its windows the maps are A + w (T A' - A), for the scene's maps A and its own A'.

    T converts between the two subspaces. The weight w depends only on the position in the scene,
    so it is the same in any tile.
    """

    windows: tuple[Window, ...]  # in output pixels
    method: GuidedMethod
    to_scene: np.ndarray  # (R, R'): T

    def blend(self, seen: Observed, patch: Window, maps: np.ndarray, gamma: float) -> None:
        """In place, into the scene's (R, H, W) `maps` of the patch that covers `patch`."""
        step = max(seen.degradation.step)
        rows, cols = (np.arange(span.start, span.stop) for span in patch)
        weight = np.zeros(seen.valid.shape, np.float32)
        for down, across in self.windows:
            fades = _faded(rows, down, _FADE * step), _faded(cols, across, _FADE * step)
            np.maximum(weight, np.outer(*fades), out=weight)
        if not (weight * seen.valid).any():
            return
        halo = round(_HALO * step)
        down, across = (
            slice(max(at[0] - halo, 0), at[-1] + 1 + halo)
            for at in (np.flatnonzero(weight.any(1)), np.flatnonzero(weight.any(0)))
        )
        if part := seen.cropped((down, across)):
            own = mode_product(self.to_scene, self.method(part, gamma).maps)
            maps[:, down, across] += weight[down, across] * (own - maps[:, down, across])


def fit_regions(
    scene: GuidedMethod,
    unusual: Sequence[tuple[Window, Observed, bool]],
    radiometry: Radiometry,
    rank: int | None,
) -> tuple[RegionalModel, ...]:
    """One model for each group of `unusual` windows that touch, if any of them is marked True."""
    groups: list[list[tuple[Window, Observed, bool]]] = []
    for entry in unusual:
        near = [group for group in groups if any(_touch(entry[0], window) for window, *_ in group)]
        groups = [group for group in groups if not any(group is other for other in near)]
        groups.append([*chain.from_iterable(near), entry])
    regions = []
    for group in groups:
        windows, seen, strange = zip(*group, strict=True)
        if any(strange) and np.mean([part.clean.mean() for part in seen]) >= _LEAST_CLEAN:
            method = GuidedMethod.fit(seen, radiometry, rank, scene.tuning)
            to_scene = scene.subspace.analysis @ method.subspace.synthesis
            regions.append(RegionalModel(windows, method, to_scene))
    return tuple(regions)


def _touch(one: Window, other: Window) -> bool:
    return all(a.start <= b.stop and b.start <= a.stop for a, b in zip(one, other, strict=True))


def _faded(lines: np.ndarray, span: slice, margin: float) -> np.ndarray:
    """1 within the span, falling to 0 a `margin` outside it."""
    return np.clip(1 + np.minimum(lines - span.start, span.stop - 1 - lines) / margin, 0, 1)

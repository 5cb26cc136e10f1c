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
_LEAST_NOVELTY = 0.25
# Of what the scene's model leaves unexplained. One that leaves more takes a few errors for change.
_MOST_UNEXPLAINED = 1.5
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


@dataclass(frozen=True)
class UnusualWindow:
    window: Window
    seen: Observed
    novelty: float  # as `Scan` measures it
    explained: float  # the share of the cube's detail, by the scene's model


def fit_regions(
    scene: GuidedMethod, unusual: Sequence[UnusualWindow], radiometry: Radiometry, rank: int | None
) -> tuple[RegionalModel, ...]:
    """A model for each group of windows that touch, if it is novel enough and fits well."""
    groups: list[list[UnusualWindow]] = []
    for new in unusual:
        near = [group for group in groups if any(_touch(new.window, old.window) for old in group)]
        groups = [group for group in groups if not any(group is other for other in near)]
        groups.append([*chain.from_iterable(near), new])
    regions = []
    for group in groups:
        is_novel = max(part.novelty for part in group) > _LEAST_NOVELTY
        if not is_novel or np.mean([part.seen.clean.mean() for part in group]) < _LEAST_CLEAN:
            continue
        method = GuidedMethod.fit([part.seen for part in group], radiometry, rank, scene.tuning)
        by_scene = sum(1 - part.explained for part in group)
        if (1 - method.explained_by_window).sum() <= _MOST_UNEXPLAINED * by_scene:
            to_scene = scene.subspace.analysis @ method.subspace.synthesis
            regions.append(RegionalModel(tuple(part.window for part in group), method, to_scene))
    return tuple(regions)


def _touch(one: Window, other: Window) -> bool:
    return all(a.start <= b.stop and b.start <= a.stop for a, b in zip(one, other, strict=True))


def _faded(lines: np.ndarray, span: slice, margin: float) -> np.ndarray:
    """1 within the span, falling to 0 a `margin` outside it."""
    return np.clip(1 + np.minimum(lines - span.start, span.stop - 1 - lines) / margin, 0, 1)

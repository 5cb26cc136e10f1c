"""Chooses the part of a scene that the report shows, and fuses it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cmlptr_geo.core.grid import Window, grow, intersect, relative, shape_of
from cmlptr_geo.core.patch import Patch
from cmlptr_geo.fusion import Fusion, Plan
from cmlptr_geo.method.calibration.sample import draw
from cmlptr_geo.method.tile import fuse_patch
from cmlptr_geo.resources import one_blas_thread

# Lossless pictures of this size keep the page under 2 MB even if they show pure noise.
_HEIGHT, _WIDTH = 352, 480
# Of the longer side: a marker this near the edge would be cut off.
_MARKER_MARGIN = 0.06
_DISTANCE_QUANTILE = 0.8  # The very farthest candidate would lie in a corner.
_ARROWS = 20  # along the longer side


@dataclass(frozen=True)
class Excerpt:
    """A `window` of the output. Images are (band, y, x), with NaN for no data."""

    window: Window
    fused: np.ndarray
    uncertainty: np.ndarray  # the three maps of `UncertaintyModel`
    shifts: np.ndarray  # (4, n): some coarse pixels' row and column, and their shift in fine pixels
    _spectra: np.ndarray  # (band, n): the cube's pixels
    _over: np.ndarray  # (y, x): which of them lies over each fine pixel

    @property
    def valid(self) -> np.ndarray:
        return np.isfinite(self.uncertainty[0])

    def cube(self, bands: Sequence[int]) -> np.ndarray:
        """These bands of the cube, moved by its shift and repeated onto the fine grid."""
        return np.where(self.valid, self._spectra[list(bands)][:, self._over], np.nan)

    def spectrum_before(self, row: int, col: int) -> np.ndarray:
        return self._spectra[:, self._over[row, col]]

    def places(self, bands: Sequence[int]) -> dict[str, tuple[int, int]]:
        """A typical, a dark, a bright and a much changed pixel in `bands`, far from each other."""
        after = self.fused[list(bands)]
        brightness, change = after.sum(0), np.abs(after - self.cube(bands)).sum(0)
        usable = np.isfinite(change)
        margin = math.ceil(_MARKER_MARGIN * max(usable.shape))
        inner = np.zeros_like(usable)
        inner[margin:-margin, margin:-margin] = True
        pixels = np.argwhere(usable & inner if (usable & inner).any() else usable)
        if not len(pixels):
            return {}
        chosen: dict[str, tuple[int, int]] = {}
        for kind, measure, quantiles in (
            ("Much changed", change, (0.98, 0.995)),
            ("Bright", brightness, (0.92, 0.98)),
            ("Dark", brightness, (0.02, 0.08)),
            ("Typical", brightness, (0.45, 0.55)),
        ):
            values = measure[*pixels.T]
            low, high = np.quantile(values, quantiles, method="nearest")
            candidates = pixels[(values >= low) & (values <= high)]
            others = np.array(list(chosen.values()) or [(0, 0)])
            distance = np.linalg.norm(candidates[:, None] - others, axis=2).min(1)
            order = np.argsort(distance, kind="stable")
            row, col = candidates[order[int(_DISTANCE_QUANTILE * len(order))]].tolist()
            chosen[kind] = row, col
        return dict(reversed(chosen.items()))


def excerpt_of(fusion: Fusion, sample: Sequence[Patch]) -> Excerpt | None:
    """None if the output has no data, as within bounds that hold only cloud."""
    plan, model = fusion.plan, fusion.calibration.model
    if plan.area != plan.grid.window:
        sample = draw(
            plan.pair.patches,
            plan.grid.window,
            (ratio := max(plan.pair.ratio)),
            fusion.margin / ratio,
        )
    if not sample:
        return None
    window = _window_around(max(sample, key=lambda patch: _interest(patch, plan)), plan)
    grown = intersect(grow(window, fusion.overlap), plan.pair.extent)
    keep = relative(window, grown)
    (patch,) = plan.pair.patches([grown], fusion.margin)
    with one_blas_thread():
        fused, uncertainty = (
            fuse_patch(model, patch, keep),
            fusion.uncertainty_model.maps(patch, keep),
        )
        seen = model.observe(patch)
    inside = _inside(plan, window)
    fused, uncertainty = (np.where(inside, maps, np.nan) for maps in (fused, uncertainty))
    if seen is None or np.isnan(uncertainty[0]).all():
        return None
    coarse, fine = model.observation.geometry.over(patch.coarse, patch.fine[0]), patch.fine[0]
    numbers = np.arange(coarse.values[0].size).reshape(coarse.values.shape[1:])
    places = seen.degradation.centres + np.reshape([fine.rows[0], fine.cols[0]], (2, 1, 1))
    shifts = places - np.array(np.meshgrid(coarse.rows, coarse.cols, indexing="ij"))
    places -= np.reshape([span.start for span in window], (2, 1, 1))
    shown = seen.cube_valid & (places >= 0).all(0) & (fused.shape[1:] > places.T).T.all(0)
    shown[shown] = inside[*places[:, shown].astype(int)]
    every = math.ceil(max(numbers.shape) / _ARROWS)
    arrows = np.concatenate([places, shifts])[:, ::every, ::every][:, shown[::every, ::every]]
    spectra = coarse.values.reshape(len(coarse.values), -1)
    return Excerpt(
        window, fused, uncertainty, arrows, spectra, seen.degradation.nearest(numbers)[keep]
    )


def _inside(plan: Plan, window: Window) -> np.ndarray:
    """Which pixels of a window of the output lie in the area of interest."""
    return plan.pair.aoi.inside(window) if plan.pair.aoi else np.ones(shape_of(window), bool)


def _wanted(patch: Patch, plan: Plan) -> np.ndarray:
    """Which of a patch's fine pixels have data, and lie in the area of interest."""
    fine = patch.fine[0]
    rows, cols = (np.round(lines).astype(int) for lines in (fine.rows, fine.cols))
    inside = _inside(plan, (slice(rows[0], rows[-1] + 1), slice(cols[0], cols[-1] + 1)))
    return np.isfinite(fine.values).any(0) & inside[np.ix_(rows - rows[0], cols - cols[0])]


def _interest(patch: Patch, plan: Plan) -> float:
    """High for a patch full of data and of detail. Medians ignore the edges of clouds."""
    fine = patch.fine[0].values
    steps = np.abs(np.diff(fine, axis=2))
    steps = steps[np.isfinite(steps)]
    cover = np.isfinite(patch.coarse.values).any(0).mean() * _wanted(patch, plan).mean()
    return float(cover**2 * np.median(steps)) if steps.size else 0.0


def _window_around(patch: Patch, plan: Plan) -> Window:
    """The whole output if it is small enough."""
    shape = height, width = plan.grid.shape
    if height * width <= _HEIGHT * _WIDTH and max(shape) <= 1.5 * _WIDTH:
        return plan.grid.window
    fine = patch.fine[0]
    rows, cols = np.nonzero(_wanted(patch, plan))
    if len(rows):
        middle = np.argmin(np.hypot(rows - np.median(rows), cols - np.median(cols)))
        centre = fine.rows[rows[middle]], fine.cols[cols[middle]]
    elif plan.pair.aoi:  # The sample has missed small or thin polygons.
        centre = plan.pair.aoi.point_in(plan.grid.window)
    else:
        centre = fine.rows.mean(), fine.cols.mean()
    spans = []
    for at, side, size in zip(centre, (_HEIGHT, _WIDTH), shape, strict=True):
        start = int(np.clip(at - side // 2, 0, max(size - side, 0)))
        spans.append(slice(start, min(start + side, size)))
    return spans[0], spans[1]

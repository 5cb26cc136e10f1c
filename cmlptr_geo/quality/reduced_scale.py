"""Wald's test: degrade both images, fuse those, and take the original cube as the truth."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, product

import numpy as np
from scipy import ndimage

from cmlptr_geo.core.patch import Layer, Patch, Window
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.fusion import Fusion, Plan
from cmlptr_geo.method.calibration.coregistration import SEARCH_RADII
from cmlptr_geo.method.calibration.model import LocalEstimate
from cmlptr_geo.method.calibration.scene import calibrate
from cmlptr_geo.method.tile import WHOLE, SceneModel, fuse_patch
from cmlptr_geo.quality.degrading import coarsened, degraded, inside

_Two = tuple[float, float]

# Pixels of the degraded cube, along a window and in all.
_WANTED_SIDE, _LEAST_SIDE = 24, 4
_WANTED_PIXELS, _LEAST_PIXELS = 100, 24
_LEAST_REDUCTION = 2.0
# Bounds on what is read: a window's side in coarse and in fine pixels, and fine pixels in all.
_COARSE_SIDE, _FINE_SIDE, _FINE_PIXELS = (48, 112), 900, 2_500_000
_MOST_WINDOWS = 6
_PART_SIDE = 24  # coarse pixels
_FLAT = 0.5  # of the error of upsampling in the whole test
_ROUNDING = 1e-6  # of the cube's largest value


class Untestable(Exception):
    """The test cannot be run on this scene. The message says why."""


@dataclass(frozen=True)
class WaldTest:
    """RMS errors in each band of the cube, NaN in bad ones; and both in the worst part."""

    reduction: float
    fused: np.ndarray
    upsampled: np.ndarray
    worst: tuple[float, float] = math.nan, math.nan
    worst_at: tuple[float, float] = math.nan, math.nan  # its middle, as an output row and column


@dataclass(frozen=True)
class _Place:
    """The cube, and each date's bands degraded onto the cube's pixels."""

    cube: Layer
    dates: tuple[Layer, ...]
    origin: tuple[float, float]  # of the cube's first pixel, in output pixels

    @property
    def valid(self) -> np.ndarray:
        return np.isfinite(self.cube.values).any(0)


def run_wald_test(fusion: Fusion, sample: Sequence[Patch]) -> WaldTest:
    """The degraded pair is calibrated afresh, so that nothing is learnt from the truth."""
    plan, model = fusion.plan, fusion.calibration.model
    read = (
        plan.pair.patches([window], fusion.margin)[0]
        for window in _windows(plan, fusion.calibration.places)
    )
    places = [place for patch in read if (place := _on_the_cubes_grid(model, patch))]
    step = _reduction(places, plan.pair.ratio)
    places = [place for place in places if min(np.divide(place.valid.shape, step)) >= 2]
    patches = [_reduced(model, place, plan, step, sample[0]) for place in places]
    settings = replace(plan.settings, register=False, repair=False, fill_gaps=False)
    try:
        inputs = replace(
            plan.inputs, date_bands=tuple(plan.pair.date_bands[d] for d in model.sharpeners)
        )
        inputs = replace(inputs, date_names=inputs.date_names[: len(inputs.date_bands)])
        reduced_model = calibrate(patches, inputs, settings, fusion.tuning, SEARCH_RADII[-1]).model
    except CmlptrError:
        raise Untestable("the two images have too little in common once degraded") from None

    squares, counts = np.zeros((2, plan.band_count)), np.zeros(plan.band_count)
    parts = []
    for place, patch in zip(places, patches, strict=True):
        results = fuse_patch(reduced_model, patch, WHOLE), _cubic(patch.coarse, place.cube)
        errors = np.stack(results) - place.cube.values
        scored = np.isfinite(errors).all(0)
        squares += np.square(errors, dtype=float).sum((2, 3), where=scored)
        counts += scored.sum((1, 2))
        parts += _parts(np.where(scored, errors, np.nan), place, plan.pair.ratio)
    if not counts.any():
        raise Untestable("no pixel keeps its data once degraded")
    fused, upsampled = np.sqrt(squares / np.where(counts, counts, np.nan))
    if np.nanmax(upsampled) <= _ROUNDING * fusion.calibration.peak:
        raise Untestable("the cube has no detail to restore")
    # On flat ground both errors are noise, and their ratio says nothing.
    least = _FLAT * np.sqrt(np.nanmean(upsampled**2))
    worst = max(parts, key=lambda part: part[0][0] / max(part[0][1], least), default=())
    return WaldTest(math.sqrt(math.prod(step)), fused, upsampled, *worst)


def _parts(
    errors: np.ndarray, place: _Place, ratio: tuple[float, float]
) -> list[tuple[_Two, _Two]]:
    """From (2, B, h, w) errors: both RMS values and the middle of each part that has data."""
    edges = (
        np.linspace(0, size, max(size // _PART_SIDE, 1) + 1).astype(int)
        for size in errors.shape[2:]
    )
    parts = []
    for rows, cols in product(*map(pairwise, edges)):
        own = errors[:, :, slice(*rows), slice(*cols)]
        if np.isfinite(own[0]).any(0).mean() > 0.5:
            fused, upsampled = np.sqrt(np.nanmean(np.square(own, dtype=float), (1, 2, 3))).tolist()
            row, col = (place.origin + np.mean([rows, cols], axis=1) * ratio).tolist()
            parts.append(((fused, upsampled), (row, col)))
    return parts


def _windows(plan: Plan, places: Sequence[LocalEstimate]) -> list[Window]:
    """A few large windows that do not overlap, where the sample found data.

    Up to half of them hold its unusual places.
    """
    ratio = max(plan.pair.ratio)
    side = min(ratio * np.clip(_WANTED_SIDE * ratio, *_COARSE_SIDE), max(_FINE_SIDE, 14 * ratio))
    axes = []
    for span in plan.area:
        count = math.ceil((span.stop - span.start) / side / 1.2)
        edges = np.linspace(span.start, span.stop, count + 1).round().astype(int).tolist()
        axes.append([slice(*pair) for pair in pairwise(edges)])

    def touched(axis: list[slice], own: slice) -> list[int]:
        shared = np.array([min(span.stop, own.stop) - max(span.start, own.start) for span in axis])
        return np.flatnonzero(shared >= 0.8 * shared.max()).tolist()

    def cells(chosen: Iterable[LocalEstimate]) -> list[tuple[int, ...]]:
        found = (cell for place in chosen for cell in product(*map(touched, axes, place.window)))
        return list(dict.fromkeys(found))

    count = int(np.clip(_FINE_PIXELS // side**2, 1, _MOST_WINDOWS))
    unusual = cells(place for place in places if place.unusual)[: count // 2]
    others, count = sorted(set(cells(places)) - set(unusual)), count - len(unusual)
    spread = np.unique(((np.arange(count) + 0.5) * len(others) / count).astype(int))
    taken = unusual + [others[index] for index in spread if others]
    return [(axes[0][row], axes[1][col]) for row, col in taken]


def _on_the_cubes_grid(model: SceneModel, patch: Patch) -> _Place | None:
    """With the shift and the cube's flaws undone. None if the images share no data here."""
    if (seen := model.observe(patch)) is None:
        return None
    recorded, dates = model.observation.geometry.over(patch.coarse, patch.fine[0]), []
    cube = model.observation.restored(recorded.values, seen)
    for date, stack in zip(model.observation.dates, model.stacks(patch), strict=True):
        scaling, (bands, valid) = date.bands.scaling, date.bands(stack.values)
        dates.append(np.full((len(stack.values), *cube.shape[1:]), np.nan, np.float32))
        dates[-1][scaling.used] = degraded(
            seen.degradation, np.where(valid, scaling.restored(bands), np.nan)
        )
    valid = inside(seen.degradation) & np.isfinite(np.concatenate(dates)).any(0) & seen.cube_valid
    if not valid.any():
        return None
    (box,) = ndimage.find_objects(valid.astype(np.uint8))
    rows, cols = (
        round(lines[0] / step) + np.arange(span.start, span.stop, dtype=float)
        for lines, step, span in zip(
            (patch.fine[0].rows, patch.fine[0].cols), patch.coarse.step, box, strict=True
        )
    )
    cube_layer, *layers = (
        Layer(np.where(valid, values, np.float32(np.nan))[:, *box], rows, cols, (1, 1))
        for values in (cube, *dates)
    )
    origin = recorded.rows[box[0].start], recorded.cols[box[1].start]
    return _Place(cube_layer, tuple(layers), origin)


def _reduction(places: Sequence[_Place], ratio: tuple[float, float]) -> tuple[float, float]:
    """The pair's own ratio, or as much of it as leaves enough pixels to calibrate on."""
    pixels = sum(place.valid.sum() for place in places)
    widest = max((min(place.valid.shape) for place in places), default=0)
    most = min(math.sqrt(pixels / _WANTED_PIXELS), widest / _LEAST_SIDE)
    most = max(math.floor(2 * most) / 2, _LEAST_REDUCTION)
    if pixels < _LEAST_PIXELS * most**2 or widest < _LEAST_SIDE * most:
        raise Untestable("the images share too small an area")
    return min(ratio[0], most), min(ratio[1], most)


def _reduced(
    model: SceneModel, place: _Place, plan: Plan, step: tuple[float, float], like: Patch
) -> Patch:
    """The degraded pair. Coarser bands of the fine image stay coarser than the rest."""
    dates = []
    for stack, (date, sharpeners) in zip(place.dates, model.sharpeners.items(), strict=True):
        edges = np.cumsum([len(bands) for bands in plan.pair.date_bands[date]])[:-1]
        finest, *others = (replace(stack, values=part) for part in np.split(stack.values, edges))
        layers = [finest]
        for values, sharpener, layer in zip(others, sharpeners, like.dates[date][1:], strict=True):
            own = min(layer.step[0], step[0]), min(layer.step[1], step[1])
            layers.append(coarsened(values, sharpener.observation.geometry.psf, layer.step, own))
        dates.append(tuple(layers))
    cube = coarsened(place.cube, model.observation.geometry.psf, plan.pair.ratio, step)
    return Patch(cube, dates[0], tuple(dates[1:]))


def _cubic(coarse: Layer, onto: Layer) -> np.ndarray:
    """Interpolate by cubic splines. Holes take the nearest value, to avoid ringing."""
    values = coarse.values.copy()
    for band in values:
        if (holes := np.isnan(band)).any() and not holes.all():
            band[:] = band[*ndimage.distance_transform_edt(holes, return_indices=True)[1]]
    down, across = (
        np.array(
            [
                ndimage.map_coordinates(unit, [(lines - centres[0]) / step], mode="nearest")
                for unit in np.eye(len(centres), dtype=np.float32)
            ]
        )
        for lines, centres, step in zip(
            (onto.rows, onto.cols), (coarse.rows, coarse.cols), coarse.step, strict=True
        )
    )
    return down.T @ values @ across

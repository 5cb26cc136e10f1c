"""Degrades the result to each input again, and measures what is left over."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cmlptr_geo.core.patch import Layer, Patch
from cmlptr_geo.method.calibration.model import Calibration
from cmlptr_geo.method.spatial.degradation import Degradation
from cmlptr_geo.method.tile import WHOLE, fuse_patch, stacked
from cmlptr_geo.quality.degrading import degraded, inside

_MOST_PIXELS = 250_000  # fine ones
# A patch is fused in all bands at once, so its side is bounded: in fine pixels, or else coarse.
_FINE_SIDE, _COARSE_SIDE = 420, 6
_WHOLE_FOOTPRINT = 0.98


class Misfit(NamedTuple):
    """RMS values as a share of the image's own; NaN where nothing can be compared."""

    misfit: float
    noise: float


def misfits(calibration: Calibration, sample: Sequence[Patch]) -> tuple[Misfit, Misfit]:
    """To the cube, and to the fine image of the reference date."""
    sample, model = [_middle(patch) for patch in sample], calibration.model
    observation, pixels = model.observation, sum(patch.fine[0].values[0].size for patch in sample)
    noise = np.zeros((len(model.basis), 1, 1))
    noise[observation.cube.used, 0, 0] = observation.noise.sigma * observation.cube.spread
    cube, fine = np.zeros(3), np.zeros(3)
    for patch in sample[:: math.ceil(pixels / _MOST_PIXELS)]:
        if seen := model.observe(patch):
            fused = fuse_patch(model, patch, WHOLE)
            recorded = observation.geometry.over(patch.coarse, patch.fine[0]).values
            cube += _energies(
                observation.restored(recorded, seen), _seen_through(seen.degradation, fused), noise
            )
            for compared in _fine_layers(calibration, patch, fused):
                fine += _energies(*compared)
    return _shares(*cube), _shares(*fine)


def _middle(patch: Patch) -> Patch:
    fine = patch.fine[0]
    side = max(_FINE_SIDE, round(_COARSE_SIDE * max(patch.coarse.step)))
    rows, cols = (
        slice(max(size - side, 0) // 2, (size + side) // 2) for size in fine.values.shape[1:]
    )
    dates = [
        (Layer(own.values[:, rows, cols], fine.rows[rows], fine.cols[cols], fine.step), *coarser)
        for own, *coarser in patch.dates
    ]
    return Patch(patch.coarse, dates[0], tuple(dates[1:]))


def _fine_layers(
    calibration: Calibration, patch: Patch, fused: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
    """Each fine band on its own grid, the result's version and its noise, in the cube's units."""
    model, finest = calibration.model, patch.fine[0]
    observation, reference = model.observation, model.observation.dates[0]
    response, gain, offset = reference.responses.in_cube_units(observation.cube)
    degradations: list[Degradation | None] = [None] * len(finest.values)
    for sharpener, layer in zip(model.sharpeners[0], patch.fine[1:], strict=True):
        layer = sharpener.observation.geometry.over(layer, finest)
        own = (
            sharpener.observation.geometry.degradation(layer, finest) if layer.values.size else None
        )
        degradations += [own] * len(layer.values)
    bands, valid = reference.bands(stacked(model.sharpeners[0], patch.fine).values)
    noise = calibration.native_noise / reference.bands.scaling.spread
    for index in np.flatnonzero(reference.responses.measuring):
        under = np.flatnonzero(response[index])
        weights = response[index, under].astype(np.float32)
        both = np.stack(
            [
                np.where(valid, (bands[index] - offset[index]) / gain[index], np.nan),
                np.tensordot(weights, fused[observation.cube.used[under]], 1),
            ]
        )
        if degradation := degradations[reference.bands.scaling.used[index]]:
            both = _seen_through(degradation, both)
        yield both[0], both[1], noise[index] / gain[index]


def _seen_through(degradation: Degradation, values: np.ndarray) -> np.ndarray:
    return np.where(inside(degradation), degraded(degradation, values, _WHOLE_FOOTPRINT), np.nan)


def _energies(
    recorded: np.ndarray, predicted: np.ndarray, noise: np.ndarray | float
) -> list[float]:
    both = np.isfinite(recorded) & np.isfinite(predicted)
    values = recorded[both].astype(float)
    return [
        np.square(values - predicted[both]).sum(),
        (np.square(noise) * both).sum(),
        np.square(values).sum(),
    ]


def _shares(misfit: float, noise: float, signal: float) -> Misfit:
    return Misfit(*(math.sqrt(part / signal) if signal else math.nan for part in (misfit, noise)))

"""Degrades the result to each input again, and measures what is left over."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from cmlptr_geo.calibration.scene import Calibration
from cmlptr_geo.imagery.patch import Layer, Patch
from cmlptr_geo.model.link import Link
from cmlptr_geo.model.tile import WHOLE, fuse_patch
from cmlptr_geo.quality.degrading import degraded, inside

_MOST_PIXELS = 250_000  # fine ones
# A patch is fused in all bands at once, so its side is bounded: in fine pixels, or else coarse.
_FINE_SIDE, _COARSE_SIDE = 420, 6
_WHOLE_FOOTPRINT = 0.98


def misfits(calibration: Calibration, sample: Sequence[Patch]) -> tuple[float, float]:
    """The RMS misfit to the cube and to the fine image, as a share of that image's RMS value.

    It is NaN where nothing can be compared.
    """
    sample = [_middle(patch) for patch in sample]
    pixels = sum(patch.fine[0].values[0].size for patch in sample)
    cube, fine = np.zeros(2), np.zeros(2)
    for patch in sample[:: math.ceil(pixels / _MOST_PIXELS)]:
        link = Link(calibration.model.sensors.optics, patch.coarse, patch.fine[0])
        if link.coarse.size:
            fused = fuse_patch(calibration.model, patch, WHOLE)
            cube += _energies(link.coarse, _seen_through(link, fused))
            for recorded, predicted in _fine_layers(calibration, patch, fused):
                fine += _energies(recorded, predicted)
    return _share(*cube), _share(*fine)


def measured_bands(calibration: Calibration) -> np.ndarray:
    """Which of the fine bands in use measure light that the cube has too."""
    response = calibration.model.sensors.in_cube_units()[0]
    return ~calibration.declared.beyond & response.any(1)


def _middle(patch: Patch) -> Patch:
    fine = patch.fine[0]
    side = max(_FINE_SIDE, round(_COARSE_SIDE * max(patch.coarse.step)))
    rows, cols = (
        slice(max(size - side, 0) // 2, (size + side) // 2) for size in fine.values.shape[1:]
    )
    cut = Layer(fine.values[:, rows, cols], fine.rows[rows], fine.cols[cols], fine.step)
    return Patch(patch.coarse, (cut, *patch.fine[1:]))


def _fine_layers(
    calibration: Calibration, patch: Patch, fused: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each fine band on its own grid and in the cube's units, and what the result makes of it."""
    model, sensors = calibration.model, calibration.model.sensors
    response, gain, offset = sensors.in_cube_units()
    links = [
        Link(sharpener.sensors.optics, layer, patch.fine[0])
        for sharpener, layer in zip(model.sharpeners, patch.fine[1:], strict=True)
    ]
    bands: list[tuple[np.ndarray, Link | None]] = [(band, None) for band in patch.fine[0].values]
    bands += [(band, link) for link in links for band in link.coarse]
    for index in np.flatnonzero(measured_bands(calibration)):
        values, link = bands[sensors.fine.used[index]]
        if not values.size:
            continue
        standardised = (values - sensors.fine.mean[index]) / sensors.fine.spread[index]
        under = np.flatnonzero(response[index])
        weights = response[index, under].astype(np.float32)
        predicted = np.tensordot(weights, fused[sensors.cube.used[under]], 1)
        if link:
            predicted = _seen_through(link, predicted[None])[0]
        yield (standardised - offset[index]) / gain[index], predicted


def _seen_through(link: Link, values: np.ndarray) -> np.ndarray:
    return np.where(inside(link), degraded(link, values, _WHOLE_FOOTPRINT), np.nan)


def _energies(recorded: np.ndarray, predicted: np.ndarray) -> tuple[float, float]:
    both = np.isfinite(recorded) & np.isfinite(predicted)
    values = recorded[both].astype(float)
    return np.square(values - predicted[both]).sum(), np.square(values).sum()


def _share(misfit: float, signal: float) -> float:
    return math.sqrt(misfit / signal) if signal else math.nan

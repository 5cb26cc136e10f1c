"""Decides a scene's geometry: estimated where the images allow, and else as declared."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cmlptr_geo.imagery.patch import Layer
from cmlptr_geo.numerics.filters import fill_holes
from cmlptr_geo.numerics.tuning import Tuning
from cmlptr_geo.scene.sensors import FineBands
from cmlptr_geo.spatial.drift import Drift
from cmlptr_geo.spatial.field import FieldModel
from cmlptr_geo.spatial.psf import LEAST_SIGMA, Psf
from cmlptr_geo.spatial.registration import (
    USUAL_FWHM,
    band_shifts,
    compare,
    free_psf,
    register,
    shift_variance,
    significant,
)
from cmlptr_geo.spatial.sampling import Geometry
from cmlptr_geo.spatial.windows import Comparison, Window
from cmlptr_geo.spectral.scaling import Scaling
from cmlptr_geo.spectral.tone import Tone

LEAST_PIXELS = 24
# A PSF's shape accounts for less than this share of the detail, so it shows only on closer pairs.
_SHAPE_SHOWS = 0.02
_SHAPE_WINDOWS = 4
_BAND_LEVELS = 2, 2, 1, 1


@dataclass(frozen=True)
class Pairs:
    """The sample of one date: leading components of the cube, and the fine bands as they came."""

    cubes: Sequence[tuple[Layer, np.ndarray]]
    fines: Sequence[Layer]

    def windows(self, bands: FineBands, geometry: Geometry | None = None) -> list[Window]:
        """Those that have data; with a `geometry`, cropped to where it puts the cube."""
        windows = []
        for (cube, cube_valid), fine in zip(self.cubes, self.fines, strict=True):
            values, valid = bands(fine.values)
            window = Window(
                cube, cube_valid, replace(fine, values=fill_holes(values, valid)), valid
            )
            window = window.cropped(geometry) if geometry else window
            if valid.any() and window.cube_valid.any():
                windows.append(window)
        return windows


@dataclass(frozen=True)
class Registration:
    geometry: Geometry
    field: FieldModel | None
    bands: FineBands
    exact: bool  # the images agree so closely that the PSF's shape shows


def coregister(pairs: Pairs, bands: FineBands, start: Drift, tuning: Tuning) -> Registration | None:
    """Refine the search's `start`. None if too few pixels lie in both images.

    The output's position is the median of the bands' own.
    """
    geometry = replace(Geometry.declared(pairs.cubes[0][0].step, USUAL_FWHM), drift=start)
    windows = pairs.windows(bands, geometry)
    if not windows or compare(windows, geometry).count < max(LEAST_PIXELS, 2 * len(bands.shifts)):
        return None
    geometry, seen = register(windows, geometry)
    bands = with_tone(pairs, bands, geometry, seen)
    if len(bands.shifts) > 1:
        bands, middle = with_band_shifts(pairs, bands, geometry)
        geometry = replace(geometry, drift=geometry.drift.moved(middle))
    windows = pairs.windows(bands, geometry)
    geometry, seen = register(windows, geometry)
    field = FieldModel.fit(seen, tuning.field_gain) if tuning.field_gain else None
    for _ in range(2 if field else 0):
        geometry, seen = register(windows, geometry, _fields(field, windows, geometry))
        field = field.refitted(seen)
    share = seen.disagreement()
    # Where the fine image differs, a wider blur hides that, so the fit overstates the width.
    narrower = 1 + tuning.dilution * share
    down, across = (Psf(max(psf.sigma / narrower, LEAST_SIGMA)) for psf in geometry.psf)
    exact = max(share, seen.unexplained[0]) < _SHAPE_SHOWS
    middle = geometry.drift.middle
    drift = geometry.drift.moved(significant(middle, 2 * shift_variance(seen)) - middle)
    return Registration(Geometry((down, across), drift), field, bands, exact)


def with_free_psf(pairs: Pairs, expected: Pairs, found: Registration) -> Geometry:
    """From `expected`, whose cube is as the fine bands would see it: that leaves least to chance."""
    some = slice(None, None, -(-len(pairs.fines) // _SHAPE_WINDOWS))
    geometry = found.geometry
    fields = found.field and _fields(
        found.field, pairs.windows(found.bands, geometry)[some], geometry
    )
    return free_psf(expected.windows(found.bands, geometry)[some], geometry, fields)


def _fields(
    field: FieldModel | None, windows: Sequence[Window], geometry: Geometry
) -> list[np.ndarray] | None:
    return field and [
        field(
            geometry.sampling(w.cube, w.fine),
            w.cube.values,
            w.cube_valid,
            w.fine.values,
            w.fine_valid,
        )
        for w in windows
    ]


def with_tone(pairs: Pairs, bands: FineBands, geometry: Geometry, seen: Comparison) -> FineBands:
    images = [fine.values for fine in pairs.fines]

    def toned(tone: Tone) -> FineBands:
        return replace(bands, tone=tone, scaling=Scaling.fit([tone(image) for image in images]))

    def misfit(tone: Tone) -> float:
        return seen.log_misfit(
            [window.fine.values for window in pairs.windows(toned(tone), geometry)]
        )

    tone = bands.tone.fitted(images, misfit, seen.count)
    return bands if tone is bands.tone else toned(tone)


def with_band_shifts(
    pairs: Pairs, bands: FineBands, geometry: Geometry
) -> tuple[FineBands, np.ndarray]:
    """With each band's shift from the median one, shrunk by its error; and that median."""
    step = min(pairs.cubes[0][0].step)
    shifts, variance = bands.shifts, np.full(len(bands.shifts), np.inf)
    levels = list(_BAND_LEVELS)
    while levels and (windows := pairs.windows(replace(bands, shifts=shifts), geometry)):
        seen = compare(windows, geometry, level=(level := levels.pop(0)))
        if seen.count < max(LEAST_PIXELS, 2 * len(shifts)):
            break
        move, variance = band_shifts(seen)
        shifts = shifts + move
        if np.abs(move).max() < 0.15 * step:
            levels = [each for each in levels if each < level]
    middle = np.median(shifts, axis=0)
    # With a wide margin, since moving a band also blurs it a little.
    return replace(bands, shifts=significant(shifts - middle, 4 * variance + 0.03**2)), middle

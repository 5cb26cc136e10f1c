"""Refines a first co-registration, one estimate after another, on the calibration sample."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import TypeVar

import numpy as np

from cmlptr_geo.core.patch import Layer
from cmlptr_geo.method.calibration.cube_sample import LEAST_PIXELS, CubeSample, Pairs
from cmlptr_geo.method.numerics.tuning import Tuning
from cmlptr_geo.method.observation import FineBands
from cmlptr_geo.method.restoration.band_geometry import BandAlignment
from cmlptr_geo.method.restoration.band_registration import register_bands
from cmlptr_geo.method.restoration.cube import Restoration
from cmlptr_geo.method.restoration.nearest import NearestCorrection
from cmlptr_geo.method.restoration.stripes import Destriper
from cmlptr_geo.method.spatial.degradation import Degradation, Geometry
from cmlptr_geo.method.spatial.field import FieldModel
from cmlptr_geo.method.spatial.registration import band_shifts, compare, register, significant
from cmlptr_geo.method.spatial.windows import CanonicalFit, PairWindow
from cmlptr_geo.method.spectral.scaling import Scaling
from cmlptr_geo.method.spectral.tone import Tone
from cmlptr_geo.settings import FuseSettings

_Step = TypeVar("_Step", NearestCorrection, Destriper)

LEAST_SHIFT = 0.03  # fine pixels
_BAND_LEVELS = 2, 2, 1, 1  # of the high-pass filter, in the steps towards the fine bands' shifts


class Adjustment:
    """The estimates so far, and the comparison `seen` of both images under them.

    Each correction of the cube is also applied to the sample's windows, in place, so that later
    estimates see the cube as a tile will.
    """

    def __init__(
        self,
        cube_sample: CubeSample,
        fines: Sequence[Layer],
        bands: FineBands,
        cropped_by: Geometry,
        geometry: Geometry,
        seen: CanonicalFit,
    ) -> None:
        self._cube_sample, self._fines, self._cropped_by = cube_sample, fines, cropped_by
        self.bands, self.geometry, self.seen = bands, geometry, seen
        self.restoration = Restoration(cube_sample.outliers)

    def refine(self, settings: FuseSettings, tuning: Tuning) -> None:
        self._fit_tone()
        if not settings.register:
            return
        self._fit_field(tuning.field_gain)
        before = copy(self)
        self._fit_fine_bands()
        if tuning.band_geometry and (found := self._cube_bands()):
            if self.seen is not before.seen:
                # The fine bands have followed a displaced detector, so that step is taken back.
                vars(self).update(vars(before))
                found = self._cube_bands()
            if found:
                self._align_cube_bands(*found)
            self._fit_fine_bands()
        if self.seen is not before.seen:
            self._fit_field(tuning.field_gain)
        cube_sample = self._cube_sample
        if tuning.nearest and cube_sample.is_nearest_neighbour:
            nearest = NearestCorrection.fit(self._spectra(), cube_sample.noise.sigma)
            self.restoration = replace(self.restoration, nearest=self._applied(nearest))
        if settings.repair and (
            stripes := Destriper.fit(
                self._spectra(), cube_sample.noise.sigma, cube_sample.scaling.zero
            )
        ):
            self.restoration = replace(self.restoration, stripes=self._applied(stripes))

    def _register(self, start: Geometry) -> None:
        windows = self._cube_sample.pairs(self._fines).windows(self.bands, start)
        if windows and (found := register(windows, start, LEAST_PIXELS)):
            self._cropped_by, (self.geometry, self.seen) = start, found

    def _fit_tone(self) -> None:
        pairs = self._cube_sample.pairs(self._fines)
        toned = _with_tone(pairs, self.bands, self._cropped_by, self.seen)
        if toned is not self.bands:
            self.bands = toned
            self._register(self.geometry)

    def _fit_field(self, least_gain: float) -> None:
        """The drift comes from the ground that needs no dense field, if there is enough of that."""
        if not least_gain:
            return
        windows, model = self.seen.windows, FieldModel.fit(self.seen, least_gain)
        if fields := model.over(windows, self.geometry):
            level = [
                w if field is None else replace(w, cube_valid=w.cube_valid & ~field.any(0))
                for w, field in zip(windows, fields, strict=True)
            ]
            if found := register(level, self.geometry, max(self.seen.count // 3, LEAST_PIXELS)):
                self.geometry = found[0]
            for _ in range(2):
                fields = model.over(windows, self.geometry)
                if found := register(windows, self.geometry, LEAST_PIXELS, fields):
                    self.geometry, self.seen = found
                    model = model.updated(self.seen)
        self.restoration = replace(self.restoration, field=model)

    def _cube_bands(self) -> tuple[BandAlignment, np.ndarray] | None:
        cube_sample, cubes = self._cube_sample, [window.cube.values for window in self._windows()]
        return register_bands(self.seen, cubes, cube_sample.noise.sigma, cube_sample.wavelength)

    def _align_cube_bands(self, alignment: BandAlignment, common: np.ndarray) -> None:
        for window, before in zip(self._windows(), self.seen.degradations, strict=True):
            cube, degradation = (
                window.cube,
                alignment.geometry.degradation(common, before, window.cube),
            )
            cube.values[:] = alignment(cube, window.cube_valid, window.fine.values, degradation)
        self.restoration = replace(self.restoration, alignment=alignment)
        self._register(self.geometry)

    def _fit_fine_bands(self) -> None:
        if len(self.bands.shifts) > 1:
            pairs = self._cube_sample.pairs(self._fines)
            moved, middle = with_band_shifts(pairs, self.bands, self.geometry)
            if moved.shifts.any():
                self.bands = moved
                self._register(replace(self.geometry, drift=self.geometry.drift.moved(middle)))

    def _windows(self) -> list[PairWindow]:
        """Those of the comparison, with views of all the cube's bands."""
        return Pairs(self._cube_sample.cubes, self._fines).windows(self.bands, self._cropped_by)

    def _spectra(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray, Degradation]]:
        """Each window's cube, usable pixels, fine bands and operator."""
        return [
            (
                w.cube.values,
                usable[: len(w.cube.rows), : len(w.cube.cols)],
                w.fine.values,
                degradation,
            )
            for w, usable, degradation in zip(
                self._windows(), self.seen.usable, self.seen.degradations, strict=True
            )
        ]

    def _applied(self, step: _Step) -> _Step:
        for w, degradation in zip(self._windows(), self.seen.degradations, strict=True):
            w.cube.values[:] = step(w.cube.values, w.cube_valid, w.fine.values, degradation)
        return step


def _with_tone(pairs: Pairs, bands: FineBands, geometry: Geometry, seen: CanonicalFit) -> FineBands:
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
    return replace(
        bands, shifts=significant(shifts - middle, 4 * variance + LEAST_SHIFT**2)
    ), middle

"""Estimates, from a sample, how the images of a scene relate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.guided.change import ChangeModel
from cmlptr_geo.imagery.bands import Bands
from cmlptr_geo.imagery.patch import Layer
from cmlptr_geo.numerics.filters import (
    dilate,
    energy,
    fill_holes,
    high_pass,
    smooth,
    stack_windows,
)
from cmlptr_geo.numerics.statistics import least_squares, thinned
from cmlptr_geo.numerics.tuning import Tuning
from cmlptr_geo.scene.coregistration import (
    LEAST_PIXELS,
    Pairs,
    coregister,
    with_band_shifts,
    with_free_psf,
)
from cmlptr_geo.scene.sensors import Date, FineBands, Sensors
from cmlptr_geo.settings import FuseSettings
from cmlptr_geo.solver.operators import mix
from cmlptr_geo.spatial.drift import Drift
from cmlptr_geo.spatial.registration import USUAL_FWHM, compare, register
from cmlptr_geo.spatial.sampling import Geometry
from cmlptr_geo.spatial.search import Match, has_structure, search
from cmlptr_geo.spatial.windows import well_seen
from cmlptr_geo.spectral.noise import CubeNoise
from cmlptr_geo.spectral.scaling import Scaling
from cmlptr_geo.spectral.srf import Declared, Responses, fit_responses, unconfirmed_share
from cmlptr_geo.spectral.subspace import leading_components
from cmlptr_geo.spectral.tone import Tone

# With fewer coarse pixels than this, two images cannot be shown to differ.
_TO_REFUSE = 400
_MOST_COMPONENTS = 24
# How far the cube is looked for, in its own pixels: first nearby, which is quicker to read.
REACHES = 6, 31
# The share of white noise's variance that `high_pass` lets through.
_DETAIL_GAIN = 0.5


class NothingShared(CmlptrError):
    """Two images have no valid pixel in common."""


class FurtherAfield(Exception):
    """No clear match lies within the sample's reach, and a wider one can be read."""


@dataclass(frozen=True)
class Inputs:
    """What the metadata say of a pair."""

    cube_name: str
    cube_bands: Bands
    date_names: tuple[str, ...]
    date_bands: tuple[tuple[Bands, ...], ...]  # for each date, those of each layer

    def nothing_shared(self) -> NothingShared:
        return NothingShared(
            f"{self.cube_name} and {self.date_names[0]} have no valid pixel in common; check their "
            "nodata values and masks (--hsi-nodata, --msi-nodata, --hsi-mask, --msi-mask)"
        )


class Survey:
    """The sample's cube, standardised, beside which each date's fine bands are then placed.

    With no `reach`, the cube is a coarser layer of the fine image itself, and needs no search.
    """

    def __init__(self, cubes: Sequence[Layer], inputs: Inputs, reach: int) -> None:
        self.inputs, self.reach, self.step = inputs, reach, cubes[0].step
        self.scaling = Scaling.fit([cube.values for cube in cubes])
        if not len(self.scaling.used):
            raise inputs.nothing_shared()
        images = [self.scaling(cube.values, bridge=True) for cube in cubes]
        self.cubes = [(replace(c, values=v), m) for c, (v, m) in zip(cubes, images, strict=True)]
        self.wavelength = inputs.cube_bands.wavelength[self.scaling.used]
        self.noise = CubeNoise.fit(images, np.argsort(self.wavelength, kind="stable"))
        some = images[:: -(-len(images) // 4)]
        detail = thinned(np.hstack([high_pass(v, valid)[:, valid] for v, valid in some]), 4000)
        count = int(np.clip(sum(valid.sum() for _, valid in images) // 8, 2, _MOST_COMPONENTS))
        self.axes = leading_components(detail, self.noise.sigma, count)
        self._components = [(replace(c, values=mix(self.axes, c.values)), m) for c, m in self.cubes]

    def place(self, fines: Sequence[Layer]) -> tuple[Pairs, FineBands, Match | None]:
        """One date's sample, with its position to the nearest coarse pixel if it has any data."""
        images = [fine.values for fine in fines]
        scaling, pairs = Scaling.fit(images), Pairs(self._components, fines)
        bands = FineBands(Tone.linear(images), scaling, np.zeros((len(scaling.used), 2)))
        if not len(scaling.used) or not (windows := pairs.windows(bands)):
            return pairs, bands, None
        if not self.reach:
            return pairs, bands, Match(Drift.constant(), np.inf, True, 0)
        match = search(windows, self.reach)
        if not match.is_clear and not has_structure(windows):
            match = replace(match, found=False)
        elif not match.found and (broad := search(windows, self.reach, 2)).found:
            match = broad
        return pairs, bands, match

    def agreement(self, fines: Sequence[Layer]) -> float:
        """The share of the cube's detail that one date explains, times the pixels that it covers."""
        pairs, bands, match = self.place(fines)
        if match is None or not match.found:
            return 0.0
        geometry = replace(Geometry.declared(self.step, USUAL_FWHM), drift=match.drift)
        windows = pairs.windows(bands, geometry)
        if not windows or compare(windows, geometry).count < LEAST_PIXELS:
            return 0.0
        seen = register(windows, geometry, steps=3)[1]
        cube, fine = (
            high_pass(maps, seen.usable)[:, seen.usable] for maps in (seen.cube[:3], seen.fine)
        )
        left = np.square(cube - least_squares(fine, cube) @ fine).sum() / (
            np.square(cube).sum() + 1e-30
        )
        return float((1 - left) * seen.count)

    def sensors(
        self,
        dates: Sequence[Sequence[Layer]],
        declared: Sequence[Bands],
        settings: FuseSettings,
        tuning: Tuning,
    ) -> tuple[Sensors, Geometry | None, list[str]]:
        """The sensors, the geometry as measured if it could be, and any warnings."""
        pairs, bands, match = self.place(dates[0])
        if match is None:
            raise self.inputs.nothing_shared()
        if not match.is_clear and 0 < self.reach < REACHES[-1]:
            raise FurtherAfield
        found = coregister(pairs, bands, match.drift, tuning) if match.found else None
        geometry, field, warnings = Geometry.declared(self.step, settings.psf_fwhm or 1.0), None, []
        if found:
            field, bands = found.field, found.bands
            geometry, warnings = self._overruled(found.geometry, geometry, settings)
        else:
            warnings = self._unmeasured(pairs, bands, match, settings)
        if field and settings.register:
            field = replace(field, of_cube=field.of_cube @ self.axes)
        else:
            field = None
        if not settings.register:
            bands = replace(bands, shifts=0 * bands.shifts)
        prepared = [bands, *(self._aligned(fines, geometry, settings) for fines in dates[1:])]
        sensors = Sensors(self.scaling, self.noise, geometry, field, (), settings.fill_gaps)
        made = self._radiometry(sensors, prepared, dates, declared, settings, tuning)
        measured = found and found.geometry
        if found and found.exact and geometry is found.geometry:
            matrix = made[0].responses.matrix
            cubes = [
                (replace(cube, values=mix(matrix, cube.values)), valid)
                for cube, valid in self.cubes
            ]
            geometry = measured = with_free_psf(pairs, replace(pairs, cubes=cubes), found)
        return replace(sensors, geometry=geometry, noise=self.noise, dates=made), measured, warnings

    def _aligned(
        self, fines: Sequence[Layer], geometry: Geometry, settings: FuseSettings
    ) -> FineBands:
        """A further date's bands, moved onto the leading date."""
        pairs, bands, match = self.place(fines)
        if match is None or not match.found or not settings.register:
            return bands
        gap = match.drift.middle - geometry.drift.middle
        start = np.rint(gap) * (np.abs(gap) > 0.75 * min(self.step))
        moved, middle = with_band_shifts(
            pairs, replace(bands, shifts=bands.shifts + start), geometry
        )
        return replace(moved, shifts=moved.shifts + middle)

    def _overruled(
        self, measured: Geometry, given: Geometry, settings: FuseSettings
    ) -> tuple[Geometry, list[str]]:
        geometry, warnings = measured, []
        if settings.psf_fwhm:
            geometry = replace(geometry, psf=given.psf)
            width = np.mean(
                [p.fwhm / size for p, size in zip(measured.psf, self.step, strict=True)]
            )
            if abs(np.log(settings.psf_fwhm / width)) > 0.4:
                warnings.append(
                    f"--psf-fwhm {settings.psf_fwhm:g} is used as given, but the images show a "
                    f"blur of {width:.2f} coarse pixels"
                )
        if not settings.register:
            geometry = replace(geometry, drift=given.drift)
            if measured.drift.bound >= 1:
                warnings.append(
                    f"{self.inputs.cube_name} lies {measured.drift.bound / min(self.step):.1f} coarse "
                    f"pixels off {self.inputs.date_names[0]}, and --no-register leaves it there"
                )
        return geometry, warnings

    def _unmeasured(
        self, pairs: Pairs, bands: FineBands, match: Match, settings: FuseSettings
    ) -> list[str]:
        """Refuses two images that could be shown to match, and do not."""
        names = f"{self.inputs.cube_name} and {self.inputs.date_names[0]}"
        if not has_structure(pairs.windows(bands)) and match.pixels >= LEAST_PIXELS:
            flaw = "the scene is too flat"
        elif match.found or match.pixels < 2 * LEAST_PIXELS:
            flaw = "the scene is too small"
        elif settings.register and match.pixels >= _TO_REFUSE:
            raise CmlptrError(
                f"{names} do not show the same place: they match at no scale, at any shift up to "
                f"{self.reach - 1} coarse pixels; check that they belong together, and their "
                "georeferencing (--hsi-crs, --msi-crs), or fuse them as they lie with --no-register"
            )
        else:
            flaw = f"{names} have too little in common"
        if settings.psf_fwhm and not settings.register:
            return []
        blur = "" if settings.psf_fwhm else " and a blur of one coarse pixel (see --psf-fwhm)"
        return [f"{flaw} to estimate the shift and the blur; assuming no shift{blur}"]

    def _radiometry(
        self,
        sensors: Sensors,
        prepared: Sequence[FineBands],
        dates: Sequence[Sequence[Layer]],
        declared: Sequence[Bands],
        settings: FuseSettings,
        tuning: Tuning,
    ) -> tuple[Date, ...]:
        cubes, valids, blurred, hidden = [], [], [], []
        for (cube, valid), *fines in zip(self.cubes, *dates, strict=True):
            valid = sensors.geometry.over(replace(cube, values=valid[None]), fines[0]).values[0]
            if not valid.any():
                continue
            cube = sensors.geometry.over(cube, fines[0])
            images = [bands(fine.values) for bands, fine in zip(prepared, fines, strict=True)]
            images = [(fill_holes(*image), image[1]) for image in images]
            sampling = sensors.geometry.sampling(cube, fines[0])
            if sensors.field:
                sampling = sampling.moved(sensors.field(sampling, cube.values, valid, *images[0]))
            cubes.append(cube.values)
            valids.append(valid)
            blurred.append([sampling.degrade(image) for image, _ in images])
            hidden.append([sampling.hidden(mask) for _, mask in images])
        if not cubes:
            raise self.inputs.nothing_shared()
        cube, valid, fitted = stack_windows(cubes), stack_windows(valids), []
        for index, (bands, names) in enumerate(zip(prepared, declared, strict=True)):
            fine, share = (
                stack_windows([each[index] for each in part]) for part in (blurred, hidden)
            )
            if not (usable := well_seen(valid, share)).any():
                usable = valid & (share < 0.99)
            if not usable.any():
                if not index:
                    raise self.inputs.nothing_shared()
                usable = valid
            used = bands.scaling.used
            known = Declared.unrelated(len(used), len(cube))
            if self.reach:
                known = Declared.of(names.take(used), self.wavelength, settings.srf is not None)
            if not index:
                details = (high_pass(maps, usable)[:, usable] for maps in (cube, fine))
                share = unconfirmed_share(*details, known, _DETAIL_GAIN * self.noise.sigma**2)
                self.noise = replace(self.noise, sigma=self.noise.sigma * np.sqrt(share))
            fitted.append((fine, *self._responses(cube, fine, usable, known, tuning)))
        expected = mix(np.vstack([responses.matrix for _, responses, _, _ in fitted]), cube)
        made = []
        for bands, (fine, responses, change, clean) in zip(prepared, fitted, strict=True):
            own, wanted = (high_pass(maps, clean)[:, clean] for maps in (fine, expected))
            detail = least_squares(own, wanted).astype(np.float32)
            left = (np.square(wanted - detail @ own).sum() + 1e-9) / (
                np.square(wanted).sum() + 1e-9
            )
            made.append(Date(bands, responses, change, detail, float(1 / left)))
        return tuple(made)

    def _responses(
        self,
        cube: np.ndarray,
        fine: np.ndarray,
        usable: np.ndarray,
        known: Declared,
        tuning: Tuning,
    ) -> tuple[Responses, ChangeModel, np.ndarray]:
        """Responses from the pixels that show no gross change, the test for it, and those pixels.

        Errors in either image shrink a regression's gains but leave the contrast as it is, so the
        gains are set by the contrast, at a scale where resampling hardly matters.
        """
        spread, clean = self.scaling.spread, _unchanged(mix(self.axes[:6], cube), fine, usable)
        for _ in range(2):
            details = (high_pass(maps, clean, 2)[:, clean] for maps in (cube, fine))
            matrix = fit_responses(*details, known, spread, 0.9 * self.noise.sigma**2)
            expected = mix(matrix, cube)
            if clean.sum() >= LEAST_PIXELS:
                real, predicted = (
                    np.square(smooth(high_pass(maps, clean, 3)))[:, clean].sum(1) + 1e-30
                    for maps in (fine, expected)
                )
                matrix *= np.where(known.beyond, 1, np.clip(real / predicted, 0.5, 4) ** 0.5)[
                    :, None
                ]
                expected = mix(matrix, cube)
            offset = np.median((fine - expected)[:, clean], axis=1)
            expected += offset[:, None, None, None]
            change = ChangeModel.fit(expected, fine, usable, tuning.change_threshold)
            before, clean = (
                clean,
                usable & ~dilate(change.suspects(change.size(expected, fine, usable), usable)),
            )
            if clean.sum() < max(LEAST_PIXELS, 0.3 * usable.sum()):
                clean = usable
            if (before == clean).all():
                break
        return Responses(matrix, offset, known), change, clean


def _unchanged(cube: np.ndarray, fine: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """The usable pixels, less plain outliers from a trimmed linear fit with few terms."""
    known, wanted = np.vstack([cube[:, usable], np.ones(usable.sum())]), fine[:, usable]
    size = energy(wanted - np.median(wanted, axis=1, keepdims=True))
    for share in (0.8, 0.7, 0.7, 0.7):
        kept = size <= np.quantile(size, share)
        size = energy(wanted - least_squares(known[:, kept], wanted[:, kept]) @ known)
    outliers = np.zeros_like(usable)
    outliers[usable] = size > max(50 * np.median(size), 0.1 * len(fine))
    clean = usable & ~dilate(outliers)
    return clean if clean.sum() >= max(LEAST_PIXELS, 0.3 * usable.sum()) else usable

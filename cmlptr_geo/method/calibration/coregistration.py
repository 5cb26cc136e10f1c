"""Decides a scene's geometry: estimated where the images allow, and else as declared."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cmlptr_geo.core.patch import Layer
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.method.calibration.survey import LEAST_PIXELS, Pairs, Survey
from cmlptr_geo.method.numerics.tuning import Tuning
from cmlptr_geo.method.observation import FineBands
from cmlptr_geo.method.solver.operators import mix
from cmlptr_geo.method.spatial.drift import Drift
from cmlptr_geo.method.spatial.field import FieldModel
from cmlptr_geo.method.spatial.psf import LEAST_SIGMA, Psf
from cmlptr_geo.method.spatial.registration import (
    band_shifts,
    compare,
    free_psf,
    register,
    shift_variance,
    significant,
    usual_geometry,
)
from cmlptr_geo.method.spatial.sampling import Geometry
from cmlptr_geo.method.spatial.search import has_structure
from cmlptr_geo.method.spatial.windows import Comparison
from cmlptr_geo.method.spectral.scaling import Scaling
from cmlptr_geo.method.spectral.tone import Tone
from cmlptr_geo.settings import FuseSettings

# How far the cube is looked for, in its own pixels: first nearby, which is quicker to read.
REACHES = 7, 31
# With fewer coarse pixels than this, two images cannot be shown to differ.
_TO_REFUSE = 400
# A PSF's shape accounts for less than this share of the detail, so it shows only on closer pairs.
_SHAPE_SHOWS = 0.02
_SHAPE_WINDOWS = 4
_BAND_LEVELS = 2, 2, 1, 1
_LEAST_SHIFT = 0.03  # fine pixels


class FurtherAfield(Exception):
    """No clear match lies well within the sample's reach, and a wider one can be read."""


@dataclass(frozen=True)
class Registration:
    geometry: Geometry
    field: FieldModel | None  # on the survey's components
    bands: FineBands
    measured: Geometry | None  # what the images show, whatever the settings say
    exact: bool = False  # they agree so closely that the PSF's shape shows
    warnings: tuple[str, ...] = ()


def coregister(
    survey: Survey, fines: Sequence[Layer], settings: FuseSettings, tuning: Tuning
) -> tuple[Registration, Pairs]:
    """Of the leading date. Refuses two images that could be shown to match, and do not."""
    pairs, bands, match = survey.place(fines)
    if match is None:
        raise survey.inputs.nothing_shared()
    within = match.drift.bound < (survey.reach - 2) * min(survey.step)
    if 0 < survey.reach < REACHES[-1] and not (match.is_clear and within):
        raise FurtherAfield
    if match.found and (found := _measured(survey, pairs, bands, match.drift, tuning)):
        return _overruled(survey, found, settings), pairs

    names = f"{survey.inputs.cube_name} and {survey.inputs.date_names[0]}"
    if not has_structure(pairs.windows(bands)) and match.pixels >= LEAST_PIXELS:
        flaw = "the scene is too flat"
    elif match.found or match.pixels < 2 * LEAST_PIXELS:
        flaw = "the scene is too small"
    elif settings.register and match.pixels >= _TO_REFUSE:
        raise CmlptrError(
            f"{names} do not show the same place: they match at no scale, at any shift up to "
            f"{survey.reach - 1} coarse pixels; check that they belong together, and their "
            "georeferencing (--hsi-crs, --msi-crs), or fuse them as they lie with --no-register"
        )
    else:
        flaw = f"{names} have too little in common"
    blur = "" if settings.psf_fwhm else " and a blur of one coarse pixel (see --psf-fwhm)"
    warning = f"{flaw} to estimate the shift and the blur; assuming no shift{blur}"
    warnings = (warning,) if settings.register or not settings.psf_fwhm else ()
    declared = Geometry.declared(survey.step, settings.psf_fwhm or 1.0)
    return Registration(declared, None, bands, None, warnings=warnings), pairs


def _measured(
    survey: Survey, pairs: Pairs, bands: FineBands, start: Drift, tuning: Tuning
) -> Registration | None:
    """None if too few pixels lie in both images. The output lies on the median of the bands."""
    geometry = usual_geometry(survey.step, start)
    windows = pairs.windows(bands, geometry)
    if not windows or (found := register(windows, geometry, LEAST_PIXELS)) is None:
        return None
    if survey.reach:
        plain, bands = bands, _with_tone(pairs, bands, *found)
        if len(bands.shifts) > 1:
            bands, middle = _with_band_shifts(pairs, bands, found[0])
            if bands.shifts.any():
                found = replace(found[0], drift=found[0].drift.moved(middle)), found[1]
        if bands.tone is not plain.tone or bands.shifts.any():
            windows = pairs.windows(bands, found[0])
            found = register(windows, found[0], LEAST_PIXELS) or found
    geometry, seen = found
    windows = list(seen.windows)
    field = FieldModel.fit(seen, tuning.field_gain) if tuning.field_gain else None
    for _ in range(2):
        if field and (
            found := register(windows, geometry, LEAST_PIXELS, field.over(windows, geometry))
        ):
            geometry, seen = found
            field = field.refitted(seen)
    share = seen.disagreement()
    # Where the fine image differs, a wider blur hides that, so the fit overstates the width.
    down, across = (
        Psf(max(psf.sigma / (1 + tuning.dilution * share), LEAST_SIGMA)) for psf in geometry.psf
    )
    middle = geometry.drift.middle
    drift = geometry.drift.moved(significant(middle, 2 * shift_variance(seen)) - middle)
    geometry = Geometry((down, across), drift)
    return Registration(
        geometry, field, bands, geometry, max(share, seen.unexplained[0]) < _SHAPE_SHOWS
    )


def _overruled(survey: Survey, found: Registration, settings: FuseSettings) -> Registration:
    """What the user gives is used as given, with a warning if the images say otherwise."""
    geometry, step, warnings = found.geometry, survey.step, []
    if settings.psf_fwhm:
        width = np.mean([psf.fwhm / size for psf, size in zip(geometry.psf, step, strict=True)])
        if abs(np.log(settings.psf_fwhm / width)) > 0.4:
            warnings.append(
                f"--psf-fwhm {settings.psf_fwhm:g} is used as given, but the images show a blur of "
                f"{width:.2f} coarse pixels"
            )
        geometry = replace(geometry, psf=Geometry.declared(step, settings.psf_fwhm).psf)
    if not settings.register:
        if geometry.drift.bound >= 1:
            warnings.append(
                f"{survey.inputs.cube_name} lies {geometry.drift.bound / min(step):.1f} coarse "
                f"pixels off {survey.inputs.date_names[0]}, and --no-register leaves it there"
            )
        geometry = replace(geometry, drift=Drift.constant())
        found = replace(
            found, field=None, bands=replace(found.bands, shifts=0 * found.bands.shifts)
        )
    exact = found.exact and geometry is found.geometry
    return replace(found, geometry=geometry, exact=exact, warnings=tuple(warnings))


def aligned(survey: Survey, fines: Sequence[Layer], geometry: Geometry, move: bool) -> FineBands:
    """A further date's bands, moved onto the leading date."""
    pairs, bands, match = survey.place(fines)
    if match is None or not match.found or not move:
        return bands
    gap = match.drift.middle - geometry.drift.middle
    start = np.rint(gap) * (np.abs(gap) > 0.75 * min(survey.step))
    moved, middle = _with_band_shifts(pairs, replace(bands, shifts=bands.shifts + start), geometry)
    return replace(moved, shifts=moved.shifts + significant(middle, _LEAST_SHIFT**2))


def with_free_psf(
    survey: Survey, pairs: Pairs, found: Registration, response: np.ndarray
) -> Geometry:
    """Fitted to the cube as the fine bands would see it, which leaves least to chance."""
    cubes = [
        (replace(cube, values=mix(response, cube.values)), mask) for cube, mask in survey.cubes
    ]
    own, expected = (
        each.windows(found.bands, found.geometry) for each in (pairs, replace(pairs, cubes=cubes))
    )
    some = slice(None, None, -(-len(own) // _SHAPE_WINDOWS))
    fields = found.field.over(own[some], found.geometry) if found.field else None
    return free_psf(expected[some], found.geometry, fields)


def _with_tone(pairs: Pairs, bands: FineBands, geometry: Geometry, seen: Comparison) -> FineBands:
    images = [fine.values for fine in pairs.fines]

    def toned(tone: Tone) -> FineBands:
        return replace(bands, tone=tone, scaling=Scaling.fit([tone(image) for image in images]))

    def misfit(tone: Tone) -> float:
        return seen.log_misfit(
            [window.fine.values for window in pairs.windows(toned(tone), geometry)]
        )

    tone = bands.tone.fitted(images, misfit, seen.count)
    return bands if tone is bands.tone else toned(tone)


def _with_band_shifts(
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
        bands, shifts=significant(shifts - middle, 4 * variance + _LEAST_SHIFT**2)
    ), middle

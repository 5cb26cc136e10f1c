"""Decides a scene's geometry: estimated where the images allow, and else as declared."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cmlptr_geo.core.patch import Layer
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.method.calibration.adjustment import LEAST_SHIFT, Adjustment, with_band_shifts
from cmlptr_geo.method.calibration.cube_sample import LEAST_PIXELS, CubeSample, Pairs
from cmlptr_geo.method.numerics.statistics import evenly_spaced
from cmlptr_geo.method.numerics.tuning import Tuning
from cmlptr_geo.method.observation import FineBands
from cmlptr_geo.method.restoration.cube import Restoration
from cmlptr_geo.method.solver.operators import mode_product
from cmlptr_geo.method.spatial.degradation import Geometry
from cmlptr_geo.method.spatial.drift import Drift
from cmlptr_geo.method.spatial.psf import LEAST_SIGMA, Psf
from cmlptr_geo.method.spatial.registration import (
    free_psf,
    register,
    shift_variance,
    significant,
    usual_geometry,
)
from cmlptr_geo.method.spatial.search import has_structure
from cmlptr_geo.settings import FuseSettings

# How far the cube is looked for, in its own pixels: first nearby, which is quicker to read.
SEARCH_RADII = 7, 31
# With fewer coarse pixels than this, two images cannot be shown to differ.
_TO_REFUSE = 400
# A PSF's shape accounts for less than this share of the detail, so it shows only on closer pairs.
_SHAPE_SHOWS = 0.02
_SHAPE_WINDOWS = 4


class WiderSearchNeeded(Exception):
    """No clear match lies well within the search radius, and a wider sample can be read."""


@dataclass(frozen=True)
class Registration:
    geometry: Geometry
    restoration: Restoration  # its dense field works on the sample's components
    bands: FineBands
    measured: Geometry | None  # what the images show, whatever the settings say
    exact: bool = False  # they agree so closely that the PSF's shape shows
    warnings: tuple[str, ...] = ()


def coregister(
    cube_sample: CubeSample, fines: Sequence[Layer], settings: FuseSettings, tuning: Tuning
) -> Registration:
    """Of the reference date. Refuses two images that could be shown to match, and do not."""
    pairs, bands, match = cube_sample.place(fines)
    if match is None:
        raise cube_sample.inputs.nothing_shared()
    within = match.drift.bound < (cube_sample.search_radius - 2) * min(cube_sample.step)
    if 0 < cube_sample.search_radius < SEARCH_RADII[-1] and not (match.is_clear and within):
        raise WiderSearchNeeded
    if match.found and (
        found := _measured(cube_sample, pairs, bands, match.drift, settings, tuning)
    ):
        return _overruled(cube_sample, found, settings)

    names = f"{cube_sample.inputs.cube_name} and {cube_sample.inputs.date_names[0]}"
    if not has_structure(pairs.windows(bands)) and match.pixels >= LEAST_PIXELS:
        flaw = "the scene is too flat"
    elif match.found or match.pixels < 2 * LEAST_PIXELS:
        flaw = "the scene is too small"
    elif settings.register and match.pixels >= _TO_REFUSE:
        raise CmlptrError(
            f"{names} do not show the same place: they match at no scale, at any shift up to "
            f"{cube_sample.search_radius - 1} coarse pixels; check that they belong together, and "
            "their georeferencing (--hsi-crs, --msi-crs), or fuse them as they lie with "
            "--no-register"
        )
    else:
        flaw = f"{names} have too little in common"
    blur = "" if settings.psf_fwhm else " and a PSF one coarse pixel wide (see --psf-fwhm)"
    warning = f"{flaw} to estimate the shift and the PSF; assuming no shift{blur}"
    warnings = (warning,) if settings.register or not settings.psf_fwhm else ()
    declared = Geometry.declared(cube_sample.step, settings.psf_fwhm or 1.0)
    return Registration(declared, Restoration(cube_sample.outliers), bands, None, warnings=warnings)


def _measured(
    cube_sample: CubeSample,
    pairs: Pairs,
    bands: FineBands,
    start: Drift,
    settings: FuseSettings,
    tuning: Tuning,
) -> Registration | None:
    """None if too few pixels lie in both images. The output lies on the median of the fine bands.

    The sample's cube is corrected in place, as each tile's will be.
    """
    geometry = usual_geometry(cube_sample.step, start)
    windows = pairs.windows(bands, geometry)
    if not windows or (found := register(windows, geometry, LEAST_PIXELS)) is None:
        return None
    fit = Adjustment(cube_sample, pairs.fines, bands, geometry, *found)
    if cube_sample.search_radius:
        fit.refine(settings, tuning)
    geometry, seen = fit.geometry, fit.seen
    share = seen.disagreement()
    # Where the fine image differs, a wider blur hides that, so the fit overstates the width.
    down, across = (
        Psf(max(psf.sigma / (1 + tuning.psf_bias * share), LEAST_SIGMA)) for psf in geometry.psf
    )
    middle = geometry.drift.middle
    drift = geometry.drift.moved(significant(middle, 2 * shift_variance(seen)) - middle)
    geometry = Geometry((down, across), drift)
    exact = max(share, seen.unexplained[0]) < _SHAPE_SHOWS
    return Registration(geometry, fit.restoration, fit.bands, geometry, exact)


def _overruled(
    cube_sample: CubeSample, found: Registration, settings: FuseSettings
) -> Registration:
    """What the user gives is used as given, with a warning if the images say otherwise."""
    geometry, step, warnings = found.geometry, cube_sample.step, []
    if settings.psf_fwhm:
        width = np.mean([psf.fwhm / size for psf, size in zip(geometry.psf, step, strict=True)])
        if abs(np.log(settings.psf_fwhm / width)) > 0.4:
            warnings.append(
                f"--psf-fwhm {settings.psf_fwhm:g} is used as given, but the images show a FWHM of "
                f"{width:.2f} coarse pixels"
            )
        geometry = replace(geometry, psf=Geometry.declared(step, settings.psf_fwhm).psf)
    if not settings.register:
        inputs = cube_sample.inputs
        if geometry.drift.bound >= 1:
            warnings.append(
                f"{inputs.cube_name} lies {geometry.drift.bound / min(step):.1f} coarse pixels "
                f"off {inputs.date_names[0]}, and --no-register leaves it there"
            )
        geometry = replace(geometry, drift=Drift.constant())
        found = replace(
            found,
            restoration=Restoration(cube_sample.outliers),
            bands=replace(found.bands, shifts=0 * found.bands.shifts),
        )
    exact = found.exact and geometry is found.geometry
    return replace(found, geometry=geometry, exact=exact, warnings=tuple(warnings))


def aligned(
    cube_sample: CubeSample, fines: Sequence[Layer], geometry: Geometry, move: bool
) -> FineBands:
    """A further date's bands, moved onto the reference date."""
    pairs, bands, match = cube_sample.place(fines)
    if match is None or not match.found or not move:
        return bands
    gap = match.drift.middle - geometry.drift.middle
    start = np.rint(gap) * (np.abs(gap) > 0.75 * min(cube_sample.step))
    moved, middle = with_band_shifts(pairs, replace(bands, shifts=bands.shifts + start), geometry)
    return replace(moved, shifts=moved.shifts + significant(middle, LEAST_SHIFT**2))


def with_free_psf(
    cube_sample: CubeSample, fines: Sequence[Layer], found: Registration, response: np.ndarray
) -> Geometry:
    """Fitted to the cube as the fine bands would see it, which leaves least to chance."""
    pairs = cube_sample.pairs(fines)
    cubes = [
        (replace(cube, values=mode_product(response, cube.values)), mask)
        for cube, mask in cube_sample.cubes
    ]
    own, expected = (
        each.windows(found.bands, found.geometry) for each in (pairs, replace(pairs, cubes=cubes))
    )
    some = evenly_spaced(len(own), _SHAPE_WINDOWS)
    field = found.restoration.field
    fields = field.over(own[some], found.geometry) if field else None
    return free_psf(expected[some], found.geometry, fields)

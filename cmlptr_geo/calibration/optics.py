"""Decides the scene's blur and shift: estimated where the images allow, else as declared."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cmlptr_geo.calibration.cells import cut
from cmlptr_geo.calibration.registration import register
from cmlptr_geo.calibration.sample import LONGEST_SHIFT
from cmlptr_geo.calibration.search import has_structure, search
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.model.optics import Optics, Shift
from cmlptr_geo.model.scaling import Scaling
from cmlptr_geo.patch import Layer
from cmlptr_geo.settings import FuseSettings

_DECLARED_FWHM = 1.0
# Coarse pixels needed to estimate anything, and to be sure that two images differ.
_TO_ESTIMATE, _TO_REFUSE = 30, 64
# The share of the best fine band's detail that the cube may leave unexplained.
_UNRELATED = 0.8
_BANDS_DISAGREE = 0.06  # fine pixels


@dataclass(frozen=True)
class Placement:
    optics: Optics  # what the fusion uses
    measured: Shift | None  # None if it could not be estimated
    warnings: tuple[str, ...] = ()


def fit_optics(
    pairs: Sequence[tuple[Layer, Layer]],
    cube: Scaling,
    fine: Scaling,
    supports: np.ndarray,
    names: tuple[str, str],
    settings: FuseSettings,
    same_sensor: bool,
) -> Placement:
    step = pairs[0][0].step
    declared = Optics.declared(step, settings.psf_fwhm or _DECLARED_FWHM)

    def as_declared(reason: str) -> Placement:
        if settings.psf_fwhm and not settings.register:
            return Placement(declared, None)
        blur = "" if settings.psf_fwhm else " and a blur of one coarse pixel (see --psf-fwhm)"
        warning = f"{reason} to estimate the shift and the blur; assuming no shift{blur}"
        return Placement(declared, None, (warning,))

    cells = cut(pairs, cube, fine)
    match = search(cells) if cells else None
    if match is None or match.pixels < _TO_ESTIMATE:
        return as_declared("the scene is too small")
    start = match.shifts * (not same_sensor)
    found = register(cells, start, supports, settings.psf_fwhm) if match.found else None
    if found is None or found.unexplained > _UNRELATED:
        images = (
            [(c.coarse.values, c.coarse_valid) for c in cells],
            [(c.fine.values, c.fine_valid) for c in cells],
        )
        if same_sensor or not all(map(has_structure, images)):
            return as_declared("the scene is too flat")
        if match.pixels < _TO_REFUSE:
            return as_declared("the scene is too small")
        raise CmlptrError(
            f"{names[0]} and {names[1]} do not show the same place: they match at no shift up to "
            f"{LONGEST_SHIFT - 1} coarse pixels; check that they belong together, and their "
            "georeferencing (--hsi-crs, --msi-crs)"
        )

    measured = found.optics.shift
    unshifted = replace(found.optics, shift=Shift.constant())
    if same_sensor:
        return Placement(unshifted, measured)
    if not settings.register:
        warnings = ()
        if (offset := measured.bound / min(step)) > 0.5:
            warnings = (
                f"the cube lies {offset:.1f} coarse pixels off the fine image, and --no-register leaves it there",
            )
        return Placement(unshifted, measured, warnings)
    if measured.bound < 1 and found.band_scatter > _BANDS_DISAGREE:
        return Placement(unshifted, measured)
    return Placement(found.optics, measured)

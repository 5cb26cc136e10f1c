"""Decides the scene's blur and shift: estimated where the images allow, else as declared."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cmlptr_geo.calibration.cells import Cell
from cmlptr_geo.calibration.registration import register
from cmlptr_geo.calibration.response import Declared
from cmlptr_geo.calibration.sample import LONGEST_SHIFT
from cmlptr_geo.calibration.search import has_structure, search
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.model.optics import Optics, Shift
from cmlptr_geo.settings import FuseSettings

_DECLARED_FWHM = 1.0
# With fewer coarse pixels than this, two images cannot be shown to differ.
_TO_REFUSE = 48
# Shares of the best fine band's detail that the cube leaves unexplained.
_CERTAIN, _POOR, _UNRELATED = 0.05, 0.25, 0.7
_EXACT = 0.015  # see `Optics.error`
_BANDS_DISAGREE = 0.05  # fine pixels


@dataclass(frozen=True)
class Placement:
    optics: Optics  # what the fusion uses
    measured: Optics | None  # None if they could not be estimated
    imposed: bool  # the blur or the shift is not what the images show
    warnings: tuple[str, ...] = ()
    realign: bool = False  # a slight shift is left to the guide

    @property
    def slips(self) -> bool:
        """Whether the cube has errors of position or aliasing, for the fine image to overrule.

        Every producer resamples its cubes, so only a simulated pair is free of them.
        """
        inexact = self.measured is not None and self.measured.error > _EXACT
        return self.imposed or (inexact and not self.realign)


def fit_optics(
    cells: Sequence[Cell],
    step: tuple[float, float],
    declared: Declared,
    names: tuple[str, str],
    settings: FuseSettings,
) -> Placement:
    """Refuses two images that do not show the same place. `step` is a coarse pixel's size."""
    given = Optics.declared(step, settings.psf_fwhm or _DECLARED_FWHM)
    match = search(cells) if cells else None
    found = register(cells, match.shifts, declared) if match else None
    if match is None or found is None:
        return _as_declared(given, "small", settings)
    unexplained = found.optics.error**2
    if unexplained > (_UNRELATED if match.found else _CERTAIN) and not match.beyond_doubt:
        if not has_structure(cells):
            return _as_declared(given, "flat", settings)
        if match.pixels < _TO_REFUSE:
            return _as_declared(given, "small", settings)
        raise CmlptrError(
            f"{names[0]} and {names[1]} do not show the same place: they match at no shift up to "
            f"{LONGEST_SHIFT - 1} coarse pixels; check that they belong together, and their "
            "georeferencing (--hsi-crs, --msi-crs)"
        )

    optics, measured, warnings = found.optics, found.optics.shift, []
    if unexplained > _POOR:
        warnings.append(
            f"{names[0]} and {names[1]} agree poorly, with {unexplained:.0%} of their detail "
            "unexplained; check their dates and clouds, and judge the result with --report"
        )
    if settings.psf_fwhm:
        width = np.mean([blur.fwhm / size for blur, size in zip(optics.blur, step, strict=True)])
        gap = abs(np.log(settings.psf_fwhm / width))
        optics = replace(optics, blur=given.blur, error=max(optics.error, gap))
        if gap > 0.4:
            warnings.append(
                f"--psf-fwhm {settings.psf_fwhm:g} is used as given, but the images show a blur of "
                f"{width:.2f} coarse pixels"
            )
    # Bands that disagree about a shift of under a fine pixel define no one position. The cube then
    # keeps its own, and the guide's context moves each band's detail onto it.
    slight = measured.bound < 1
    unshifted = not settings.register or (slight and found.band_scatter > _BANDS_DISAGREE)
    if unshifted:
        optics = replace(optics, shift=Shift.constant())
    ignored = not settings.register and not slight
    if ignored:
        warnings.append(
            f"{names[0]} lies {measured.bound / min(step):.1f} coarse pixels off {names[1]}, "
            "and --no-register leaves it there"
        )
    imposed = bool(settings.psf_fwhm or ignored)
    return Placement(optics, found.optics, imposed, tuple(warnings), unshifted and slight)


def fit_own_optics(
    cells: Sequence[Cell], step: tuple[float, float], declared: Declared
) -> Placement:
    """For a coarser layer of the fine image itself, which has a blur of its own but no shift."""
    found = register(cells, np.zeros((len(cells), 2)), declared) if cells else None
    if found is None or found.optics.error**2 > _UNRELATED:
        return Placement(Optics.declared(step, _DECLARED_FWHM), None, imposed=False)
    return Placement(replace(found.optics, shift=Shift.constant()), None, imposed=False)


def _as_declared(given: Optics, flaw: str, settings: FuseSettings) -> Placement:
    # On flat ground an error in the optics does not show, so there is none to correct for.
    imposed = flaw != "flat"
    if settings.psf_fwhm and not settings.register:
        return Placement(given, None, imposed)
    blur = "" if settings.psf_fwhm else " and a blur of one coarse pixel (see --psf-fwhm)"
    warning = f"the scene is too {flaw} to estimate the shift and the blur; assuming no shift{blur}"
    return Placement(given, None, imposed, (warning,))

"""Scores a fusion on the user's own pair, which has no ground truth."""

from __future__ import annotations

import html
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from cmlptr_geo.core.patch import Patch
from cmlptr_geo.errors import CmlptrWarning, for_user
from cmlptr_geo.fusion import Fusion
from cmlptr_geo.quality.consistency import misfits
from cmlptr_geo.quality.reduced_scale import Untestable, WaldTest, run_wald_test
from cmlptr_geo.resources import one_blas_thread

# Beyond the noise. The fine image may differ by any amount, since the result has the cube's date.
_LARGE_MISFIT = 0.15
_ADVICE = (
    "try a clear fine image nearer in date, and check any --method, --rank, --srf or --psf-fwhm "
    "that you gave"
)


@dataclass(frozen=True, eq=False, kw_only=True)
class SelfCheck:
    """How far a fusion can be believed. A figure that could not be measured is NaN.

    Attributes
    ----------
    cube_misfit, fine_misfit
        The RMS difference between each input and the result degraded to it, as a share of that
        input's RMS value.
    cube_noise, fine_noise
        Each input's estimated noise, as the same share.
    ratio
        The size of the cube's pixels, in fine ones.
    reduction
        The ratio of the reduced-scale test: `ratio`, or less if the sample is too small for it.
    fused_error, upsampled_error
        The RMS error of fusion and of cubic upsampling in that test, in the cube's units.
    expected_error
        `fused_error`, raised where the uncertainty model expects worse at full scale.
    worst_ratio, worst_place
        The error of fusion over that of upsampling in the worst part of the test, about 24 coarse
        pixels a side, and the (x, y) of its middle. The test includes the unusual places.
    by_band
        The same two errors in each band, with the cube's wavelengths.
    warnings
        The warnings that the check raised.
    """

    cube_misfit: float
    fine_misfit: float
    cube_noise: float = math.nan
    fine_noise: float = math.nan
    ratio: float
    reduction: float
    fused_error: float
    upsampled_error: float
    expected_error: float = math.nan
    worst_ratio: float = math.nan
    worst_place: tuple[float, float] = (math.nan, math.nan)
    by_band: xr.Dataset = field(repr=False)
    warnings: tuple[str, ...]

    @property
    def beats_upsampling(self) -> bool | None:
        """Whether fusion has the smaller error at reduced scale; None if that is not known."""
        return None if math.isnan(self.reduction) else self.fused_error < self.upsampled_error

    def _rows(self) -> list[tuple[str, str]]:
        rows = [
            (f"Misfit to the {name}", f"{percent(misfit)}; its noise: {percent(noise)}")
            for name, misfit, noise in (
                ("cube", self.cube_misfit, self.cube_noise),
                ("fine image", self.fine_misfit, self.fine_noise),
            )
        ]
        if self.beats_upsampling is not None:
            scale = f"ratio {self.reduction:.3g}"
            if self.reduction < self.ratio:
                scale += f"; the sample is too small for {self.ratio:.3g}"
            errors = f"{self.fused_error:.3g} fused, {self.upsampled_error:.3g} by cubic upsampling"
            rows.append((f"RMS error at reduced scale ({scale})", errors))
        if self.expected_error > self.fused_error:
            rows.append(("The same, allowing for full scale", f"{self.expected_error:.3g} fused"))
        if not math.isnan(self.worst_ratio):
            place = "x {:.8g}, y {:.8g}".format(*self.worst_place)
            rows.append(("Worst part", f"{self.worst_ratio:.0%} of upsampling's error, at {place}"))
        return [*rows, *(("Warning", for_user(message)) for message in self.warnings)]

    def __str__(self) -> str:
        return "\n".join(f"{title}: {text}" for title, text in self._rows())

    def _repr_html_(self) -> str:
        row = '<tr><th style="text-align:left">{}</th><td style="text-align:left">{}</td></tr>'
        rows = (row.format(*map(html.escape, cells)) for cells in self._rows())
        return f"<table>{''.join(rows)}</table>"


def percent(share: float) -> str:
    if math.isnan(share):
        return "not measured"
    return f"{share:.{2 if share < 0.001 else 1}%}"


def check_fusion(fusion: Fusion, sample: Sequence[Patch]) -> SelfCheck:
    """Score a calibrated fusion around its `sample`, and raise its warnings."""
    pair, messages = fusion.plan.pair, []
    with one_blas_thread():
        (cube_misfit, cube_noise), (fine_misfit, fine_noise) = misfits(fusion.calibration, sample)
        try:
            test = run_wald_test(fusion, sample)
        except Untestable as reason:
            test = WaldTest(math.nan, *np.full((2, len(pair.cube_bands)), np.nan))
            messages.append(f"fusion could not be tested against cubic upsampling: {reason}")
    fused, upsampled = _overall(test.fused), _overall(test.upsampled)
    worst = test.worst[0] / test.worst[1] if test.worst[1] else math.nan
    if fused >= upsampled:
        messages.append(
            f"fusion does not beat cubic upsampling on this pair: at reduced scale its RMS error "
            f"is {fused:.3g} against {upsampled:.3g}; {_ADVICE}"
        )
    elif cube_misfit > _LARGE_MISFIT + 2 * cube_noise:
        messages.append(
            f"degraded again, the result is {percent(cube_misfit)} off {pair.names[0]}; {_ADVICE}"
        )
    for message in messages:
        warnings.warn(message, CmlptrWarning, stacklevel=3)
    by_band = xr.Dataset(
        {"fused_error": ("band", test.fused), "upsampled_error": ("band", test.upsampled)},
        {
            "band": np.arange(1, len(pair.cube_bands) + 1),
            "wavelength": ("band", pair.cube_bands.wavelength, {"units": "nm"}),
        },
    )
    return SelfCheck(
        cube_misfit=cube_misfit,
        fine_misfit=fine_misfit,
        cube_noise=cube_noise,
        fine_noise=fine_noise,
        ratio=math.sqrt(math.prod(pair.ratio)),
        reduction=test.reduction,
        fused_error=fused,
        upsampled_error=upsampled,
        expected_error=_at_full_scale(fusion, fused, upsampled),
        worst_ratio=worst,
        worst_place=fusion.plan.grid.transform @ test.worst_at[::-1],
        by_band=by_band,
        warnings=tuple(messages),
    )


def _at_full_scale(fusion: Fusion, fused: float, upsampled: float) -> float:
    """The measured error, raised halfway to what the error model expects if that is more.

    Degrading hides what differs between the images at the finest scale.
    """
    if math.isnan(fused):
        return fused
    expected = fusion.uncertainty_model.errors.relative * upsampled**2
    return math.sqrt(max(fused**2, (fused**2 + expected) / 2))


def _overall(errors: np.ndarray) -> float:
    known = errors[np.isfinite(errors)]
    return math.sqrt(np.mean(known**2)) if known.size else math.nan

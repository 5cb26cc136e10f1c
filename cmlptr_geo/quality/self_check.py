"""Scores a fusion on the user's own pair, which has no ground truth."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from cmlptr_geo.core.patch import Patch
from cmlptr_geo.errors import CmlptrWarning
from cmlptr_geo.fusion import Fusion
from cmlptr_geo.quality.consistency import misfits
from cmlptr_geo.quality.reduced_scale import Trial, Untestable, run_trial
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
        The RMS error of fusion and of cubic upsampling in that test, in the cube's units. The
        first is raised where the uncertainty model expects worse at full scale.
    by_band
        The same two errors in each band, with the cube's wavelengths.
    warnings
        The doubts that the check raised.
    """

    cube_misfit: float
    fine_misfit: float
    cube_noise: float = math.nan
    fine_noise: float = math.nan
    ratio: float
    reduction: float
    fused_error: float
    upsampled_error: float
    by_band: xr.Dataset = field(repr=False)
    warnings: tuple[str, ...]

    @property
    def beats_upsampling(self) -> bool | None:
        """Whether fusion has the smaller error at reduced scale; None if that is not known."""
        return None if math.isnan(self.reduction) else self.fused_error < self.upsampled_error

    def __str__(self) -> str:
        lines = [
            f"Misfit to the {name}: {percent(misfit)}; its noise: {percent(noise)}"
            for name, misfit, noise in (
                ("cube", self.cube_misfit, self.cube_noise),
                ("fine image", self.fine_misfit, self.fine_noise),
            )
        ]
        if self.beats_upsampling is not None:
            scale = f"ratio {self.reduction:.3g}"
            if self.reduction < self.ratio:
                scale += f"; the sample is too small for {self.ratio:.3g}"
            lines.append(
                f"RMS error at reduced scale ({scale}): {self.fused_error:.3g} fused, "
                f"{self.upsampled_error:.3g} by cubic upsampling"
            )
        return "\n".join([*lines, *(f"Warning: {message}" for message in self.warnings)])


def percent(share: float) -> str:
    if math.isnan(share):
        return "not measured"
    return f"{share:.{2 if share < 0.001 else 1}%}"


def check_fusion(fusion: Fusion, sample: Sequence[Patch]) -> SelfCheck:
    """Score a calibrated fusion around its `sample`, and raise any doubt as a warning."""
    pair, doubts = fusion.plan.pair, []
    with one_blas_thread():
        (cube_misfit, cube_noise), (fine_misfit, fine_noise) = misfits(fusion.calibration, sample)
        try:
            trial = _cautious(run_trial(fusion, sample), fusion.judge.errors.relative)
        except Untestable as reason:
            trial = Trial(math.nan, *np.full((2, len(pair.cube_bands)), np.nan))
            doubts.append(f"fusion could not be tested against cubic upsampling: {reason}")
    fused, upsampled = _overall(trial.fused), _overall(trial.upsampled)
    if fused >= upsampled:
        doubts.append(
            f"fusion does not beat cubic upsampling on this pair: at reduced scale its RMS error "
            f"is {fused:.3g} against {upsampled:.3g}; {_ADVICE}"
        )
    elif cube_misfit > _LARGE_MISFIT + 2 * cube_noise:
        doubts.append(
            f"degraded again, the result is {percent(cube_misfit)} off {pair.names[0]}; {_ADVICE}"
        )
    for message in doubts:
        warnings.warn(message, CmlptrWarning, stacklevel=3)
    by_band = xr.Dataset(
        {"fused_error": ("band", trial.fused), "upsampled_error": ("band", trial.upsampled)},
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
        reduction=trial.reduction,
        fused_error=fused,
        upsampled_error=upsampled,
        by_band=by_band,
        warnings=tuple(doubts),
    )


def _cautious(trial: Trial, expected: float) -> Trial:
    """Degrading hides what differs between the images at the finest scale, which the error model
    takes in. Where that expects a larger squared ratio, the trial's is raised halfway to it."""
    tested = (_overall(trial.fused) / _overall(trial.upsampled)) ** 2 + 1e-30
    return replace(trial, fused=trial.fused * math.sqrt(max(1, (1 + expected / tested) / 2)))


def _overall(errors: np.ndarray) -> float:
    known = errors[np.isfinite(errors)]
    return math.sqrt(np.mean(known**2)) if known.size else math.nan

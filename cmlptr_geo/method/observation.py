"""The observation model: how the cube and each date see the ground, applied to a patch."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cmlptr_geo.core.patch import Layer
from cmlptr_geo.method.guided.change import ChangeModel
from cmlptr_geo.method.guided.gap_filling import GapFilled, joined
from cmlptr_geo.method.guided.observed import Observed
from cmlptr_geo.method.numerics.filters import fill_holes, smooth
from cmlptr_geo.method.restoration.cube import Restoration
from cmlptr_geo.method.spatial.degradation import MOST_HIDDEN, Geometry
from cmlptr_geo.method.spatial.resampling import translated
from cmlptr_geo.method.spatial.windows import well_seen
from cmlptr_geo.method.spectral.noise import CubeNoise
from cmlptr_geo.method.spectral.scaling import Scaling
from cmlptr_geo.method.spectral.srf import Srfs
from cmlptr_geo.method.spectral.tone import Tone

# The share of a footprint that the outline of a change nearby may have missed.
_OUTLINE_ERROR = 0.12


@dataclass(frozen=True)
class FineBands:
    """Makes one date's bands linear in light, standardised, and aligned with the output."""

    tone: Tone
    scaling: Scaling
    shifts: np.ndarray  # (M, 2): where each band shows the ground of an output pixel, less that

    def __call__(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Finite bands, and where they have data."""
        bands, valid = self.scaling(self.tone(values))
        if not self.shifts.any() or not valid.any():
            return bands, valid
        bands = fill_holes(bands, valid, 2)
        for band, shift in zip(bands, self.shifts, strict=True):
            band[:] = translated(band, shift)
        whole = np.rint(np.median(self.shifts, axis=0)).astype(int)
        rows, cols = (np.arange(size) + by for size, by in zip(valid.shape, whole, strict=True))
        inside = np.outer(*((at >= 0) & (at < len(at)) for at in (rows, cols)))
        return bands, valid.take(rows, 0, mode="clip").take(cols, 1, mode="clip") & inside


@dataclass(frozen=True)
class DateModel:
    bands: FineBands
    responses: Srfs
    change: ChangeModel
    cross_regression: np.ndarray  # (all dates' bands, M): predicts their detail from this date's
    weight: float  # the inverse of the share of detail that this leaves unexplained


@dataclass(frozen=True)
class ObservationModel:
    """The reference date comes first, and the output lies on it."""

    cube: Scaling
    noise: CubeNoise
    geometry: Geometry
    restoration: Restoration
    dates: tuple[DateModel, ...]
    fill_gaps: bool = False

    def observe(self, coarse: Layer, fines: Sequence[Layer]) -> Observed | None:
        """From the cube and each date's stacked bands. None if no pixel gets a result."""
        coarse = self.geometry.over(coarse, fines[0])
        if not coarse.values.size:
            return None
        cube, cube_valid = self.cube(coarse.values, bridge=True)
        images = [date.bands(fine.values) for date, fine in zip(self.dates, fines, strict=True)]
        missing = ~np.logical_or.reduce([valid for _, valid in images])
        degradation = self.geometry.degradation(coarse, fines[0])
        valid = degradation.nearest(cube_valid) & (self.fill_gaps | ~missing)
        if not valid.any():
            return None
        cube, degradation = self.restoration(
            replace(coarse, values=cube), cube_valid, *images[0], degradation
        )
        if not (trusted := cube_valid & (degradation.hidden() <= MOST_HIDDEN)).any():
            trusted = cube_valid

        filled = [
            GapFilled.of(
                *image,
                fill_holes(date.responses(cube), cube_valid),
                date.change,
                degradation,
                trusted,
            )
            for date, image in zip(self.dates, images, strict=True)
        ]
        regressions, weights = zip(
            *((date.cross_regression, date.weight) for date in self.dates), strict=True
        )
        reference, own = self.dates[0], filled[0]
        # Off the window, and along the edge of a hole or a change, the fine image is a guess.
        hidden = degradation.hidden(own.unchanged)
        unknown = np.minimum(hidden, 1 - hidden)
        if (outlined := images[0][1] & ~own.unchanged).any():
            unknown += _OUTLINE_ERROR * (
                smooth(degradation.degrade(outlined[None])[0] > 0.1, 2) > 0
            )
        contaminated = reference.change.contaminated(own.misfit, unknown)
        unchanged = np.logical_or.reduce([date.unchanged for date in filled])
        seen = trusted & ~contaminated & (degradation.hidden(unchanged) <= MOST_HIDDEN)
        if seen.any() or not unchanged.any():
            trusted = seen
        return Observed(
            degradation,
            cube,
            cube_valid,
            trusted,
            well_seen(trusted & ~reference.change.suspects(own.misfit, trusted), hidden),
            joined(filled, regressions, weights, degradation),
            valid,
            missing,
            changed=~missing & ~unchanged,
            inexact=~own.unchanged | reference.bands.tone.saturated(fines[0].values),
        )

    def restored(self, recorded: np.ndarray, seen: Observed) -> np.ndarray:
        """All bands of a `recorded` cube in their own units, as `observe` has corrected them."""
        values, used = recorded.copy(), self.cube.used
        values[used] = np.where(np.isnan(values[used]), np.nan, self.cube.restored(seen.cube))
        return values

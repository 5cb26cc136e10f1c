"""How the images of a scene relate, and a patch as that shows it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cmlptr_geo.core.patch import Layer
from cmlptr_geo.method.guided.change import ChangeModel
from cmlptr_geo.method.guided.mending import Mended, joined
from cmlptr_geo.method.guided.observed import Observed
from cmlptr_geo.method.numerics.filters import fill_holes, smooth
from cmlptr_geo.method.spatial.field import FieldModel
from cmlptr_geo.method.spatial.resampling import translated
from cmlptr_geo.method.spatial.sampling import MOST_HIDDEN, Geometry
from cmlptr_geo.method.spatial.windows import well_seen
from cmlptr_geo.method.spectral.noise import CubeNoise
from cmlptr_geo.method.spectral.scaling import Scaling
from cmlptr_geo.method.spectral.srf import Responses
from cmlptr_geo.method.spectral.tone import Tone

# The share of a footprint that the outline of a change nearby may have missed.
_ASTRAY = 0.12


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
class Date:
    bands: FineBands
    responses: Responses
    change: ChangeModel
    lender: np.ndarray  # (all dates' bands, M): their detail on the cube's date, from this one's
    weight: float  # the inverse of the share of detail that this leaves unexplained


@dataclass(frozen=True)
class Sensors:
    """The leading date comes first, and the output lies on it."""

    cube: Scaling
    noise: CubeNoise
    geometry: Geometry
    field: FieldModel | None
    dates: tuple[Date, ...]
    fill_gaps: bool = False

    def observe(self, coarse: Layer, fines: Sequence[Layer]) -> Observed | None:
        """From the cube and each date's stacked bands. None if no pixel gets a result."""
        coarse = self.geometry.over(coarse, fines[0])
        if not coarse.values.size:
            return None
        cube, cube_valid = self.cube(coarse.values, bridge=True)
        images = [date.bands(fine.values) for date, fine in zip(self.dates, fines, strict=True)]
        missing = ~np.logical_or.reduce([valid for _, valid in images])
        sampling = self.geometry.sampling(coarse, fines[0])
        valid = sampling.nearest(cube_valid) & (self.fill_gaps | ~missing)
        if not valid.any():
            return None
        if self.field:
            sampling = sampling.moved(self.field(sampling, cube, cube_valid, *images[0]))
        if not (trusted := cube_valid & (sampling.hidden() <= MOST_HIDDEN)).any():
            trusted = cube_valid

        mended = [
            Mended.of(
                *image, fill_holes(date.responses(cube), cube_valid), date.change, sampling, trusted
            )
            for date, image in zip(self.dates, images, strict=True)
        ]
        lenders, weights = zip(*((date.lender, date.weight) for date in self.dates), strict=True)
        leader, own = self.dates[0], mended[0]
        # Off the window, and along the edge of a hole or a change, the fine image is a guess.
        hidden = sampling.hidden(own.sound)
        unknown = np.minimum(hidden, 1 - hidden)
        if (outlined := images[0][1] & ~own.sound).any():
            unknown += _ASTRAY * (smooth(sampling.degrade(outlined[None])[0] > 0.1, 2) > 0)
        spoilt = leader.change.spoilt(own.misfit, unknown)
        sound = np.logical_or.reduce([date.sound for date in mended])
        seen = trusted & ~spoilt & (sampling.hidden(sound) <= MOST_HIDDEN)
        if seen.any() or not sound.any():
            trusted = seen
        return Observed(
            sampling,
            cube,
            cube_valid,
            trusted,
            well_seen(trusted & ~leader.change.suspects(own.misfit, trusted), hidden),
            joined(mended, lenders, weights, sampling),
            valid,
            missing,
            changed=~missing & ~sound,
            inexact=~own.sound | leader.bands.tone.saturated(fines[0].values),
        )

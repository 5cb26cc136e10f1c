"""How the images of a scene relate, and a patch as that shows it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from cmlptr_geo.guided.change import ChangeModel, levelled
from cmlptr_geo.guided.observed import Observed
from cmlptr_geo.imagery.patch import Layer
from cmlptr_geo.numerics.filters import fill_holes
from cmlptr_geo.solver.operators import mix
from cmlptr_geo.spatial.field import FieldModel
from cmlptr_geo.spatial.resampling import translated
from cmlptr_geo.spatial.sampling import MOST_HIDDEN, Geometry, Sampling
from cmlptr_geo.spatial.windows import well_seen
from cmlptr_geo.spectral.noise import CubeNoise
from cmlptr_geo.spectral.scaling import Scaling
from cmlptr_geo.spectral.srf import Responses
from cmlptr_geo.spectral.tone import Tone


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
    detail: np.ndarray  # (all dates' bands, M): their detail on the cube's date, from this one's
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
        prepared = [date.bands(fine.values) for date, fine in zip(self.dates, fines, strict=True)]
        images, valids = (list(part) for part in zip(*prepared, strict=True))
        missing = ~np.logical_or.reduce(valids)
        sampling = self.geometry.sampling(coarse, fines[0])
        valid = sampling.nearest(cube_valid) & (self.fill_gaps | ~missing)
        if not valid.any():
            return None
        if self.field:
            sampling = sampling.moved(self.field(sampling, cube, cube_valid, images[0], valids[0]))

        outside = sampling.hidden()
        trusted = cube_valid & (outside <= MOST_HIDDEN)
        trusted = trusted if trusted.any() else cube_valid
        changes, smooths, sizes = [], [], []
        for index, date in enumerate(self.dates):
            expected = mix(date.responses.matrix, cube) + date.responses.offset[:, None, None]
            expected = fill_holes(expected.astype(np.float32), cube_valid)
            images[index], *found = _mended(
                date.change, sampling, expected, images[index], valids[index], trusted
            )
            for listed, part in zip((changes, sizes, smooths), found, strict=True):
                listed.append(part)
        sound = [valid & ~changed for valid, changed in zip(valids, changes, strict=True)]
        fine = self._from_other_dates(sampling, images, sound, smooths)
        hidden = sampling.hidden(sound[0])
        change, size = self.dates[0].change, sizes[0]
        # Off the window, and along the edge of a hole or a change, the fine image is a guess.
        if (
            spoilt := change.spoilt(size, np.minimum(hidden, 1 - hidden)) & trusted
        ).sum() < trusted.sum() / 2:
            trusted = trusted & ~spoilt
        clean = well_seen(trusted & ~change.suspects(size, trusted), hidden)
        changed = ~missing & ~np.logical_or.reduce(sound)
        inexact = ~sound[0] | self.dates[0].bands.tone.saturated(fines[0].values)
        return Observed(
            sampling, cube, cube_valid, trusted, clean, fine, valid, missing, changed, inexact
        )

    def _from_other_dates(
        self,
        sampling: Sampling,
        images: list[np.ndarray],
        sound: list[np.ndarray],
        levels: list[np.ndarray],
    ) -> np.ndarray:
        """All dates' bands. Where one is not sound, it gets the detail of those that are."""
        if len(images) == 1:
            return images[0]
        fine = np.concatenate(images)
        at = np.flatnonzero(np.logical_or.reduce(sound) & ~np.logical_and.reduce(sound))
        if not at.size:
            return fine
        flat = fine.reshape(len(fine), -1)
        smooth = sampling.deblur(np.concatenate(levels)).reshape(len(fine), -1)[:, at]
        edges = np.cumsum([0, *map(len, images)])
        owns = [slice(first, last) for first, last in pairwise(edges)]
        weights = np.array(
            [date.weight * mask.flat[at] for date, mask in zip(self.dates, sound, strict=True)],
            "f4",
        )
        weights /= weights.sum(0)
        detail = sum(
            date.detail @ ((flat[own, at] - smooth[own]) * weight)
            for date, own, weight in zip(self.dates, owns, weights, strict=True)
        )
        lacking = np.repeat(weights == 0, np.diff(edges), axis=0)
        flat[:, at] = np.where(lacking, smooth + detail, flat[:, at])
        return fine


def _mended(
    change: ChangeModel,
    sampling: Sampling,
    expected: np.ndarray,
    fine: np.ndarray,
    valid: np.ndarray,
    trusted: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """One date's bands with holes filled from the cube, and gross changes brought to its level.

    Also returns the changed fine pixels, the size of each coarse one's misfit, and the bands degraded.
    """
    seen = trusted
    if not valid.all():
        seen = trusted & (sampling.hidden(valid) <= MOST_HIDDEN)
        fine = np.where(valid, fine, from_cube := sampling.deblur(expected))
        level = fill_holes((sampling.degrade(fine) - expected) * seen, seen)
        fine = np.where(valid, fine, from_cube + sampling.interpolate(level))
    blurred = sampling.degrade(fine)
    size, changed = change.size(expected, blurred, seen), np.zeros(valid.shape, bool)
    if (suspect := change.suspects(size, seen)).any():
        changed = change.outline(sampling, (blurred - expected) * suspect, expected, fine) & valid
        fine = levelled(sampling, fine, expected, changed, suspect)
        blurred = sampling.degrade(fine)
        size = np.where(suspect, change.size(expected, blurred, seen), size)
    return fine, changed, size, blurred

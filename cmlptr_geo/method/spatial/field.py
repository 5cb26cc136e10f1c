"""Dense co-registration: local shifts from relief, attitude or a misplaced flight line."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from cmlptr_geo.method.numerics.filters import (
    derivatives,
    fill_holes,
    high_pass,
    local_mean,
    pad,
    smooth,
    sum_of_squares,
)
from cmlptr_geo.method.numerics.statistics import (
    REDUNDANCY,
    principal_axes,
    second_moment,
    whitening,
)
from cmlptr_geo.method.solver.operators import mode_product
from cmlptr_geo.method.spatial.degradation import MOST_HIDDEN, Degradation, Geometry
from cmlptr_geo.method.spatial.windows import CanonicalFit, PairWindow

# Levels of `smooth`: the windows in which a shift is estimated, and in which it is judged.
_ESTIMATED, _JUDGED = 2, 3
_STEPS = 4
_CLOSE = 0.05  # the misfit's share of the detail, up to which the SRFs serve in place of variates
# The gain that change can mimic, for each unit of the amplitude that the images do not share.
_MIMICKED = 1.5
_RAMP = 0.1  # of the gain, over which the field fades in
# Where the gain exceeds the least by this much, the field is followed for a few pixels around.
_CERTAIN, _SPREAD = 0.15, 30
# In coarse pixels.
_LEAST_SHIFT, _PRIOR_SHIFT, _SEARCH_RADIUS = 0.04, 0.3, 3
# A search is made where the misfit exceeds this many usual ones, and the correlation is under the
# first value. Its peak counts if it is above the second.
_GROSS_MISFIT, _POOR_CORRELATION, _GOOD_CORRELATION = 3.0, 0.45, 0.65


@dataclass(frozen=True)
class FieldModel:
    """Lucas and Kanade's method, on the misfit z = V X - W DY of a `CanonicalFit`.

    With J the slopes of W DY by the shift d, and <> the mean in a window, each step is

        d += (<J J'> + p)^-1 (<J z> - p (d - d0))

    The start d0 is zero, or the peak of a search where the images do not match at all. The field is
    followed only where it removes `least_gain` of the misfit nearby. Every step is local, so the
    field at a place is the same in any tile.
    """

    of_cube: np.ndarray  # V
    of_fine: np.ndarray  # W
    usual: float  # the local mean of z'z
    least_gain: float
    least_shift: float  # in fine pixels

    @classmethod
    def fit(cls, seen: CanonicalFit, least_gain: float) -> FieldModel:
        """If a field removes `least_gain` of the whole sample's misfit, it is followed wherever it
        helps at all. Otherwise it has to remove more, the more the two images differ."""
        local_gain = least_gain / 2 + _MIMICKED * float(seen.unexplained[0]) ** 0.5
        least_shift = _LEAST_SHIFT * min(seen.degradations[0].step)
        model = cls(seen.of_cube, seen.of_fine, seen.usual, local_gain, least_shift)
        sums = np.zeros(4)
        for window, degradation in zip(seen.windows, seen.degradations, strict=True):
            images = window.cube.values, window.cube_valid, window.fine.values, window.fine_valid
            linearised = model._linearised(degradation, *model._variates(degradation, *images))
            rest = np.zeros(degradation.centres.shape, np.float32)
            sums += _effect(_stepped(rest, rest, *linearised, degradation), *linearised).sum((1, 2))
        before, after, squared_move, weight = sums
        if after < (1 - least_gain) * before and squared_move > least_shift**2 * weight:
            return replace(model, least_gain=least_gain / 3, least_shift=0)
        return model

    def updated(self, seen: CanonicalFit) -> FieldModel:
        return replace(self, of_cube=seen.of_cube, of_fine=seen.of_fine, usual=seen.usual)

    def through_srfs(
        self, srfs: np.ndarray, expected: np.ndarray, fine: np.ndarray, usable: np.ndarray
    ) -> FieldModel:
        """With z = A (P3 X - DY), if the (M, B) `srfs` P3 predict the degraded bands closely.

        Canonical variates hold only for the materials that dominate the sample; this holds for any.
        `expected` is P3 X, and `fine` is DY.
        """
        misfit, detail = (high_pass(maps, usable) for maps in (expected - fine, fine))
        left, whole = (sum_of_squares(maps)[usable] for maps in (misfit, detail))
        if not np.median(left) < _CLOSE * np.median(whole):
            return self
        white = whitening(misfit[:, usable][:, left <= np.quantile(left, 0.8)], floor=1e-6)
        rows = (
            principal_axes(second_moment(white @ detail[:, usable]))[1].T[: len(self.of_fine)]
            @ white
        )
        usual = np.median(local_mean(sum_of_squares(mode_product(rows, misfit)), usable)[usable])
        return replace(self, of_cube=rows @ srfs, of_fine=rows, usual=float(usual))

    def over(self, windows: Sequence[PairWindow], geometry: Geometry) -> list[np.ndarray | None]:
        """Each window's field; an empty list if none needs one."""
        fields = [
            self(
                geometry.degradation(w.cube, w.fine),
                w.cube.values,
                w.cube_valid,
                w.fine.values,
                w.fine_valid,
            )
            for w in windows
        ]
        return fields if any(field is not None for field in fields) else []

    def __call__(
        self,
        degradation: Degradation,
        cube: np.ndarray,
        cube_valid: np.ndarray,
        fine: np.ndarray,
        fine_valid: np.ndarray,
    ) -> np.ndarray | None:
        """The (2, h, w) field in fine pixels; None if it is needed nowhere."""
        cube, guide, usable = self._variates(degradation, cube, cube_valid, fine, fine_valid)
        linearised = self._linearised(degradation, cube, guide, usable)
        start = self._searched(high_pass(cube, usable), linearised[0], usable)
        searched = smooth(sum_of_squares(start) > 0, _ESTIMATED)
        start *= np.array(degradation.step, np.float32)[:, None, None]
        if searched.any():
            linearised = self._linearised(degradation.moved(start), cube, guide, usable)
        field = _stepped(start, start, *linearised, degradation)
        needed = np.maximum(self._needed(field - start, *linearised), searched)
        if not needed.any():
            return None
        for _ in range(_STEPS - 1):
            linearised = self._linearised(degradation.moved(field), cube, guide, usable)
            field = _stepped(field, start, *linearised, degradation)
        return field * needed

    def _variates(
        self,
        degradation: Degradation,
        cube: np.ndarray,
        cube_valid: np.ndarray,
        fine: np.ndarray,
        fine_valid: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """V X; W Y with its slopes down and across; and the coarse pixels that both images have."""
        usable = cube_valid & (degradation.hidden(fine_valid) < MOST_HIDDEN)
        guide = fill_holes(mode_product(self.of_fine, fine), fine_valid)
        return (
            mode_product(self.of_cube, cube),
            np.concatenate([guide, derivatives(guide, 1)]),
            usable,
        )

    def _linearised(
        self, degradation: Degradation, cube: np.ndarray, guide: np.ndarray, usable: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The (K, h, w) misfit, its (2, K, h, w) slopes, and each pixel's robust weight."""
        maps = degradation.degrade(guide).reshape(3, *cube.shape)
        maps[0] = cube - maps[0]
        maps = high_pass(maps, usable)
        weight = (
            2
            * usable
            / (1 + local_mean(sum_of_squares(maps[0]), usable) / np.float32(self.usual + 1e-12))
        )
        return maps[0], maps[1:], weight.astype(np.float32)

    def _needed(
        self, move: np.ndarray, misfit: np.ndarray, slopes: np.ndarray, weight: np.ndarray
    ) -> np.ndarray:
        """From 0 to 1, by the share of the misfit nearby that the first step's `move` removes."""
        # The robust weight keeps one edge that has moved, such as a shore, from deciding this.
        before, after, squared_move, total = smooth(_effect(move, misfit, slopes, weight), _JUDGED)
        gain = (before - after) / (before + np.float32(0.1 * self.usual + 1e-12))
        large = squared_move / (np.float32(self.least_shift**2) * total + np.float32(1e-12))
        excess = np.minimum((gain - np.float32(self.least_gain)) / _RAMP, large - 1)
        # Relief goes on around a place where it is beyond doubt, though it shows less there.
        certain = np.clip(excess - _CERTAIN / _RAMP, 0, 1)
        return np.clip(np.maximum(excess, _SPREAD * smooth(certain, _JUDGED)), 0, 1)

    def _searched(self, cube: np.ndarray, misfit: np.ndarray, usable: np.ndarray) -> np.ndarray:
        """(2, h, w) shifts in coarse pixels, where the images correlate there and not in place."""
        start, guide = np.zeros((2, *usable.shape), np.float32), cube - misfit
        own, other, error = smooth(
            np.array([sum_of_squares(m) for m in (cube, guide, misfit)]), _JUDGED
        )
        in_place = (own + other - error) / (2 * np.sqrt(own * other) + np.float32(1e-20))
        lost = (in_place < _POOR_CORRELATION) & (error > _GROSS_MISFIT * self.usual)
        if not lost.any():
            return start
        lags = np.array(list(product(range(-_SEARCH_RADIUS, _SEARCH_RADIUS + 1), repeat=2)))
        (height, width), padded = usable.shape, pad(np.vstack([guide, other[None]]), _SEARCH_RADIUS)
        moved = [padded[:, y : y + height, x : x + width] for y, x in lags + _SEARCH_RADIUS]
        shared = smooth(np.array([(cube * maps[:-1]).sum(0) for maps in moved]), _JUDGED)
        correlation = shared / (np.sqrt(own * [maps[-1] for maps in moved]) + np.float32(1e-20))
        peak = correlation.max(0)
        # A soft maximum places the peak between pixels.
        weights = np.exp(np.maximum(20 * (correlation - peak), -30))
        found = lost & (peak > _GOOD_CORRELATION)
        start[:, found] = (lags.T @ weights[:, found]) / weights[:, found].sum(0)
        return smooth(start, _ESTIMATED)


def _effect(
    move: np.ndarray, misfit: np.ndarray, slopes: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """(4, h, w), weighted: the squared misfit before and after a move, the squared move, and 1."""
    left = misfit - (move[:, None] * slopes).sum(0)
    return (
        np.array(
            [
                sum_of_squares(misfit),
                sum_of_squares(left),
                sum_of_squares(move),
                np.ones_like(weight),
            ]
        )
        * weight
    )


def _stepped(
    field: np.ndarray,
    start: np.ndarray,
    misfit: np.ndarray,
    slopes: np.ndarray,
    weight: np.ndarray,
    degradation: Degradation,
) -> np.ndarray:
    down, across, size = *slopes, min(degradation.step)
    pairs = (down, down), (down, across), (across, across), (down, misfit), (across, misfit)
    sums = smooth(np.array([(one * other).sum(0) * weight for one, other in pairs]), _ESTIMATED)
    pixels = 4 * np.pi * (4**_ESTIMATED - 1) / 6  # that a Gaussian window averages over
    prior = np.float32(REDUNDANCY / pixels / (_PRIOR_SHIFT * size) ** 2)
    yy, yx, xx = sums[0] + prior, sums[1], sums[2] + prior
    y, x = sums[3:] - prior * (field - start)
    move = np.array([xx * y - yx * x, yy * x - yx * y]) / np.maximum(yy * xx - yx**2, prior**2)
    return smooth(field + move.clip(-size / 2, size / 2), _ESTIMATED - 1)

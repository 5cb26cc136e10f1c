"""The operators that tie a patch's coarse pixels to its fine ones."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from cmlptr_geo.imagery.patch import Layer
from cmlptr_geo.model.optics import Optics, as_rows
from cmlptr_geo.solver.operators import SeparableOperator, SpatialOperator, mirrored

Taps = tuple[np.ndarray, np.ndarray]

# Keeps the inverse of a wide blur from magnifying what the blur has all but erased.
_DEBLUR_FLOORS = 0.01, 0.1
# Coarse pixels that the cube is continued beyond its edge, where a shift has moved that inward.
_OVERHANG = 0.75


class Link:
    """Goes from a fine window to the coarse pixels centred in it, and back.

    `coarse` holds those pixels' values, and is empty if there are none.
    """

    def __init__(self, optics: Optics, coarse: Layer, fine: Layer) -> None:
        self._optics, self._step = optics, coarse.step
        self._fine = fine.rows, fine.cols
        middle = np.array([fine.rows.mean(), fine.cols.mean()])
        shift = middle - optics.shift.origin(*middle)
        rows, cols = (
            _within(declared + moved, lines, step / 4)
            for declared, moved, lines, step in zip(
                (coarse.rows, coarse.cols), shift, self._fine, coarse.step, strict=True
            )
        )
        self.coarse = coarse.values[:, rows, cols]
        self._declared = coarse.rows[rows], coarse.cols[cols]
        self._shift = shift
        self.shape = len(fine.rows), len(fine.cols)

    @cached_property
    def spatial(self) -> SpatialOperator:
        """The blur and the sampling: the paper's P1 and P2."""
        if not self._optics.shift.drifts:
            return SeparableOperator(*self._blur_rows)
        down, across = self._optics.blur
        (rows, cols), (top, left) = self._declared, (lines[0] for lines in self._fine)
        first = rows[:, None] + self._optics.shift(rows[:, None], self._over_columns)[0] - top
        second = cols + self._optics.shift(rows[:, None], cols)[1] - left
        return _TwoPasses(
            _along(down.taps(first), self.shape, 0),
            _along(across.taps(second), (len(rows), self.shape[1]), 1),
            self.shape,
            self.coarse.shape[1:],
            SeparableOperator(*self._blur_rows).norm,
        )

    def degrade(self, maps: np.ndarray) -> np.ndarray:
        return self.spatial.degrade(maps)

    def interpolate(self, maps: np.ndarray) -> np.ndarray:
        """Smooth fine maps, each value a positive mean of the coarse values near it."""
        return self._spline.adjoint(maps)

    def spread(self, maps: np.ndarray) -> np.ndarray:
        """Smooth fine maps that `degrade` turns back into these coarse ones."""
        return self.interpolate(self._deblur.degrade(maps))

    def detail(self, maps: np.ndarray) -> np.ndarray:
        """What fine maps hold that their coarse version does not."""
        smoothed = self.spread(self.degrade(maps))
        return np.subtract(maps, smoothed, out=smoothed)

    def hidden(self, fine_valid: np.ndarray) -> np.ndarray:
        """The share of each coarse pixel's footprint that is off the window or on missing data."""
        rows, cols = self._declared[0][:, None], self._declared[1]
        shift = self._optics.shift(rows, cols) if self._optics.shift.drifts else self._shift
        down, across = (
            blur.share_within(centres + moved - lines[0], len(lines))
            for blur, centres, moved, lines in zip(
                self._optics.blur, (rows, cols), shift, self._fine, strict=True
            )
        )
        share = np.abs(1 - down * across)
        if not fine_valid.all():
            share += np.abs(self.degrade((~fine_valid)[None].astype(np.float32))[0])
        return share

    def nearest(self, image: np.ndarray) -> np.ndarray:
        """The value of the coarse pixel over each fine one; zero or False away from the cube."""
        index, near = [], np.True_
        for place, size in zip(self._places, image.shape, strict=True):
            index.append(np.clip(np.floor(place + 0.5), 0, size - 1).astype(np.intp))
            near = near & (np.abs(place - index[-1]) <= 0.5 + _OVERHANG)
        return image[index[0], index[1]] * near

    @cached_property
    def _places(self) -> list[np.ndarray]:
        """Each fine pixel's fractional row and column among the coarse ones, ready to broadcast."""
        rows, cols = self._fine[0][:, None], self._fine[1]
        declared = [rows - self._shift[0], cols - self._shift[1]]
        if self._optics.shift.drifts:
            declared = list(self._optics.shift.origin(rows, cols))
        return [
            (position - lines[0]) / step
            for position, lines, step in zip(declared, self._declared, self._step, strict=True)
        ]

    @cached_property
    def _over_columns(self) -> np.ndarray:
        """Where along each coarse row, by its declared position, each fine column crosses it."""
        over = self._fine[1] - self._shift[1]
        for _ in range(2):
            over = self._fine[1] - self._optics.shift(self._declared[0][:, None], over)[1]
        return over

    @cached_property
    def _blur_rows(self) -> list[np.ndarray]:
        return [
            as_rows(*blur.taps(centres + shift - lines[0]), len(lines))
            for blur, centres, shift, lines in zip(
                self._optics.blur, self._declared, self._shift, self._fine, strict=True
            )
        ]

    @cached_property
    def _spline_rows(self) -> list[np.ndarray]:
        return [
            as_rows(
                *_spline_taps((lines - shift - declared[0]) / step, len(declared)), len(declared)
            )
            for lines, shift, declared, step in zip(
                self._fine, self._shift, self._declared, self._step, strict=True
            )
        ]

    @cached_property
    def _spline(self) -> SpatialOperator:
        if not self._optics.shift.drifts:
            return SeparableOperator(*(rows.T for rows in self._spline_rows))
        height, width = self.coarse.shape[1:]
        along_rows = (self._over_columns - self._declared[1][0]) / self._step[1]
        return _TwoPasses(
            _along(_spline_taps(self._places[0], height), (height, self.shape[1]), 0).T,
            _along(_spline_taps(along_rows, width), (height, width), 1).T,
            self.shape,
            (height, width),
            float(np.sqrt(np.prod(self._step))),
        )

    @cached_property
    def _deblur(self) -> SeparableOperator:
        inverses = []
        for blur, spline in zip(self._blur_rows, self._spline_rows, strict=True):
            there_and_back = blur @ spline
            damping = np.clip(self._optics.error, *_DEBLUR_FLOORS) ** 2 * np.eye(len(blur))
            inverse = np.linalg.solve(
                there_and_back.T @ there_and_back + damping, there_and_back.T + damping
            )
            inverses.append(np.where(np.abs(inverse) > 1e-5, inverse, 0))
        return SeparableOperator(*inverses)


class _TwoPasses:
    """A filter down the columns, then one along the rows, whose taps vary from place to place."""

    def __init__(
        self,
        down: sparse.sparray,
        across: sparse.sparray,
        fine: tuple[int, ...],
        coarse: tuple[int, ...],
        norm: float,
    ) -> None:
        self._down, self._across, self._fine, self._coarse = down, across, fine, coarse
        # Drift stretches the grid a little, so the steady operator's bound needs some slack.
        self.norm = 1.05 * norm

    def degrade(self, maps: np.ndarray) -> np.ndarray:
        return _each(maps, self._down, self._across, self._coarse)

    def adjoint(self, maps: np.ndarray) -> np.ndarray:
        return _each(maps, self._across.T, self._down.T, self._fine)


def _each(
    maps: np.ndarray, first: sparse.sparray, second: sparse.sparray, shape: tuple[int, ...]
) -> np.ndarray:
    result = np.empty((len(maps), *shape), np.float32)
    for image, into in zip(np.asarray(maps, np.float32), result, strict=True):
        into.ravel()[:] = second @ (first @ image.ravel())
    return result


def _along(taps: Taps, shape: tuple[int, int], axis: int) -> sparse.csr_array:
    """The matrix that applies (rows, cols, count) taps along one axis of a flattened image."""
    pixels, weights = mirrored(taps[0], shape[axis]), taps[1]
    rows, cols, count = weights.shape
    if axis == 0:
        cells = pixels * shape[1] + np.arange(cols)[:, None]
    else:
        cells = pixels + shape[1] * np.arange(rows)[:, None, None]
    starts = np.arange(0, weights.size + 1, count, dtype=np.int32)
    return sparse.csr_array(
        (weights.astype(np.float32).ravel(), cells.astype(np.int32).ravel(), starts),
        (rows * cols, shape[0] * shape[1]),
    )


def _spline_taps(places: np.ndarray, size: int) -> Taps:
    """Cubic B-spline weights at fractional indices, level beyond the ends."""
    places = np.clip(places, -0.5, size - 0.5)
    below = np.floor(places)
    after = (places - below).astype(np.float32)
    before = 1 - after
    inner = [(3 * t - 6) * t * t + 4 for t in (after, before)]
    weights = np.stack([before * before * before, *inner, after * after * after], -1) / 6
    return below.astype(np.int32)[..., None] + np.arange(-1, 3, dtype=np.int32), weights


def _within(centres: np.ndarray, lines: np.ndarray, slack: float) -> slice:
    first, last = np.searchsorted(centres, [lines[0] - 0.5 - slack, lines[-1] + 0.5 + slack])
    return slice(int(first), int(last))

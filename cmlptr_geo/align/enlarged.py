"""Find the bands of a stack that were enlarged from coarser pixels, and recover those pixels.

Along each axis an enlarged band is y = U x, where U holds the weights of a resampling kernel for
one ratio and phase. Its lines then lie in the span of U, which shows U, and x = pinv(U) y.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import xarray as xr
from affine import Affine
from scipy import sparse

from cmlptr_geo.arrays.decoding import Decoding
from cmlptr_geo.arrays.fill import probes
from cmlptr_geo.arrays.labelled import bands_of
from cmlptr_geo.geometry.grid import TOLERANCE, Grid, Window, grow, intersect, relative, shape_of
from cmlptr_geo.readers.lazy import derived
from cmlptr_geo.readers.placement import OWN_GRID, with_own_grids

logger = logging.getLogger(__name__)

_RATIOS = (1.5, 2, 3, 4, 5, 6)
_SIDE, _SMALLEST_SIDE = 48, 16  # of a sample, in pixels
_ENOUGH_LINES = 96
# The right phase leaves this much less unexplained than the worst. Real bands stay above 0.6.
_CONTRAST = 0.3
_EDGE = 20  # typical steps
_ROUNDS = 2
# Shares of a line's roughness: what rounding leaves unexplained, and what lossy compression may.
_ROUNDING, _COMPRESSION = 1e-10, 1e-4


def _keys(a: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda d: np.where(
        d < 1, ((a + 2) * d - (a + 3)) * d**2 + 1, a * (((d - 5) * d + 8) * d - 4)
    )


# Each kernel's radius, and its weight at a distance within that, in coarse pixels.
_KERNELS: dict[str, tuple[float, Callable[[np.ndarray], np.ndarray]]] = {
    "repeated": (0.5, np.ones_like),
    "bilinear": (1, lambda d: 1 - d),
    "cubic": (2, _keys(-0.5)),
    "cubic spline": (2, lambda d: ((2 - d) ** 3 - 4 * np.maximum(1 - d, 0) ** 3) / 6),
    "Lanczos": (3, lambda d: np.sinc(d) * np.sinc(d / 3)),
}


@dataclass(frozen=True)
class _Axis:
    """Coarse pixel j spans `phase` + `ratio` * (j, j + 1) of the stack's pixels."""

    kernel: str
    ratio: float
    phase: float

    def under(self, span: slice) -> np.ndarray:
        """The coarse pixel under each of a span's."""
        centres = np.arange(span.start, span.stop) + 0.5
        return np.floor((centres - self.phase) / self.ratio + TOLERANCE).astype(int)

    def weights(self, span: slice, coarse: np.ndarray) -> np.ndarray:
        """U, with a row for each pixel of a span."""
        if self.kernel == "repeated":
            return (self.under(span)[:, None] == coarse).astype(float)
        radius, weight = _KERNELS[self.kernel]
        positions = (np.arange(span.start, span.stop) + 0.5 - self.phase) / self.ratio - 0.5
        distance = np.abs(positions[:, None] - coarse)
        weights = np.where(distance < radius - TOLERANCE, weight(distance), 0)
        return weights / weights.sum(axis=1, keepdims=True)

    def basis(self, span: slice) -> tuple[np.ndarray, np.ndarray]:
        """The coarse pixels that a span is made from, and U for them."""
        under = self.under(span)
        coarse = np.arange(under[0] - 3, under[-1] + 4)
        weights = self.weights(span, coarse)
        used = np.abs(weights).max(axis=0) > TOLERANCE
        return coarse[used], weights[:, used]

    @property
    def reach(self) -> int:
        """How many of the stack's pixels on each side a coarse one is recovered from."""
        return math.ceil((_KERNELS[self.kernel][0] + 1.5) * self.ratio)

    def inverse(self, span: slice, coarse: np.ndarray) -> sparse.csr_array:
        """Rows of pinv(U), each from its own surroundings, so that no window changes them."""
        matrix = np.zeros((len(coarse), span.stop - span.start + 4 * self.reach))
        for row, index in enumerate(coarse):
            centre = self.phase + self.ratio * (index + 0.5)
            start = math.floor(centre) - self.reach - span.start + 2 * self.reach
            taps = _taps(self.kernel, self.ratio, centre % 1, self.reach)
            matrix[row, start : start + len(taps)] = taps
        return sparse.csr_array(matrix[:, 2 * self.reach : -2 * self.reach].astype(np.float32))


@cache
def _taps(kernel: str, ratio: float, centre: float, reach: int) -> np.ndarray:
    coarse, weights = _Axis(kernel, ratio, centre - ratio / 2).basis(slice(-reach, reach + 1))
    return np.linalg.pinv(weights, 1e-6)[coarse == 0][0]


@dataclass(frozen=True)
class _Enlargement:
    """`exact` says that the stack holds the coarse pixels themselves, repeated."""

    down: _Axis
    across: _Axis
    exact: bool

    @property
    def area(self) -> float:
        return self.down.ratio * self.across.ratio

    @property
    def to_stack(self) -> Affine:
        return Affine(self.across.ratio, 0, self.across.phase, 0, self.down.ratio, self.down.phase)

    @property
    def margin(self) -> int:
        return 2 * _ROUNDS * max(self.down.reach, self.across.reach)

    def recovered(self, values: np.ndarray, window: Window) -> np.ndarray:
        """The coarse pixels of (band, y, x) values, repeated on the window that those fill.

        Block means are corrected by what their own enlargement fails to explain. That is exact
        where no pixel is missing, and needs no rule for edges and gaps.
        """
        axes = list(zip((self.down, self.across), window, strict=True))
        under = [axis.under(span) for axis, span in axes]
        coarse = [np.arange(index[0], index[-1] + 1) for index in under]

        def matrices(kernel: str) -> list[sparse.csr_array]:
            return [
                sparse.csr_array(replace(axis, kernel=kernel).weights(span, own), dtype="f4")
                for (axis, span), own in zip(axes, coarse, strict=True)
            ]

        sums = [matrix.T for matrix in matrices("repeated")]
        enlarge = matrices(self.down.kernel)
        inverse = [axis.inverse(span, own) for (axis, span), own in zip(axes, coarse, strict=True)]
        result = np.empty_like(values)
        for band, out in zip(values, result, strict=True):
            valid = ~np.isnan(band)
            counts = _both(sums, valid.astype(np.float32))
            known = (counts > 0).astype(np.float32)
            pixels = _both(sums, np.where(valid, band, 0)) / np.maximum(counts, 1)
            share = np.maximum(_both(enlarge, known), TOLERANCE)
            for _ in range(_ROUNDS * (self.down.kernel != "repeated")):
                unexplained = np.where(valid, band - _both(enlarge, pixels) / share, 0)
                pixels += known * _both(inverse, unexplained)
            repeated = pixels[np.ix_(*(index - index[0] for index in under))]
            out[:] = np.where(valid, repeated, np.nan)
        return result


def _both(matrices: Sequence[sparse.csr_array], image: np.ndarray) -> np.ndarray:
    return (matrices[1] @ (matrices[0] @ image).T).T


@dataclass(frozen=True)
class _Recovery:
    shape: tuple[int, ...]
    decoding: Decoding
    groups: tuple[tuple[_Enlargement, list[int]], ...]

    def needs(self, window: Window) -> Mapping[int, Window]:
        return {0: self._around(window, max(found.margin for found, _ in self.groups))}

    def __call__(self, window: Window, pieces: Mapping[int, np.ndarray]) -> np.ndarray:
        held, values = self.needs(window)[0], self.decoding(pieces[0])
        for found, bands in self.groups:
            own = self._around(window, found.margin)
            part = values[:, *relative(own, held)]
            part[bands] = found.recovered(part[bands], own)
        return values[:, *relative(window, held)]

    def _around(self, window: Window, margin: int) -> Window:
        return intersect(grow(window, margin), (slice(0, self.shape[1]), slice(0, self.shape[2])))


def with_native_pixels(
    array: xr.DataArray,
    decoding: Decoding,
    grid: Grid,
    window: Window,
    read: Callable[[Sequence[Window]], Sequence[np.ndarray]],
    name: str,
) -> tuple[xr.DataArray, Decoding]:
    """The stack as if its bands had come in files of their own pixel sizes.

    `read` gives decoded samples, which are taken within `window`. The finest bands stay as they
    are even if they were enlarged, since the output lies on their grid.
    """
    bands = bands_of(array)
    good = np.flatnonzero(bands.good).tolist()
    described = grid.is_rotated or OWN_GRID[0] in array.coords or any(bands.colours)
    if described or len(good) < 2 or min(shape_of(window)) < _SMALLEST_SIDE:
        return array, decoding
    samples = _samples(read, window, good)
    squares = [square for square, _ in samples]
    found = {}
    for band in good:
        lines = [[_lines(values[band], axis) for _, values in samples] for axis in (0, 1)]
        if min(sum(map(len, along)) for along in lines) >= _SMALLEST_SIDE:
            found[band] = _enlargement(lines, squares)
    finest = min((each.area if each else 1 for each in found.values()), default=1)
    groups: dict[_Enlargement, list[int]] = {}
    for band, enlargement in found.items():
        if enlargement and enlargement.area > finest:
            groups.setdefault(enlargement, []).append(band)
    grids = [grid.transform] * len(bands)
    for enlargement, members in groups.items():
        logger.info(
            "%s of %s: enlarged %g times (%s), so used at the size that was measured",
            *(", ".join(bands.take(members).names), name),
            *(enlargement.down.ratio, enlargement.down.kernel),
        )
        for band in members:
            grids[band] = grid.transform @ enlargement.to_stack
    if inexact := tuple(group for group in groups.items() if not group[0].exact):
        data, reader = derived(_Recovery(array.shape, decoding, inexact), [array])
        array, decoding = array.copy(deep=False, data=data), Decoding.nothing(decoding.good)
        array.encoding["window_reader"] = reader
    return with_own_grids(array, grids, grid.transform), decoding


def _samples(
    read: Callable[[Sequence[Window]], Sequence[np.ndarray]], window: Window, good: list[int]
) -> list[tuple[Window, np.ndarray]]:
    """Squares are read until they hold enough lines with detail and no gap."""
    side = min(_SIDE, *shape_of(window))
    origin = slice(-window[0].start, 0), slice(-window[1].start, 0)
    squares = [relative(square, origin) for square in probes(shape_of(window), side)]
    samples, lines = [], 0
    for start in range(0, len(squares), 3):
        some = squares[start : start + 3]
        for square, values in zip(some, read(some), strict=True):
            samples.append((square, values))
            lines += min(len(_lines(values[good[0]], axis)) for axis in (0, 1))
        if lines >= _ENOUGH_LINES:
            break
    return samples


def _lines(image: np.ndarray, axis: int) -> np.ndarray:
    """The whole lines along an axis that no single edge rules, scaled to a roughness of 1."""
    lines = np.moveaxis(image, axis, 1).astype(float)
    lines = lines[np.ptp(lines, axis=1) > 0]
    steps = np.sort(np.abs(np.diff(lines)))
    typical = steps[np.arange(len(steps)), -1 - (steps > 0).sum(axis=1) // 2]
    lines = (lines - lines.mean(axis=1, keepdims=True)) / np.linalg.norm(steps, axis=1)[:, None]
    return lines[steps[:, -1] < _EDGE * typical]


@cache
def _projectors(side: int) -> dict[tuple[str, float], np.ndarray]:
    """For each kernel and ratio, and each phase in half pixels: the matrix P by which y'Py is the
    variance of what U cannot explain in a line y."""
    found = {}
    for kernel in _KERNELS:
        for ratio in _RATIOS:
            axes = (_Axis(kernel, ratio, step / 2) for step in range(int(2 * ratio)))
            spans = [np.linalg.qr(axis.basis(slice(0, side))[1])[0] for axis in axes]
            if side - max(span.shape[1] for span in spans) >= _SMALLEST_SIDE / 4:
                rests = [(np.eye(side) - q @ q.T) / (side - q.shape[1]) for q in spans]
                found[kernel, ratio] = np.reshape(rests, (len(rests), -1))
    return found


def _enlargement(lines: list[list[np.ndarray]], squares: list[Window]) -> _Enlargement | None:
    """How a band was enlarged, if some kernel explains it at one phase and not at the others.

    `lines` has those of each square, for each axis.
    """
    counts = [sum(map(len, along)) for along in lines]
    moments = [[(part.T @ part).ravel() for part in along] for along in lines]
    fits = []
    for (kernel, ratio), projectors in _projectors(shape_of(squares[0])[0]).items():
        axes, rests = [], []
        for axis in (0, 1):
            rest = sum(
                np.roll(projectors @ moment, 2 * window[axis].start).clip(0) / counts[axis]
                for window, moment in zip(squares, moments[axis], strict=True)
            )
            # Repeated pixels look the same half a pixel on, so the first of equals is taken.
            phase = np.argmax(rest <= 1.001 * rest.min() + _ROUNDING) / 2
            if rest.min() + _ROUNDING < _CONTRAST * rest.max():
                axes.append(_Axis(kernel, ratio, float(phase)))
                rests.append(rest.min() + _ROUNDING)
        if len(axes) == 2 and (kernel != "repeated" or max(rests) < _COMPRESSION):
            exact = kernel == "repeated" and max(rests) < 2 * _ROUNDING
            fits.append((max(rests), _Enlargement(axes[0], axes[1], exact)))
    if not fits:
        return None
    # What was enlarged six times also passes for enlarged twice.
    best = min(rest for rest, _ in fits)
    return min((fit for fit in fits if fit[0] < 3 * best), key=lambda f: (-f[1].area, f[0]))[1]

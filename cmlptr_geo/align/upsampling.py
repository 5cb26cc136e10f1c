"""Undo the upsampling of a band, to get back its native pixels.

Along each axis an upsampled band is y = U x, where U holds the weights of a resampling kernel for
one ratio and phase. So x = pinv(U) y.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from affine import Affine
from scipy import sparse

from cmlptr_geo.core.grid import TOLERANCE, Window, grow, intersect, relative

_ROUNDS = 2  # of correction, which settle the pixels beside edges and gaps


def _keys(a: float) -> Callable[[np.ndarray], np.ndarray]:
    """Keys's cubic convolution kernel."""
    return lambda d: np.where(
        d < 1, ((a + 2) * d - (a + 3)) * d**2 + 1, a * (((d - 5) * d + 8) * d - 4)
    )


# Each kernel's radius, and its weight at a distance within that, in coarse pixels.
KERNELS: dict[str, tuple[float, Callable[[np.ndarray], np.ndarray]]] = {
    "repeated": (0.5, np.ones_like),
    "bilinear": (1, lambda d: 1 - d),
    "cubic": (2, _keys(-0.5)),
    "cubic spline": (2, lambda d: ((2 - d) ** 3 - 4 * np.maximum(1 - d, 0) ** 3) / 6),
    "Lanczos": (3, lambda d: np.sinc(d) * np.sinc(d / 3)),
}


@dataclass(frozen=True)
class AxisUpsampling:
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
        support, weight = KERNELS[self.kernel]
        positions = (np.arange(span.start, span.stop) + 0.5 - self.phase) / self.ratio - 0.5
        distance = np.abs(positions[:, None] - coarse)
        weights = np.where(distance < support - TOLERANCE, weight(distance), 0)
        return weights / weights.sum(axis=1, keepdims=True)

    def basis(self, span: slice) -> tuple[np.ndarray, np.ndarray]:
        """The coarse pixels that a span is made from, and U for them."""
        under = self.under(span)
        coarse = np.arange(under[0] - 3, under[-1] + 4)
        weights = self.weights(span, coarse)
        used = np.abs(weights).max(axis=0) > TOLERANCE
        return coarse[used], weights[:, used]

    @property
    def radius(self) -> int:
        """How many of the stack's pixels on each side a coarse one is inverted from."""
        return math.ceil((KERNELS[self.kernel][0] + 1.5) * self.ratio)

    def inverse(self, span: slice, coarse: np.ndarray) -> sparse.csr_array:
        """Rows of pinv(U), each from its own surroundings, so that no window changes them."""
        matrix = np.zeros((len(coarse), span.stop - span.start + 4 * self.radius))
        for row, index in enumerate(coarse):
            centre = self.phase + self.ratio * (index + 0.5)
            start = math.floor(centre) - self.radius - span.start + 2 * self.radius
            taps = _taps(self.kernel, self.ratio, centre % 1, self.radius)
            matrix[row, start : start + len(taps)] = taps
        return sparse.csr_array(matrix[:, 2 * self.radius : -2 * self.radius].astype(np.float32))


@cache
def _taps(kernel: str, ratio: float, centre: float, radius: int) -> np.ndarray:
    coarse, weights = AxisUpsampling(kernel, ratio, centre - ratio / 2).basis(
        slice(-radius, radius + 1)
    )
    return np.linalg.pinv(weights, 1e-6)[coarse == 0][0]


@dataclass(frozen=True)
class Upsampling:
    """`exact` says that the stack holds the coarse pixels themselves, repeated."""

    down: AxisUpsampling
    across: AxisUpsampling
    exact: bool

    def __str__(self) -> str:
        return f"upsampled {self.down.ratio:g} times ({self.down.kernel})"

    def by(self, kernel: str) -> Upsampling:
        return replace(
            self, down=replace(self.down, kernel=kernel), across=replace(self.across, kernel=kernel)
        )

    @property
    def area(self) -> float:
        return self.down.ratio * self.across.ratio

    @property
    def to_stack(self) -> Affine:
        return Affine(self.across.ratio, 0, self.across.phase, 0, self.down.ratio, self.down.phase)

    @property
    def margin(self) -> int:
        return 2 * _ROUNDS * max(self.down.radius, self.across.radius)

    def inverted(self, values: np.ndarray, window: Window) -> np.ndarray:
        """The coarse pixels of (band, y, x) values, repeated on the window that those fill.

        Block means are corrected by what their own upsampling fails to explain. That is exact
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
        upsample = matrices(self.down.kernel)
        inverse = [axis.inverse(span, own) for (axis, span), own in zip(axes, coarse, strict=True)]
        result = np.empty_like(values)
        for band, out in zip(values, result, strict=True):
            valid = ~np.isnan(band)
            counts = _both(sums, valid.astype(np.float32))
            known = (counts > 0).astype(np.float32)
            pixels = _both(sums, np.where(valid, band, 0)) / np.maximum(counts, 1)
            share = np.maximum(_both(upsample, known), TOLERANCE)
            for _ in range(0 if self.down.kernel == "repeated" else _ROUNDS):
                unexplained = np.where(valid, band - _both(upsample, pixels) / share, 0)
                pixels += known * _both(inverse, unexplained)
            repeated = pixels[np.ix_(*(index - index[0] for index in under))]
            out[:] = np.where(valid, repeated, np.nan)
        return result


def _both(matrices: Sequence[sparse.csr_array], image: np.ndarray) -> np.ndarray:
    return (matrices[1] @ (matrices[0] @ image).T).T


@dataclass(frozen=True)
class NativePixels:
    """A stack in which each group of upsampled bands holds its native pixels, repeated."""

    shape: tuple[int, ...]
    groups: tuple[tuple[Upsampling, list[int]], ...]

    def needs(self, window: Window) -> list[tuple[int, Window]]:
        return [(0, self._around(window, max(found.margin for found, _ in self.groups)))]

    def __call__(self, window: Window, pieces: Sequence[np.ndarray]) -> np.ndarray:
        held, values = self.needs(window)[0][1], pieces[0].copy()
        for found, bands in self.groups:
            own = self._around(window, found.margin)
            part = values[:, *relative(own, held)]
            part[bands] = found.inverted(part[bands], own)
        return values[:, *relative(window, held)]

    def _around(self, window: Window, margin: int) -> Window:
        return intersect(grow(window, margin), (slice(0, self.shape[1]), slice(0, self.shape[2])))


@dataclass(frozen=True)
class Subsample:
    """Some rows and columns of an image, each rising."""

    count: int
    rows: tuple[int, ...]
    cols: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.count, len(self.rows), len(self.cols)

    def needs(self, window: Window) -> list[tuple[int, Window]]:
        rows, cols = self.rows[window[0]], self.cols[window[1]]
        return [(0, (slice(rows[0], rows[-1] + 1), slice(cols[0], cols[-1] + 1)))]

    def __call__(self, window: Window, pieces: Sequence[np.ndarray]) -> np.ndarray:
        rows, cols = np.array(self.rows[window[0]]), np.array(self.cols[window[1]])
        return pieces[0].take(rows - rows[0], 1).take(cols - cols[0], 2)

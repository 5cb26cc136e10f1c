"""The operators that tie a patch's coarse pixels to its fine ones."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from cmlptr_geo.core.compiling import compiled
from cmlptr_geo.core.patch import Layer
from cmlptr_geo.method.solver.operators import SeparableOperator
from cmlptr_geo.method.spatial.drift import Drift
from cmlptr_geo.method.spatial.psf import Psf
from cmlptr_geo.method.spatial.resampling import B_SPLINE, ColumnFilter, as_rows, transposed

# A coarse pixel with more of its footprint hidden than this says too little about the rest.
MOST_HIDDEN = 0.3
# Tikhonov damping of the inverse blur, which then magnifies nothing more than 25 times.
_DAMPING = 0.02
# Coarse pixels that the cube is continued beyond its edge, where a shift has moved that inward.
_OVERHANG = 0.75


@dataclass(frozen=True)
class Geometry:
    """How the cube samples the ground, over the whole scene."""

    psf: tuple[Psf, Psf]  # down and across
    drift: Drift

    @classmethod
    def declared(cls, step: tuple[float, float], fwhm: float = 1.0) -> Geometry:
        """No shift, and a Gaussian `fwhm` coarse pixels wide."""
        return cls((Psf.gaussian(fwhm * step[0]), Psf.gaussian(fwhm * step[1])), Drift.constant())

    def over(self, coarse: Layer, fine: Layer) -> Layer:
        """The part of `coarse` whose pixels are centred on `fine`; it may be empty."""
        rows, cols = (np.linspace(lines[0], lines[-1], 3) for lines in (fine.rows, fine.cols))
        shifts = self.drift(rows[:, None] - self.drift.middle[0], cols - self.drift.middle[1])
        down, across = (
            slice(*np.searchsorted(centres, [ends[0] - shift.max(), ends[1] - shift.min()]))
            for centres, shift, lines, step in zip(
                (coarse.rows, coarse.cols), shifts, (rows, cols), coarse.step, strict=True
            )
            for ends in [(lines[0] - 0.5 - step / 4, lines[-1] + 0.5 + step / 4)]
        )
        values = coarse.values[:, down, across]
        return Layer(values, coarse.rows[down], coarse.cols[across], coarse.step)

    def degradation(self, coarse: Layer, fine: Layer) -> Degradation:
        declared = np.array(np.meshgrid(coarse.rows, coarse.cols, indexing="ij"))
        corner = np.reshape([fine.rows[0], fine.cols[0]], (2, 1, 1))
        centres = declared + self.drift(*declared) - corner
        return Degradation(self.psf, centres, (len(fine.rows), len(fine.cols)), coarse.step)


@dataclass(frozen=True, eq=False)
class Degradation:
    """The paper's P1 and P2 as one operator D, for coarse pixels that may lie anywhere.

    (D a)[i, j] is the mean of the fine map a under the PSF centred on `centres[:, i, j]`.
    """

    psf: tuple[Psf, Psf]
    centres: np.ndarray  # (2, h, w), counted in the fine window's pixels
    shape: tuple[int, int]  # of that window
    step: tuple[float, float]

    def moved(self, field: np.ndarray | None) -> Degradation:
        if field is None:
            return self
        return Degradation(self.psf, self.centres + field, self.shape, self.step)

    def degrade(self, maps: np.ndarray) -> np.ndarray:
        down, across = self._blur
        return transposed(across(transposed(down(maps))))

    def adjoint(self, maps: np.ndarray) -> np.ndarray:
        down, across = self._blur
        return down.adjoint(transposed(across.adjoint(transposed(maps))))

    @cached_property
    def norm(self) -> float:
        """Schur's bound on the spectral norm, nearly tight for a blur whose rows sum to 1."""
        columns = self.adjoint(np.ones((1, *self.centres.shape[1:]), np.float32))
        return float(np.sqrt(1.05 * columns.max()))

    def interpolate(
        self, maps: np.ndarray, onto: np.ndarray | None = None, factor: np.ndarray | None = None
    ) -> np.ndarray:
        """Cubic B-splines: each fine value is a positive mean of the coarse values near it.

        With `onto`, they are added to that in place, after any (H, W) `factor`.
        """
        across, down = self._spline
        return down(transposed(across(transposed(maps))), onto, factor)

    def deblur(
        self, maps: np.ndarray, onto: np.ndarray | None = None, factor: np.ndarray | None = None
    ) -> np.ndarray:
        """Smooth fine maps that `degrade` turns back into these coarse ones."""
        return self.interpolate(self._inverse.degrade(maps), onto, factor)

    def cubic(self, maps: np.ndarray) -> np.ndarray:
        """The cubic spline through the coarse values: plain upsampling."""
        for axis in (1, 2):
            maps = ndimage.spline_filter1d(maps, axis=axis, output=np.float32, mode="reflect")
        return self.interpolate(maps)

    def detail(self, maps: np.ndarray) -> np.ndarray:
        """What fine maps hold that their coarse version does not."""
        return self.deblur(-self.degrade(maps), np.array(maps, np.float32))

    def hidden(self, fine_valid: np.ndarray | None = None) -> np.ndarray:
        """The share of each coarse pixel's footprint that is off the window or on missing data."""
        inside = np.ones(self.centres.shape[1:])
        for psf, centres, size in zip(self.psf, self.centres, self.shape, strict=True):
            kernel = psf.kernel
            below = np.cumsum(kernel.weights) / kernel.weights.sum()
            first, last = (
                np.interp(e - centres, kernel.offsets, below) for e in (-0.5, size - 0.5)
            )
            inside *= last - first
        share = np.abs(1 - inside)
        if fine_valid is not None and not fine_valid.all():
            share += np.abs(self.degrade((~fine_valid)[None])[0])
        return share

    def nearest(self, image: np.ndarray) -> np.ndarray:
        """The value of the coarse pixel over each fine one; zero or False away from the cube."""
        index = np.empty(self.shape, np.int32)
        _nearest(self._rows, self._columns[0], *self.centres.shape[1:], index)
        flat = image.reshape(*image.shape[:-2], -1)
        return np.concatenate([flat, np.zeros_like(flat[..., :1])], -1).take(index, -1)

    @cached_property
    def _columns(self) -> tuple[np.ndarray, np.ndarray]:
        """Where each coarse row crosses each fine column: the coarse column, and the fine row."""
        rows, cols = np.ascontiguousarray(self.centres, np.float32)
        index = _inverted(cols, self.shape[1], self.step[1])
        below = np.clip(index, 0, max(cols.shape[1] - 2, 0)).astype(np.intp)
        low, high = (np.take_along_axis(rows, i, 1) for i in (below, below + (cols.shape[1] > 1)))
        return index, low + np.clip(index - below, 0, 1) * (high - low)

    @cached_property
    def _rows(self) -> np.ndarray:
        """Each fine pixel's fractional coarse row."""
        crossings = transposed(self._columns[1][None])[0]
        return transposed(_inverted(crossings, self.shape[0], self.step[0])[None])[0]

    @cached_property
    def _blur(self) -> tuple[ColumnFilter, ColumnFilter]:
        return (
            ColumnFilter(self.psf[0].kernel, self._columns[1], self.shape[0]),
            ColumnFilter(self.psf[1].kernel, self.centres[1].T, self.shape[1]),
        )

    @cached_property
    def _spline(self) -> tuple[ColumnFilter, ColumnFilter]:
        height, width = self.centres.shape[1:]
        return (
            ColumnFilter(B_SPLINE, np.clip(self._columns[0].T, -0.5, width - 0.5), width),
            ColumnFilter(B_SPLINE, np.clip(self._rows, -0.5, height - 0.5), height),
        )

    @cached_property
    def _inverse(self) -> SeparableOperator:
        """Of `degrade` after `interpolate`, which is nearly the same filter everywhere."""
        inverses = []
        for axis, (psf, step) in enumerate(zip(self.psf, self.step, strict=True)):
            size, centre = self.centres.shape[1 + axis], self.centres[axis, 0, 0]
            pixels, weights = psf.kernel.taps(np.array([centre]))
            lags = np.arange(-int(psf.kernel.radius / step) - 2, psf.kernel.radius // step + 3)
            taps = weights @ B_SPLINE((pixels.T - centre) / step - lags)
            places = (np.arange(size)[:, None] + lags).astype(int)
            loop = as_rows(places, np.broadcast_to(taps / taps.sum(), places.shape), size)
            damping = _DAMPING**2 * np.eye(size)
            inverse = np.linalg.solve(loop.T @ loop + damping, loop.T + damping)
            inverses.append(np.where(np.abs(inverse) > 1e-5, inverse, 0))
        return SeparableOperator(*inverses)


@compiled
def _nearest(
    rows: np.ndarray, columns: np.ndarray, height: int, width: int, out: np.ndarray
) -> None:
    """Each fine pixel's flat index among the coarse ones; one past the last if none is near."""
    for y in range(out.shape[0]):
        for x in range(out.shape[1]):
            i = min(max(int(rows[y, x] + 0.5), 0), height - 1)
            j = min(max(int(columns[i, x] + 0.5), 0), width - 1)
            near = max(abs(rows[y, x] - i), abs(columns[i, x] - j)) <= 0.5 + _OVERHANG
            out[y, x] = i * width + j if near else height * width


def _inverted(centres: np.ndarray, size: int, step: float) -> np.ndarray:
    result = np.empty((len(centres), size), np.float32)
    _invert(centres, np.float32(step), result)
    return result


@compiled
def _invert(centres: np.ndarray, step: float, out: np.ndarray) -> None:
    """For each line of rising centres, the fractional index of every whole position."""
    last = centres.shape[1] - 1
    for i in range(len(centres)):
        line, j = centres[i], 0
        for x in range(out.shape[1]):
            while j < last and line[j + 1] <= x:
                j += 1
            between = j < last and line[j] <= x
            out[i, x] = j + (x - line[j]) / (line[j + 1] - line[j] if between else step)

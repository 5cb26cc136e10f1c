"""Estimates the shift and the blur together, by Gauss-Newton steps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cmlptr_geo.bands import FWHM_PER_SIGMA
from cmlptr_geo.calibration.cells import Cell
from cmlptr_geo.calibration.comparison import Comparison, Linearised, mosaic
from cmlptr_geo.calibration.drift import fit_shift
from cmlptr_geo.model.optics import LEAST_SIGMA, TABLE_STEP, Blur, Optics, as_rows

_MOST_BANDS = 6
_GAUSSIAN_STEPS, _SHAPE_STEPS = 8, 7
_SETTLED = 0.01  # coarse pixels
_WIDEST = 4.0  # full width at half maximum, in coarse pixels
# Neighbouring pixels and bands share their errors, so they hold less information than they seem to.
_REDUNDANCY = 3.0
_FROZEN = 1e18


@dataclass(frozen=True)
class Registration:
    optics: Optics
    band_scatter: float  # how far the fine bands disagree about the shift, in fine pixels
    unexplained: float


@dataclass(frozen=True)
class _Kernel:
    """One axis of the blur: a Gaussian of height 1, plus a cubic curve through `bumps` at `knots`."""

    sigma: float
    knots: np.ndarray
    bumps: np.ndarray
    spacing: int = 1

    def basis(self, offsets: np.ndarray) -> np.ndarray:
        """The (knots, ...) interpolating cubics of Keys."""
        gap = np.abs(np.subtract.outer(self.knots, offsets)) / self.spacing
        near, far = (1.5 * gap - 2.5) * gap**2 + 1, ((2.5 - 0.5 * gap) * gap - 4) * gap + 2
        return np.where(gap < 1, near, np.where(gap < 2, far, 0))

    def __call__(self, offsets: np.ndarray) -> np.ndarray:
        return np.exp(-0.5 * (offsets / self.sigma) ** 2) + np.tensordot(
            self.bumps, self.basis(offsets), 1
        )

    @property
    def reach(self) -> float:
        return max(4 * self.sigma, np.abs(self.knots).max(initial=0) + 2 * self.spacing)

    def rows(self, centres: np.ndarray, size: int) -> np.ndarray:
        """(3 + knots, coarse, fine): the blur, then its slopes by shift, by sigma and by each bump."""
        pixels = np.ceil(centres - self.reach).astype(int)[:, None] + np.arange(
            int(2 * self.reach) + 1
        )
        offsets = pixels - centres[:, None]
        gaussian, weights = np.exp(-0.5 * (offsets / self.sigma) ** 2), self(offsets)
        by_shift = (self(offsets - 0.01) - self(offsets + 0.01)) / 0.02
        slopes = np.concatenate(
            [[by_shift, gaussian * offsets**2 / self.sigma**3], self.basis(offsets)]
        )
        total = weights.sum(-1, keepdims=True)
        slopes -= weights * slopes.sum(-1, keepdims=True) / total
        stack = np.concatenate([weights[None], slopes]) / total
        return as_rows(np.broadcast_to(pixels, stack.shape), stack, size).astype(np.float32)

    def freed(self, step: float, phase: float) -> _Kernel:
        """With knots, placed on the fine pixels under a coarse pixel centred at `phase`."""
        spacing = max(1, round(step / 8))
        count = int(np.ceil(3.2 * self.sigma / spacing))
        knots = spacing * np.arange(-count, count + 1) + (round(phase) - phase)
        return _Kernel(self.sigma, knots, np.zeros(len(knots)), spacing)

    def stiffness(self) -> np.ndarray:
        """The prior's precision for each bump: the far ones are expected to be small."""
        return (0.15 * np.exp(-0.5 * (self.knots / (1.7 * self.sigma)) ** 2)) ** -2

    def tabulated(self) -> tuple[Blur, float]:
        """The blur about its own centre of mass, and where that lies."""
        count = int(np.ceil(self.reach / TABLE_STEP))
        offsets = TABLE_STEP * np.arange(-count, count + 1) + (
            self.knots[0] % TABLE_STEP if len(self.knots) else 0
        )
        weights = self(offsets)
        centre = float(offsets @ weights / weights.sum())
        return Blur(offsets - centre, weights), centre


def register(
    cells: Sequence[Cell], start: np.ndarray, supports: np.ndarray, psf_fwhm: float | None
) -> Registration:
    """Refine whole-pixel shifts (cells, 2). `supports` says which cube bands each fine band spans.

    A given `psf_fwhm` is kept as it is.
    """
    step = np.array(cells[0].coarse.step)
    bands = np.unique(np.linspace(0, len(supports) - 1, _MOST_BANDS).round().astype(int))
    shifts = start * step
    declared = Optics.declared(cells[0].coarse.step, psf_fwhm or 1.0)
    comparison = Comparison(cells, shifts, declared)
    comparison.choose_regressors(supports[bands])
    sigmas = np.maximum((psf_fwhm or 1.0) * step / FWHM_PER_SIGMA, LEAST_SIGMA)
    kernels = [_Kernel(sigma, np.empty(0), np.empty(0)) for sigma in sigmas]
    comparison.distrust_extremes(_blurred(comparison, bands, kernels, shifts)[0])

    for _ in range(_GAUSSIAN_STEPS):
        fit = comparison.linearise(*_blurred(comparison, bands, kernels, shifts))
        before, moves = shifts, _step(fit, kernels, step, psf_fwhm is None)
        own, certainty = _own_moves(fit, moves, len(cells))
        kernels, common = _moved(kernels, moves, step)
        shifts = shifts + common + np.clip(own, -step / 3, step / 3)
        if np.quantile(np.abs(shifts - before) / step, 0.8) < _SETTLED:
            break

    centres = np.array([cell.centre for cell in cells]) - shifts
    field = fit_shift(centres, shifts, certainty, np.array([cell.core for cell in cells]), step)
    shifts = field(*centres.T).T
    moved = np.zeros(2)
    if psf_fwhm is None:
        first = int(np.argmax(certainty))
        phases = [lines[0] for lines in comparison.lines[first]] + shifts[first]
        kernels = [k.freed(*more) for k, *more in zip(kernels, step, phases, strict=True)]
    trials = []
    for _ in range(_SHAPE_STEPS):
        fit = comparison.linearise(*_blurred(comparison, bands, kernels, shifts + moved))
        trials.append((np.log(fit.unexplained).mean(), kernels, moved))
        if len(trials) > 1 and abs(trials[-1][0] - trials[-2][0]) < 0.05:
            break
        kernels, common = _moved(kernels, _step(fit, kernels, step, psf_fwhm is None), step)
        moved = moved + common
    _, kernels, moved = min(trials[1:], key=lambda trial: trial[0])

    blur = declared.blur
    if psf_fwhm is None:
        (down, row_centre), (across, col_centre) = (kernel.tabulated() for kernel in kernels)
        blur, moved = (down, across), moved + np.array([row_centre, col_centre])
    coefficients = field.coefficients.copy()
    coefficients[:, 0] += moved
    optics = Optics(blur, replace(field, coefficients=coefficients))
    return Registration(optics, _band_scatter(fit, kernels), float(fit.unexplained.min()))


def _blurred(
    comparison: Comparison, bands: np.ndarray, kernels: Sequence[_Kernel], shifts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The fine bands as the cube sees them, and the slopes by each row, then column, parameter."""
    stacks = []
    for cell, lines, shift in zip(comparison.cells, comparison.lines, shifts, strict=True):
        fine = cell.fine.values[bands]
        down, across = (
            kernel.rows(centres + moved, size)
            for kernel, centres, moved, size in zip(
                kernels, lines, shift, fine.shape[1:], strict=True
            )
        )
        by_rows = down[:, None] @ (fine @ across[0].T)
        stacks.append(np.concatenate([by_rows, (down[0] @ fine) @ across[1:, None].mT]))
    stack = mosaic(stacks)
    return stack[0], stack[1:]


def _shift_slopes(fit: Linearised, kernels: Sequence[_Kernel]) -> np.ndarray:
    return fit.slopes[[0, 2 + len(kernels[0].knots)]]


def _step(fit: Linearised, kernels: Sequence[_Kernel], step: np.ndarray, widen: bool) -> np.ndarray:
    """The Gauss-Newton move in shift, sigma and bumps of each axis."""
    slopes = fit.slopes.reshape(len(fit.slopes), -1)
    stiffness, pull = [], []
    for kernel, size in zip(kernels, step, strict=True):
        # Bumps can mimic both a shift and a change of width, so they move alone.
        plain = not len(kernel.knots)
        stiffness += [(size / 2) ** -2 if plain else _FROZEN]
        stiffness += [(size / 4) ** -2 if plain and widen else _FROZEN, *kernel.stiffness()]
        pull += [0, 0, *(kernel.stiffness() * kernel.bumps)]
    curvature = slopes @ slopes.T / _REDUNDANCY + np.diag(stiffness)
    return -np.linalg.solve(curvature, slopes @ fit.misfit.ravel() / _REDUNDANCY + pull)


def _moved(
    kernels: Sequence[_Kernel], moves: np.ndarray, step: np.ndarray
) -> tuple[list[_Kernel], np.ndarray]:
    """The kernels after a step, and the change in shift."""
    result, shift = [], []
    parts = np.split(moves, [2 + len(kernels[0].knots)])
    for kernel, part, size in zip(kernels, parts, step, strict=True):
        sigma = np.clip(kernel.sigma + part[1], kernel.sigma / 1.3, kernel.sigma * 1.3)
        widest = max(_WIDEST * size / FWHM_PER_SIGMA, kernel.sigma)
        sigma = np.clip(sigma, min(max(size / 6, LEAST_SIGMA), kernel.sigma), widest)
        result.append(replace(kernel, sigma=float(sigma), bumps=kernel.bumps + part[2:]))
        shift.append(np.clip(part[0], -size / 2, size / 2))
    return result, np.array(shift)


def _own_moves(fit: Linearised, moves: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's move beyond the common one, and the precision of its shift."""
    left = fit.misfit + np.tensordot(moves, fit.slopes, 1)
    own, certainty = np.zeros((count, 2)), np.zeros(count)
    for cell in range(count):
        slopes = fit.slopes[[0, 2]][..., fit.cell == cell].reshape(2, -1)
        misfit = left[:, fit.cell == cell].ravel()
        if misfit.size:
            curvature = slopes @ slopes.T + 10 * np.eye(2)
            own[cell] = -np.linalg.solve(curvature, slopes @ misfit)
            certainty[cell] = np.linalg.eigvalsh(curvature)[0] / (np.square(misfit).mean() + 0.1)
    return own, certainty


def _band_scatter(fit: Linearised, kernels: Sequence[_Kernel]) -> float:
    slopes = _shift_slopes(fit, kernels)
    moves = (slopes * fit.misfit).sum(-1) / (np.square(slopes).sum(-1) + 10)
    return float(np.sqrt(moves.var(1).sum()))

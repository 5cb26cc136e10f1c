"""Estimates the shift and the blur together, by Gauss-Newton steps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from cmlptr_geo.calibration.cells import Cell
from cmlptr_geo.calibration.comparison import Comparison, Linearised
from cmlptr_geo.calibration.drift import fit_shift
from cmlptr_geo.calibration.kernel import Kernel
from cmlptr_geo.calibration.response import Declared
from cmlptr_geo.imagery.bands import FWHM_PER_SIGMA
from cmlptr_geo.model.optics import LEAST_SIGMA, Optics, Shift

_MOST_BANDS = 6
_GAUSSIAN_STEPS, _DRIFT_STEPS, _SHAPE_STEPS = 8, 2, 7
_SCREENED_STEPS = 2
_LEAST_PIXELS = 24
_SETTLED = 0.01  # coarse pixels
_WIDEST = 4.0  # full width at half maximum, in coarse pixels
# Neighbouring pixels and bands share their errors, so they hold less information than they seem to.
_REDUNDANCY = 3.0
_FROZEN = 1e18


@dataclass(frozen=True)
class Registration:
    optics: Optics
    band_scatter: float  # how far the fine bands disagree about the shift, in fine pixels


def register(cells: Sequence[Cell], start: np.ndarray, declared: Declared) -> Registration | None:
    """Refine whole-pixel shifts (cells, 2). None if too few pixels lie in both images."""
    step = np.array(cells[0].coarse.step)
    bands = np.unique(np.linspace(0, len(declared.shape) - 1, _MOST_BANDS).round().astype(int))
    comparison = Comparison(cells, start * step, bands)
    if comparison.usable.sum() < _LEAST_PIXELS:
        return None
    kernels, shifts, certainty = _fit_cells(comparison, start * step, declared, step)
    centres = np.array([cell.centre for cell in cells]) - shifts
    field = fit_shift(centres, shifts, certainty, np.array([cell.core for cell in cells]), step)
    if field.drifts:
        for _ in range(_DRIFT_STEPS):
            kernels, field, _ = _refine(comparison, kernels, field, step)

    surest = int(np.argmax(certainty))
    phases = [lines[0] for lines in comparison.lines[surest]] + field(*centres[surest])
    kernels = [kernel.freed(*more) for kernel, *more in zip(kernels, step, phases, strict=True)]
    misfit = np.inf
    for _ in range(_SHAPE_STEPS):
        kernels, field, fit = _refine(comparison, kernels, field, step)
        before, misfit = misfit, np.log(fit.unexplained).mean()
        if abs(before - misfit) < 0.05:
            break

    (down, row_centre), (across, col_centre) = (kernel.tabulated() for kernel in kernels)
    shift, error = field.moved(np.array([[row_centre], [col_centre]])), fit.unexplained.min() ** 0.5
    return Registration(Optics((down, across), shift, error), _band_scatter(fit, kernels))


def _fit_cells(
    comparison: Comparison, shifts: np.ndarray, declared: Declared, step: np.ndarray
) -> tuple[list[Kernel], np.ndarray, np.ndarray]:
    """One Gaussian blur, a shift for each cell, and the precision of those shifts."""
    kernels = [Kernel.gaussian(sigma) for sigma in np.maximum(step / FWHM_PER_SIGMA, LEAST_SIGMA)]
    for turn in range(_GAUSSIAN_STEPS):
        blurred, slopes = comparison.blurred(kernels, shifts)
        if turn < _SCREENED_STEPS:
            comparison.screen(blurred, declared.shape[comparison.bands])
        if turn == 0:
            comparison.choose_regressors(declared.support[comparison.bands])
        fit = comparison.linearise(blurred, slopes)
        moves = _step(fit, kernels, step)
        own, certainty = _own_moves(fit, moves, len(shifts))
        kernels, common = _moved(kernels, moves, step)
        moved = common + np.clip(own, -step / 3, step / 3)
        shifts = shifts + moved
        change = max(np.quantile(np.abs(moved) / step, 0.8), *np.abs(moves[[1, 3]]) / step)
        if change < _SETTLED and turn >= _SCREENED_STEPS - 1:
            break
    return kernels, shifts, certainty


def _refine(
    comparison: Comparison, kernels: Sequence[Kernel], field: Shift, step: np.ndarray
) -> tuple[list[Kernel], Shift, Linearised]:
    """One step in the blur and in the whole field of shifts."""
    shifts = field(*comparison.middles.T).T
    blurred, slopes = comparison.blurred(kernels, shifts)
    own = len(slopes)
    if field.drifts:
        by_shift = slopes[_shift_rows(kernels)]
        # Within a cell the drift is small, so two terms of a Taylor series stand in for it. The
        # second derivative by the shift is the first by sigma, over sigma.
        within = (field(*comparison.positions) - shifts.T[..., None, None]).astype(np.float32)
        for row, kernel, gap in zip(_shift_rows(kernels), kernels, within, strict=True):
            blurred = blurred + gap * (
                slopes[row] + gap * slopes[row + 1] / np.float32(2 * kernel.sigma)
            )
        terms = field.terms(*comparison.positions)[1:, None].astype(np.float32)
        slopes = np.concatenate([slopes, *(slope * terms for slope in by_shift)])
    fit = comparison.linearise(blurred, slopes)
    moves = _step(fit, kernels, step)
    moved, common = _moved(kernels, moves[:own], step)
    return (
        moved,
        field.moved(np.column_stack([common, moves[own:].reshape(2, len(moves[own:]) // 2)])),
        fit,
    )


def _shift_rows(kernels: Sequence[Kernel]) -> list[int]:
    return [0, 2 + len(kernels[0].knots)]


def _step(fit: Linearised, kernels: Sequence[Kernel], step: np.ndarray) -> np.ndarray:
    """The Gauss-Newton move in shift, sigma and bumps of each axis, then in any drift."""
    slopes = fit.slopes.reshape(len(fit.slopes), -1)
    stiffness, pull = [], []
    for kernel, size in zip(kernels, step, strict=True):
        # Bumps can mimic both a shift and a change of width, so they move alone.
        gaussian = [_FROZEN] * 2 if len(kernel.knots) else [(size / 2) ** -2, (size / 4) ** -2]
        stiffness += [*gaussian, kernel.stiffness()]
        pull += [0, 0, *(kernel.stiffness() @ kernel.bumps)]
    drift = len(slopes) - len(pull)
    stiffness += [step.mean() ** -2] * drift
    pull += [0] * drift
    blocks = [block for block in stiffness if np.size(block)]
    curvature = slopes @ slopes.T / _REDUNDANCY + linalg.block_diag(*blocks)
    return -np.linalg.solve(curvature, slopes @ fit.misfit.ravel() / _REDUNDANCY + pull)


def _moved(
    kernels: Sequence[Kernel], moves: np.ndarray, step: np.ndarray
) -> tuple[list[Kernel], np.ndarray]:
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


def _band_scatter(fit: Linearised, kernels: Sequence[Kernel]) -> float:
    """How far the bands' own shifts lie apart, beyond what their errors account for."""
    slopes = fit.slopes[_shift_rows(kernels)]
    precision = np.square(slopes).sum(-1) + 10
    moves = (slopes * fit.misfit).sum(-1) / precision
    excess = moves.var(1) - _REDUNDANCY * (1 / precision).mean(1)
    return float(np.sqrt(max(excess.sum(), 0)))

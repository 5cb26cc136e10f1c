"""Compares the blurred fine image with the cube over all cells, for any trial blur and shift."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cmlptr_geo.calibration.cells import Cell
from cmlptr_geo.calibration.kernel import Kernel
from cmlptr_geo.calibration.outliers import Screen
from cmlptr_geo.calibration.pixels import mosaic, well_seen
from cmlptr_geo.calibration.statistics import principal_axes, second_moment, thinned
from cmlptr_geo.imagery.patch import Layer
from cmlptr_geo.model.filters import high_pass
from cmlptr_geo.model.link import Link
from cmlptr_geo.model.optics import Optics, Shift

_MOST_REGRESSORS = 24
_COMMON_REGRESSORS = 4


@dataclass(frozen=True)
class Linearised:
    """The misfit that no spectral response explains, and its slopes, both in standard deviations.

    Arrays end in (fine bands, inlying pixels).
    """

    misfit: np.ndarray
    slopes: np.ndarray
    cell: np.ndarray  # (pixels,): which cell each belongs to
    unexplained: np.ndarray  # (bands,): share of the detail's variance


class Comparison:
    """Holds the coarse pixels of all cells as (..., cell, y, x) arrays, padded to one size."""

    def __init__(self, cells: Sequence[Cell], shifts: np.ndarray, bands: np.ndarray) -> None:
        """`shifts` (cells, 2) are near enough to settle which coarse pixels lie in each core.

        Only the fine `bands` take part.
        """
        self.bands, self._fines = bands, [cell.fine.values[bands] for cell in cells]
        self.middles = np.array([cell.centre for cell in cells]) - shifts
        optics = Optics.declared(cells[0].coarse.step, 1.0)
        self.lines, positions, cubes, valids, hiddens = [], [], [], [], []
        for cell, shift in zip(cells, shifts, strict=True):
            coarse = cell.coarse
            rows, cols = (
                slice(*np.searchsorted(lines + moved, core))
                for lines, moved, core in zip(
                    (coarse.rows, coarse.cols), shift, cell.core, strict=True
                )
            )
            inner = Layer(
                coarse.values[:, rows, cols], coarse.rows[rows], coarse.cols[cols], coarse.step
            )
            valid = cell.coarse_valid[rows, cols]
            link = Link(Optics(optics.blur, Shift.constant(*shift)), inner, cell.fine)
            self.lines.append((inner.rows - cell.fine.rows[0], inner.cols - cell.fine.cols[0]))
            positions.append(np.array(np.meshgrid(inner.rows, inner.cols, indexing="ij")))
            cubes.append(inner.values)
            valids.append(valid)
            hiddens.append(link.hidden(cell.fine_valid) if valid.size else np.zeros(valid.shape))
        self.cube, valid, hidden = mosaic(cubes), mosaic(valids), mosaic(hiddens)
        self.positions = mosaic(positions)
        self.usable = well_seen(valid, hidden)
        self.inliers = self.usable
        self._regressors: list[np.ndarray] = []

    def blurred(
        self, kernels: Sequence[Kernel], shifts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The fine bands as the cube sees them; and slopes by the parameters of each axis."""
        stacks = []
        for fine, lines, shift in zip(self._fines, self.lines, shifts, strict=True):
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

    def choose_regressors(self, supports: np.ndarray) -> None:
        """For each fine band: components of the cube's bands in its (M, B) support, and of all."""
        bands = self.cube.reshape(len(self.cube), -1)
        moment = second_moment(thinned(self.cube[:, self.inliers], 3000))
        most = int(np.clip(self.inliers.sum() // 3 - _COMMON_REGRESSORS, 1, _MOST_REGRESSORS))
        common = principal_axes(moment)[1][:, :_COMMON_REGRESSORS]
        self._regressors = []
        for support in supports:
            own = principal_axes(moment[np.ix_(support, support)])[1][:, :most]
            values = np.vstack([own.T @ bands[support], common.T.astype(np.float32) @ bands])
            self._regressors.append(values.astype(np.float32).reshape(-1, *self.usable.shape))

    def screen(self, blurred: np.ndarray, shapes: np.ndarray) -> None:
        """Leave out what plainly changed, before a fit with many terms can explain it away."""
        self._screen = Screen(self.cube, blurred, self.usable)
        self.inliers = self._screen.rough_inliers(blurred, shapes)

    def linearise(self, blurred: np.ndarray, slopes: np.ndarray) -> Linearised:
        """From (M, cell, y, x) blurred bands and their (parameters, M, ...) slopes.

        It also judges afresh which pixels are outliers, for the next call.
        """
        inliers, count = self.inliers, int(self.inliers.sum())
        misfits, projected, shares, raw = [], [], [], []
        for band, regressors in enumerate(self._regressors):
            maps = np.concatenate([regressors, blurred[band, None], slopes[:, band]])
            values = high_pass(maps, inliers)[:, inliers].astype(float)
            known, rest = values[: len(regressors)], values[len(regressors) :]
            # A change that only rescales the band is no change, as its gain is free.
            rest[1:] -= np.outer(rest[1:] @ rest[0] / (rest[0] @ rest[0] + 1e-30), rest[0])
            weights = rest @ known.T @ np.linalg.pinv(known @ known.T, 1e-12, hermitian=True)
            left = rest - weights @ known
            variance = left[0] @ left[0] / max(count - len(known), 1) + 1e-14
            misfits.append(left[0] / np.sqrt(variance))
            projected.append(left[1:] / np.sqrt(variance))
            shares.append(variance / (rest[0] @ rest[0] / max(count, 1) + 1e-14))
            raw.append(blurred[band] - np.tensordot(weights[0], regressors, 1))
        self.inliers = self._inliers(np.array(raw))
        return Linearised(
            np.array(misfits), np.stack(projected, 1), np.nonzero(inliers)[0], np.array(shares)
        )

    def _inliers(self, misfit: np.ndarray) -> np.ndarray:
        """Pixels whose misfit is no outlier, once each cell's own level is taken off."""
        for cell, usable in enumerate(self.inliers):
            if usable.any():
                level = np.median(misfit[:, cell][:, usable], axis=1)
                misfit[:, cell] -= level[:, None, None]
        return self._screen.inliers(misfit, 2e-4)

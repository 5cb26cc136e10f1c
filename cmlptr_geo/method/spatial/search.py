"""Finds the shift to the nearest coarse pixel, and whether the two images match at all."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, product

import numpy as np
from scipy import fft

from cmlptr_geo.core.patch import Layer, MaskedImage
from cmlptr_geo.method.numerics.filters import (
    derivatives,
    dilate,
    high_pass,
    smooth,
    sum_of_squares,
)
from cmlptr_geo.method.numerics.statistics import robust_spread, whitening
from cmlptr_geo.method.solver.operators import mode_product
from cmlptr_geo.method.spatial.degradation import MOST_HIDDEN, Geometry
from cmlptr_geo.method.spatial.drift import Drift, Extent
from cmlptr_geo.method.spatial.windows import PairWindow

_FINE_COMPONENTS, _CUBE_COMPONENTS = 3, 4
# In coarse pixels: a cell's least side, and how far its shift may be from the scene's.
_CELL, _MOST_DRIFT = 14, 5
# In standard deviations: a peak anywhere, and one within a pixel of the declared position.
_FOUND, _CONFIRMED = 5.5, 3.2


@dataclass(frozen=True)
class Match:
    drift: Drift
    significance: float  # of the peak, in standard deviations
    found: bool
    pixels: int  # coarse pixels with fine data under them and all around

    @property
    def is_clear(self) -> bool:
        """Whether a search further afield would be in vain."""
        return self.significance > 2 * _FOUND


def search(windows: Sequence[PairWindow], search_radius: int, level: int = 1) -> Match:
    """Correlate the detail at `level`, up to `search_radius` coarse pixels apart.

    Two kinds of evidence add up: the correlation of the leading components, and that of the
    edges' directions, which outlast a change of season. Neither needs a spectral response.
    """
    step, lags = windows[0].cube.step, np.arange(-search_radius, search_radius + 1)
    blurred = [_on_the_cubes_lattice(window, Drift.constant()) for window in windows]
    fines = _described([(w.cube.values, w.cube_valid) for w in blurred], _FINE_COMPONENTS, level)
    cubes = _described([(w.cube.values, w.cube_valid) for w in windows], _CUBE_COMPONENTS, level)
    surfaces, places = [], []
    for index, (rows, cols) in cells_of(blurred):
        own, cube = blurred[index].cube, windows[index].cube
        cell = fines[index][0][:, rows, cols], fines[index][1][rows, cols]
        surfaces.append(
            _likeness(
                cell,
                cubes[index],
                np.add(_corner(own, cube), (rows.start, cols.start)),
                search_radius,
            )
        )
        places.append([own.rows[rows].mean(), own.cols[cols].mean()])
    pooled = np.sum(surfaces, 0)
    # Among equals, as in a repeating pattern, the shortest shift wins.
    distance = np.hypot(*np.meshgrid(lags, lags))
    score = _standardised(pooled) * (1 - 0.3 * distance / (distance + 10))
    near = np.where(distance < 1.5, score, -np.inf)
    found = score.max() > _FOUND or near.max() > _CONFIRMED
    best = np.unravel_index((score if score.max() > _FOUND else near).argmax(), score.shape)
    # A smooth scene matches itself over many shifts: no sharp peak, but a high correlation.
    found = found or pooled[0][best] > max(
        0.7 * pooled[3][best], 6 * _FINE_COMPONENTS * _CUBE_COMPONENTS
    )

    around = np.outer(*(np.abs(lags - lags[index]) <= _MOST_DRIFT for index in best))
    scores = np.array([np.where(around, _standardised(each), 0).ravel() for each in surfaces])
    clear = scores.max(1) > _FOUND
    peaks = np.where(clear, np.unravel_index(scores.argmax(1), around.shape), np.c_[list(best)])
    shifts = lags[peaks].T * step
    drift = Drift.constant(lags[list(best)] * np.array(step))
    if clear.any() and np.ptp(peaks, axis=1).max() > 1:
        drift = Drift.fit(places - shifts, shifts, clear + 0.01, extent_of(windows), min(step))
    elif found and score[best] < 3 * _FOUND:
        drift = _between_pixels(windows, cubes, drift, level)
    inner = sum(
        int((~dilate(np.pad(~w.cube_valid, 1, constant_values=True))).sum()) for w in blurred
    )
    return Match(
        drift,
        float(score[best]),
        bool(found),
        min(inner, int(pooled[3][search_radius, search_radius])),
    )


def _between_pixels(
    windows: Sequence[PairWindow], cubes: Sequence[MaskedImage], drift: Drift, level: int
) -> Drift:
    """The peak to a fraction of a pixel. On a weak match the edges place it better than values."""
    step = np.array(windows[0].cube.step)
    grid = np.array(list(product((-1, 0, 1), repeat=2)))
    design = np.column_stack([np.ones(9), grid, -np.square(grid).sum(1) / 2])
    for spacing in 0.5, 0.3:
        heights = []
        for offset in grid * spacing * step:
            blurred = [_on_the_cubes_lattice(window, drift.moved(offset)) for window in windows]
            fines = _described(
                [(w.cube.values, w.cube_valid) for w in blurred], _FINE_COMPONENTS, level
            )
            linear, edges = np.sum(
                [
                    _likeness(fine, cube, _corner(own.cube, window.cube), 0)[:2, 0, 0]
                    for fine, cube, own, window in zip(fines, cubes, blurred, windows, strict=True)
                ],
                0,
            )
            heights.append(linear + 2 * max(edges, 0) ** 2 / len(windows))
        *slope, bend = np.linalg.lstsq(design, np.log(np.add(heights, 1e-9)))[0][1:]
        drift = drift.moved(np.clip(np.divide(slope, max(bend, 1e-3)), -1, 1) * spacing * step)
    return drift


def _corner(part: Layer, whole: Layer) -> np.ndarray:
    """The index of a layer's first pixel, in another on the same lattice."""
    return np.rint(
        np.array([part.rows[0] - whole.rows[0], part.cols[0] - whole.cols[0]]) / whole.step
    ).astype(int)


def cells_of(windows: Sequence[PairWindow]) -> list[tuple[int, tuple[slice, slice]]]:
    """Each window's index and a part of its cube: about 16 in all, to serve as tie points."""
    most = max(1, int(4 / len(windows) ** 0.5))
    cells = []
    for index, window in enumerate(windows):
        edges = (
            np.linspace(0, size, np.clip(size // _CELL, 1, most) + 1).astype(int)
            for size in window.cube_valid.shape
        )
        boxes = product(*([slice(*pair) for pair in pairwise(axis)] for axis in edges))
        cells += [(index, (rows, cols)) for rows, cols in boxes]
    return cells


def extent_of(windows: Sequence[PairWindow]) -> Extent:
    rows, cols = (
        np.concatenate([getattr(w.fine, a)[[0, -1]] for w in windows]) for a in ("rows", "cols")
    )
    return rows.min(), rows.max(), cols.min(), cols.max()


def has_structure(windows: Sequence[PairWindow]) -> bool:
    """Whether both images hold more than a constant and noise."""

    def correlated(images: list[MaskedImage]) -> bool:
        masks = [valid[1:] & valid[:-1] for _, valid in images]
        both = np.hstack(
            [[v[0, 1:][mask], v[0, :-1][mask]] for (v, _), mask in zip(images, masks, strict=True)]
        )
        here, above = both - both.sum(1, keepdims=True) / max(both.shape[1], 1)
        return bool(here @ above > 0.3 * here @ here + 1e-6 * here.size)

    fines = [(w.fine.values.mean(0, keepdims=True), w.fine_valid) for w in windows]
    return correlated([(w.cube.values, w.cube_valid) for w in windows]) and correlated(fines)


def _on_the_cubes_lattice(window: PairWindow, drift: Drift) -> PairWindow:
    """With the fine image in the cube's place, as the cube would see it even beyond its edge."""
    cube, fine = window.cube, window.fine
    rows, cols = (
        centres[0] + step * np.arange(first, max(last, first + 1))
        for centres, step, lines, shift in zip(
            (cube.rows, cube.cols), cube.step, (fine.rows, fine.cols), drift.middle, strict=True
        )
        for first, last in [np.ceil((lines[[0, -1]] + [-0.5, 0.5] - centres[0] - shift) / step)]
    )
    degradation = replace(Geometry.declared(cube.step), drift=drift).degradation(
        Layer(cube.values, rows, cols, cube.step), fine
    )
    blurred = Layer(degradation.degrade(fine.values), rows, cols, cube.step)
    return PairWindow(
        blurred, degradation.hidden(window.fine_valid) < MOST_HIDDEN, fine, window.fine_valid
    )


def _described(images: Sequence[MaskedImage], count: int, level: int) -> list[MaskedImage]:
    """The edges' doubled direction as a vector, then the leading components of the detail.

    Both are squashed, so that no cloud or glint dominates.
    """
    details = [smooth(high_pass(values[:12], valid, level), level - 1) for values, valid in images]
    masks = [valid for _, valid in images]
    pixels = np.hstack([detail[:, valid] for detail, valid in zip(details, masks, strict=True)])
    if not pixels.size:
        return [(np.zeros((3, *valid.shape), np.float32), valid) for valid in masks]
    length = np.linalg.norm(pixels, axis=0)
    axes = whitening(pixels / np.maximum(length, 2 * np.median(length) + 1e-9), 0.5)[:count]
    pixels = axes @ pixels
    limit = 2 * robust_spread(pixels) + 0.3 * pixels.std(1) + 1e-9
    again = whitening(np.tanh(pixels / limit[:, None]), floor=1e-3)
    floor, result = np.float32(0.1 * limit @ limit), []
    for detail, valid in zip(details, masks, strict=True):
        detail = mode_product(axes, detail)
        down, across = np.split(derivatives(detail + 2 * smooth(detail), 1), 2)
        tensor = np.array(
            [sum_of_squares(down) - sum_of_squares(across), 2 * (down * across).sum(0)]
        )
        tensor /= smooth(sum_of_squares(down) + sum_of_squares(across)) + floor
        squashed = mode_product(again, np.tanh(detail / limit[:, None, None]))
        result.append(
            (np.concatenate([high_pass(tensor, valid, level + 1), squashed * valid]), valid)
        )
    return result


def _likeness(
    fine: MaskedImage, cube: MaskedImage, corner: np.ndarray, search_radius: int
) -> np.ndarray:
    """Four surfaces over the shifts, for a fine cell whose first pixel is the cube's `corner`.

    They are n times the summed squared correlations of components, root n times the correlation of
    directions, 1 where those count, and the number n of pixels.
    """
    (one, one_valid), size = fine, np.add(fine[1].shape, 2 * search_radius)
    index = [
        np.arange(length) + first - search_radius
        for length, first in zip(size, corner, strict=True)
    ]
    inside = [(at >= 0) & (at < length) for at, length in zip(index, cube[1].shape, strict=True)]
    box = np.ix_(*(at * within for at, within in zip(index, inside, strict=True)))
    other_valid = cube[1][box] & np.outer(*inside)
    other = cube[0][:, *box] * other_valid
    shape = [fft.next_fast_len(int(length), real=True) for length in size]

    def spectra(values: np.ndarray, valid: np.ndarray) -> np.ndarray:
        powers = [valid, sum_of_squares(values[:2]), sum_of_squares(values[2:]) / (len(values) - 2)]
        return fft.rfft2(np.concatenate([powers, values], dtype=np.float32), shape)

    def correlated(product: np.ndarray) -> np.ndarray:
        return fft.irfft2(product, shape)[..., 2 * search_radius :: -1, 2 * search_radius :: -1]

    left, right = spectra(one, one_valid).conj(), spectra(other, other_valid)
    count = np.rint(correlated(left[0] * right[0]))
    powers = correlated(left[1:3] * right[0]) * correlated(left[0] * right[1:3])
    enough = (count >= np.clip(0.3 * count.max(), 12, 50)) & (powers[1] > 1e-6 * count**2)
    powers = np.maximum(powers, 1e-6) / np.maximum(count, 1)
    linear = np.square(correlated(left[5:, None] * right[None, 5:])).sum((0, 1)) / powers[1]
    edges = correlated((left[3:5] * right[3:5]).sum(0)) / np.sqrt(powers[0])
    return np.array([linear * enough, edges * enough, enough, count])


def _standardised(surfaces: np.ndarray) -> np.ndarray:
    """The evidence at each shift, in standard deviations of that at all shifts."""
    cells, known = np.maximum(surfaces[2], 1), surfaces[2] > 0
    if not known.any():
        return np.zeros(known.shape)
    total = np.zeros(known.shape)
    # The cube root makes a sum of squares nearly Gaussian (Wilson and Hilferty).
    for mean in (np.cbrt(surfaces[0] / cells), surfaces[1] / cells):
        gap = (mean - np.median(mean[known])) * np.sqrt(cells)
        total += gap / (robust_spread(gap[known]) + 1e-9)
    return np.where(known, total / np.sqrt(2), 0)

"""Cuts the sample into cells small enough to have one shift each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np

from cmlptr_geo.calibration.sample import LONGEST_SHIFT
from cmlptr_geo.imagery.patch import Layer
from cmlptr_geo.model.filters import fill_holes
from cmlptr_geo.model.scaling import Scaling

Span = tuple[float, float]

_SIDE = 16  # coarse pixels, at least
_MOST_PER_AXIS = 4
_BLUR_REACH = 3  # coarse pixels


@dataclass(frozen=True)
class Cell:
    """Standardised, finite windows of both images around a `core`, given in fine pixels."""

    coarse: Layer
    coarse_valid: np.ndarray
    fine: Layer
    fine_valid: np.ndarray
    core: tuple[Span, Span]

    @property
    def centre(self) -> np.ndarray:
        return np.mean(self.core, axis=1)


def cut(pairs: Sequence[tuple[Layer, Layer]], cube: Scaling, fine: Scaling) -> list[Cell]:
    """Split each (coarse, fine) pair of layers, if there are too few to show a drift."""
    most = max(1, int(_MOST_PER_AXIS / len(pairs) ** 0.5))
    cells = []
    for coarse_layer, fine_layer in pairs:
        spectra, coarse_valid = cube(coarse_layer.values, bridge=True)
        bands, fine_valid = fine(fine_layer.values)
        bands = fill_holes(bands, fine_valid)
        spans = []
        for lines, step in zip((fine_layer.rows, fine_layer.cols), coarse_layer.step, strict=True):
            count = int(np.clip(len(lines) // (_SIDE * step), 1, most))
            spans.append(list(pairwise(np.linspace(lines[0] - 0.5, lines[-1] + 0.5, count + 1))))
        steps = np.array(coarse_layer.step)
        for core in product(*spans):
            near = _crop(coarse_layer, spectra, coarse_valid, core, (LONGEST_SHIFT + 1) * steps)
            under = _crop(fine_layer, bands, fine_valid, core, _BLUR_REACH * steps)
            whole = all(high - low >= step for (low, high), step in zip(core, steps, strict=True))
            if whole and near[1].any() and under[1].any():
                cells.append(Cell(*near, *under, (core[0], core[1])))
    return cells


def _crop(
    layer: Layer, values: np.ndarray, valid: np.ndarray, core: Sequence[Span], margins: np.ndarray
) -> tuple[Layer, np.ndarray]:
    rows, cols = (
        slice(*np.searchsorted(lines, [low - margin, high + margin]))
        for lines, (low, high), margin in zip((layer.rows, layer.cols), core, margins, strict=True)
    )
    cropped = Layer(values[:, rows, cols], layer.rows[rows], layer.cols[cols], layer.step)
    return cropped, valid[rows, cols]

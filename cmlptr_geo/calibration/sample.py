"""Chooses the bounded sample, spread over the scene and the same for any tiling."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise, product

import numpy as np

from cmlptr_geo.calibration.statistics import MAD_TO_SIGMA, thinned
from cmlptr_geo.model.scaling import Scaling
from cmlptr_geo.patch import Layer, Patch, Window

Reader = Callable[[Sequence[Window], int], list[Patch]]

LONGEST_SHIFT = 13  # coarse pixels
_WHOLE_SCENE = 160_000  # fine pixels
_PER_AXIS = 4
_MOST_PATCHES = 32
# Past this many windows, the search for more data ends as soon as there is some.
_PATIENCE = 160
# A band that has data in fewer of the pixels than this is empty.
_LEAST_PRESENCE = 0.25


def draw(read: Reader, area: Window, ratio: float) -> list[Patch]:
    """Patches of `area` in which both images have data. Empty if there is no such place."""
    margin = math.ceil((LONGEST_SHIFT + 1) * ratio)
    sizes = [span.stop - span.start for span in area]
    side = max(min(32 * ratio, 384), 14 * ratio, 64)
    if math.prod(sizes) <= _WHOLE_SCENE and max(sizes) <= 160 * ratio:
        side = max(sizes)
    found: list[tuple[float, Patch]] = []
    tried = 0
    for windows in _rounds(area, side):
        shares = [(_share_with_data(patch), patch) for patch in read(windows, margin)]
        found = sorted(found + shares, key=lambda entry: -entry[0])[:_MOST_PATCHES]
        total, tried = sum(share for share, _ in found), tried + len(windows)
        if total >= 0.6 * _PER_AXIS**2 or (tried >= _PATIENCE and total >= 0.5):
            break
    return [patch for share, patch in found if share > 0.02 * found[0][0]]


def _rounds(area: Window, side: float) -> Iterator[list[Window]]:
    """Batches of windows that partition the area, each batch spread over all of it."""
    spans = []
    for span in area:
        count = max(1, round((span.stop - span.start) / side))
        edges = np.linspace(span.start, span.stop, count + 1).round().astype(int).tolist()
        spans.append([slice(*pair) for pair in pairwise(edges)])
    taken: set[tuple[int, ...]] = set()
    level = _PER_AXIS
    while len(taken) < len(spans[0]) * len(spans[1]):
        picks = [{int((k + 0.5) * len(axis) / level) for k in range(level)} for axis in spans]
        cells = sorted(set(product(*picks)) - taken)
        taken.update(cells)
        batches = math.ceil(len(cells) / _PER_AXIS**2)
        order = np.random.default_rng(0).permutation(len(cells))
        for first in range(batches):
            chosen = [cells[index] for index in np.sort(order[first::batches])]
            yield [(spans[0][row], spans[1][col]) for row, col in chosen]
        level *= 2


def _share_with_data(patch: Patch) -> float:
    fine, coarse = patch.fine[0], patch.coarse
    if not fine.values.size or not coarse.values.size:
        return 0.0
    rows, cols = (
        np.clip(np.rint((lines - centres[0]) / step), 0, len(centres) - 1).astype(int)
        for lines, centres, step in zip(
            (fine.rows, fine.cols), (coarse.rows, coarse.cols), coarse.step, strict=True
        )
    )
    under = np.isfinite(coarse.values).any(0)[np.ix_(rows, cols)]
    return float((np.isfinite(fine.values).any(0) & under).mean())


def fit_scaling(layers: Sequence[Layer], drop_constant: bool = False) -> Scaling:
    """Standardise the bands that hold data, by statistics that clouds do not sway."""
    pixels = np.hstack(
        [thinned(layer.values.reshape(len(layer.values), -1), 32_000) for layer in layers]
        if len(layers) == 1
        else [thinned(layer.values.reshape(len(layer.values), -1), 1000) for layer in layers]
    )
    present = np.isfinite(pixels)
    used = np.flatnonzero(present.sum(1) >= max(_LEAST_PRESENCE * present.any(0).sum(), 1))
    ordered = np.sort(thinned(pixels[used][:, present.any(0)], 4000), axis=1)
    last = np.isfinite(ordered).sum(1, keepdims=True) - 1
    marks = np.rint(last * np.array([0, 0.15, 0.5, 0.85, 1])).astype(int)
    least, low, middle, high, most = np.take_along_axis(ordered, marks, 1).astype(float).T
    spread = np.maximum((high - low) / MAD_TO_SIGMA**2, 0.02 * (most - least))
    if drop_constant and spread.any():
        used, middle, spread = (values[spread > 0] for values in (used, middle, spread))
    floor = 1e-5 * np.abs(middle).max(initial=0) or 1e-12
    return Scaling(used, middle, np.maximum(spread, floor))

"""Chooses the bounded sample, spread over the scene and the same for any tiling."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise, product

import numpy as np

from cmlptr_geo.patch import Patch, Window

Reader = Callable[[Sequence[Window], int], list[Patch]]

LONGEST_SHIFT = 13  # coarse pixels
_WHOLE_SCENE = 160_000  # fine pixels
_PER_AXIS = 4
_MOST_SIDE = 1800  # fine pixels, of the windows laid edge to edge
# Past this many windows, the search for more data ends as soon as there is some.
_PATIENCE = 160


def draw(read: Reader, area: Window, ratio: float) -> list[Patch]:
    """Patches of `area` in which both images have data. Empty if there is no such place."""
    margin = math.ceil((LONGEST_SHIFT + 1) * ratio)
    sizes = [span.stop - span.start for span in area]
    side = max(min(32 * ratio, 384), 14 * ratio, 64)
    if math.prod(sizes) <= _WHOLE_SCENE and max(sizes) <= 160 * ratio:
        side = max(sizes)
    # At a very large ratio each window has many fine pixels, so there are fewer windows.
    per_axis = int(np.clip(_MOST_SIDE // side, 2, _PER_AXIS))
    found: list[tuple[float, Patch]] = []
    tried = 0
    for windows in _rounds(area, side, per_axis):
        shares = [(_share_with_data(patch), patch) for patch in read(windows, margin)]
        found = sorted(found + shares, key=lambda entry: -entry[0])[: 2 * per_axis**2]
        total, tried = sum(share for share, _ in found), tried + len(windows)
        if total >= 0.6 * per_axis**2 or (tried >= _PATIENCE and total >= 0.5):
            break
    return [patch for share, patch in found if share > 0.02 * found[0][0]]


def _rounds(area: Window, side: float, per_axis: int) -> Iterator[list[Window]]:
    """Batches of windows that partition the area, each batch spread over all of it."""
    spans = []
    for span in area:
        count = max(1, round((span.stop - span.start) / side))
        edges = np.linspace(span.start, span.stop, count + 1).round().astype(int).tolist()
        spans.append([slice(*pair) for pair in pairwise(edges)])
    taken: set[tuple[int, ...]] = set()
    level = per_axis
    while len(taken) < len(spans[0]) * len(spans[1]):
        picks = [{int((k + 0.5) * len(axis) / level) for k in range(level)} for axis in spans]
        cells = sorted(set(product(*picks)) - taken)
        taken.update(cells)
        batches = math.ceil(len(cells) / per_axis**2)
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

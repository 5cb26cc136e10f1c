"""How much of the cube will get no result, and why."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from cmlptr_geo.align.dates import FineDate
from cmlptr_geo.align.pair import Pair
from cmlptr_geo.core.account import Entry, record
from cmlptr_geo.core.grid import Grid
from cmlptr_geo.core.mapping import covered
from cmlptr_geo.core.patch import Patch
from cmlptr_geo.core.polygons import Polygons
from cmlptr_geo.readers import InputImage

_SLIVER, _MUCH = 0.01, 0.2  # shares of the cube: worth no word, and worth a warning
_POINTS = 256  # along the longer side of the cube
_PROBES = 24
_FILL = "or pass --fill-gaps to fill it from the cube alone"


def check_footprint(
    cube: InputImage, dates: Sequence[FineDate], box: Grid | None, aoi: Polygons | None
) -> None:
    """Only the part of the cube that was asked for counts, and only where it has data."""
    step = max(cube.grid.shape) / _POINTS
    asked = np.ones([math.ceil(size / step) for size in cube.grid.shape], bool)
    if aoi:
        asked = aoi.on(cube.grid).inside(cube.grid.window, step)
    rows, cols = (np.array(np.nonzero(asked)) + 0.5) * step
    for grid in filter(None, (cube.grid, box)):
        inside = covered(rows, cols, cube.grid, grid)
        rows, cols = rows[inside], cols[inside]
    met = np.any([covered(rows, cols, cube.grid, date.grid) for date in dates], axis=0)
    if not met.size or 1 - met.mean() < _SLIVER:
        return
    lost, kept = (where.sum() * _with_data(cube, rows[where], cols[where]) for where in (~met, met))
    if not lost:
        return
    part = f"the chosen part of {cube.name}" if box or aoi else cube.name
    fine = dates[0].name if len(dates) == 1 else f"all {len(dates)} dates"
    share = float(lost / (lost + kept))
    reason, remedy = f"outside {fine}, so with no result", f"add the neighbouring tiles, {_FILL}"
    record([Entry("pixels", (), False, reason, remedy, part, share, warning=share > _MUCH)])


def mask_warnings(pair: Pair, patches: Sequence[Patch]) -> list[str]:
    """From patches spread evenly over the pair, with those that have no data among them."""
    if pair.fill_gaps:
        return []
    seen = [_seen(pair, patch) for patch in patches if patch.fine[0].values.size]
    asked, lost = sum(map(len, seen)), sum(np.count_nonzero(~part) for part in seen)
    if not asked or lost < _MUCH * asked:
        return []
    fine_name = pair.names[1] if len(pair.date_names) == 1 else "every date"
    return [
        f"about {lost / asked:.0%} of {pair.names[0]} gets no result where the images overlap, as "
        f"{fine_name} is masked or has no data there; add a clear date, {_FILL}"
    ]


def _with_data(cube: InputImage, rows: np.ndarray, cols: np.ndarray) -> float:
    """The share of some positions at which the cube has data, from a few of them."""
    chosen = np.sort(np.random.default_rng(0).permutation(len(rows))[:_PROBES])
    height, width = cube.grid.shape
    corners = np.minimum(np.transpose([rows, cols])[chosen], (height - 1, width - 1)).astype(int)
    read = cube.read([(slice(row, row + 1), slice(col, col + 1)) for row, col in corners.tolist()])
    found = [np.isfinite(values[cube.bands.good]).any() for values in read if values is not None]
    return sum(found) / max(len(found), 1)


def _seen(pair: Pair, patch: Patch) -> np.ndarray:
    """For each valid pixel of the cube within some date's grid, whether any date has data there."""
    fine, coarse = patch.fine[0], patch.coarse
    top, left = int(fine.rows[0]), int(fine.cols[0])
    height, width = fine.values.shape[1:]
    if not coarse.values.size:
        (coarse,) = pair.cube_layers([(slice(top, top + height), slice(left, left + width))], 0)
    rows, cols = np.meshgrid(coarse.rows + 0.5, coarse.cols + 0.5, indexing="ij")
    asked = np.isfinite(coarse.values).any(axis=0)
    asked &= (rows >= top) & (rows < top + height) & (cols >= left) & (cols < left + width)
    asked &= np.any([covered(rows, cols, pair.grid, grid) for grid in pair.date_grids], axis=0)
    at = (rows[asked] - top).astype(int), (cols[asked] - left).astype(int)
    return np.isfinite(np.concatenate([date[0].values[:, *at] for date in patch.dates])).any(axis=0)

"""Filters whose position varies from pixel to pixel, applied one axis at a time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cmlptr_geo.numerics.compiling import compiled
from cmlptr_geo.solver.operators import SeparableOperator, mirrored

TABLE_STEP = 1 / 16


@dataclass(frozen=True)
class Kernel:
    """A filter along one axis, tabulated at offsets that are `TABLE_STEP` pixels apart."""

    offsets: np.ndarray
    weights: np.ndarray

    def __call__(self, offsets: np.ndarray) -> np.ndarray:
        return np.interp(offsets, self.offsets, self.weights, left=0, right=0)

    @property
    def reach(self) -> float:
        return float(np.abs(self.offsets[[0, -1]]).max())

    def taps(self, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pixels under each centre, and their weights, which sum to 1 along the last axis."""
        centres = centres[..., None]
        pixels = np.ceil(centres - self.reach).astype(int) + np.arange(int(2 * self.reach) + 1)
        weights = self(pixels - centres)
        return pixels, weights / weights.sum(-1, keepdims=True)


def table_offsets(reach: float) -> np.ndarray:
    count = int(np.ceil(reach / TABLE_STEP))
    return TABLE_STEP * np.arange(-count, count + 1)


_GAP = np.abs(table_offsets(2))
B_SPLINE = Kernel(table_offsets(2), (2 - _GAP) ** 3 - 4 * np.maximum(1 - _GAP, 0) ** 3)
_LANCZOS = Kernel(table_offsets(4), np.sinc(table_offsets(4)) * np.sinc(table_offsets(4) / 4))


class ColumnFilter:
    """result[i, x] = sum over y of kernel(y - centres[i, x]) * map[y, x], with mirrored edges."""

    def __init__(self, kernel: Kernel, centres: np.ndarray, size: int) -> None:
        first = np.floor(centres.min(1) + kernel.offsets[0]).astype(int) + 1
        self._counts = np.floor(centres.max(1) + kernel.offsets[-1]).astype(int) + 1 - first
        self._rows = mirrored(first[:, None] + np.arange(self._counts.max()), size)
        self._weights = np.empty((*self._rows.shape, centres.shape[1]), np.float32)
        self._size = size
        places = (first[:, None] - centres - kernel.offsets[0]) / TABLE_STEP + 1
        table = np.pad(kernel.weights, (1, 2)).astype(np.float32)
        _tabulate(table, places.astype(np.float32, order="C"), self._counts, self._weights)

    def __call__(self, maps: np.ndarray) -> np.ndarray:
        maps = np.ascontiguousarray(maps, np.float32)
        result = np.empty((len(maps), len(self._rows), maps.shape[2]), np.float32)
        _gather(maps, self._rows, self._counts, self._weights, result)
        return result

    def adjoint(self, maps: np.ndarray) -> np.ndarray:
        result = np.zeros((len(maps), self._size, maps.shape[2]), np.float32)
        for rows, count, weights, line in zip(
            self._rows, self._counts, self._weights, maps.swapaxes(0, 1), strict=True
        ):
            for row, weight in zip(rows[:count], weights, strict=False):
                result[:, row] += weight * line
        return result


@compiled
def _tabulate(table: np.ndarray, places: np.ndarray, counts: np.ndarray, out: np.ndarray) -> None:
    width, last = places.shape[1], np.float32(len(table) - 2)
    for i in range(len(places)):
        total, start = np.zeros(width, np.float32), places[i]
        for tap in range(counts[i]):
            weights, moved = out[i, tap], np.float32(tap / TABLE_STEP)
            for x in range(width):
                place = min(max(start[x] + moved, np.float32(0)), last)
                below = np.uint32(place)
                low, high = table[below], table[below + np.uint32(1)]
                weights[x] = low + (place - np.float32(below)) * (high - low)
                total[x] += weights[x]
        for tap in range(counts[i]):
            weights = out[i, tap]
            for x in range(width):
                weights[x] /= total[x]


@compiled
def _gather(
    maps: np.ndarray, rows: np.ndarray, counts: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    width = maps.shape[2]
    for i in range(len(rows)):
        for k in range(len(maps)):
            into = out[k, i]
            for x in range(width):
                into[x] = 0
            for tap in range(counts[i]):
                line, weight = maps[k, rows[i, tap]], weights[i, tap]
                for x in range(width):
                    into[x] += weight[x] * line[x]


def as_rows(pixels: np.ndarray, weights: np.ndarray, size: int) -> np.ndarray:
    """Dense (line, size) rows from (line, taps) pixels and weights, with mirrored edges."""
    cells = np.arange(len(pixels))[:, None] * size + mirrored(pixels, size)
    return np.bincount(cells.ravel(), weights.ravel(), len(pixels) * size).reshape(-1, size)


def translated(image: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """The (y, x) image sampled `offset` pixels further down and across, by Lanczos's kernel."""
    if not offset.any():
        return image
    down, across = (
        as_rows(*_LANCZOS.taps(np.arange(size) + moved), size)
        for size, moved in zip(image.shape, offset, strict=True)
    )
    return SeparableOperator(down, across).degrade(image[None])[0]

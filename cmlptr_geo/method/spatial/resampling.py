"""Filters whose position varies from pixel to pixel, applied one axis at a time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cmlptr_geo.core.compiling import compiled
from cmlptr_geo.method.solver.operators import SeparableOperator, mirrored

TABLE_STEP = 1 / 16


@dataclass(frozen=True)
class Kernel:
    """A filter along one axis, tabulated at offsets that are `TABLE_STEP` pixels apart."""

    offsets: np.ndarray
    weights: np.ndarray

    def __call__(self, offsets: np.ndarray) -> np.ndarray:
        return np.interp(offsets, self.offsets, self.weights, left=0, right=0)

    @property
    def radius(self) -> float:
        return float(np.abs(self.offsets[[0, -1]]).max())

    def taps(self, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pixels under each centre, and their weights, which sum to 1 along the last axis."""
        centres = centres[..., None]
        pixels = np.ceil(centres - self.radius).astype(int) + np.arange(int(2 * self.radius) + 1)
        weights = self(pixels - centres)
        return pixels, weights / weights.sum(-1, keepdims=True)


def table_offsets(radius: float) -> np.ndarray:
    count = int(np.ceil(radius / TABLE_STEP))
    return TABLE_STEP * np.arange(-count, count + 1)


def lanczos(offsets: np.ndarray, radius: int = 3) -> np.ndarray:
    return np.sinc(offsets) * np.sinc(offsets / radius) * (np.abs(offsets) < radius)


_GAP = np.abs(table_offsets(2))
B_SPLINE = Kernel(table_offsets(2), (2 - _GAP) ** 3 - 4 * np.maximum(1 - _GAP, 0) ** 3)
_LANCZOS = Kernel(table_offsets(8), lanczos(table_offsets(8), 8))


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

    def __call__(
        self, maps: np.ndarray, onto: np.ndarray | None = None, factor: np.ndarray | None = None
    ) -> np.ndarray:
        """With `onto`, the result is added to that in place, after any (y, x) `factor`."""
        shape = len(maps), len(self._rows), maps.shape[2]
        result = np.empty(shape, np.float32) if onto is None else onto
        factor = np.ones((1, shape[2]), np.float32) if factor is None else factor
        _gather(
            np.ascontiguousarray(maps, np.float32), *self._taps, factor, onto is not None, result
        )
        return result

    def adjoint(self, maps: np.ndarray) -> np.ndarray:
        result = np.zeros((len(maps), self._size, maps.shape[2]), np.float32)
        _scatter(np.ascontiguousarray(maps, np.float32), *self._taps, result)
        return result

    @property
    def _taps(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._rows, self._counts, self._weights


def transposed(maps: np.ndarray) -> np.ndarray:
    result = np.empty(maps.mT.shape, np.float32)
    _transpose(np.ascontiguousarray(maps, np.float32), result)
    return result


@compiled
def _transpose(maps: np.ndarray, out: np.ndarray) -> None:
    count, height, width = maps.shape
    for k in range(count):
        # Eight rows at a time, so that both sides stay in the cache.
        for block in range(height // 8):
            for x in range(width):
                for y in range(8):
                    out[k, x, 8 * block + y] = maps[k, 8 * block + y, x]
        for y in range(height - height % 8, height):
            for x in range(width):
                out[k, x, y] = maps[k, y, x]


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
    maps: np.ndarray,
    rows: np.ndarray,
    counts: np.ndarray,
    weights: np.ndarray,
    factor: np.ndarray,
    add: bool,
    out: np.ndarray,
) -> None:
    width = maps.shape[2]
    total = np.zeros(width, np.float32)
    for i in range(len(rows)):
        whole, j = counts[i] - counts[i] % 4, min(i, len(factor) - 1)
        for k in range(len(maps)):
            for t in range(0, whole, 4):
                a, b, c, d = rows[i, t], rows[i, t + 1], rows[i, t + 2], rows[i, t + 3]
                for x in range(width):
                    near = weights[i, t, x] * maps[k, a, x] + weights[i, t + 1, x] * maps[k, b, x]
                    far = (
                        weights[i, t + 2, x] * maps[k, c, x] + weights[i, t + 3, x] * maps[k, d, x]
                    )
                    total[x] += near + far
            for t in range(whole, counts[i]):
                a = rows[i, t]
                for x in range(width):
                    total[x] += weights[i, t, x] * maps[k, a, x]
            for x in range(width):
                out[k, i, x] = out[k, i, x] + factor[j, x] * total[x] if add else total[x]
                total[x] = 0


@compiled
def _scatter(
    maps: np.ndarray, rows: np.ndarray, counts: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    for i in range(len(rows)):
        for k in range(len(maps)):
            for tap in range(counts[i]):
                line, weight, into = maps[k, i], weights[i, tap], out[k, rows[i, tap]]
                for x in range(len(line)):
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

"""An input's bands, seen on a grid parallel to the output's. Views hold no pixels."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from affine import Affine

from cmlptr_geo.core import warp
from cmlptr_geo.core.grid import NOWHERE, Axis, Grid, Window, grow, intersect, is_empty, shape_of
from cmlptr_geo.core.mapping import PixelMap, footprint, lattice, shared_window
from cmlptr_geo.core.patch import Layer

# A cube that strays from a parallel grid by less than this share of a pixel is left as it is.
_PARALLEL = 0.01
# A warped cube is offered this many of its pixels past the fine image, for margins and shifts.
_SURROUND = 64
# Turned by more degrees than this, Lanczos's square passband is no blur along rows and columns.
_OBLIQUE = 8


@dataclass(frozen=True)
class View(ABC):
    """`rows` and `cols` place the view's pixels among the output's; `extent` is the input's."""

    rows: Axis
    cols: Axis
    bands: tuple[int, ...]
    extent: Window

    @property
    def step(self) -> tuple[float, float]:
        return self.rows.step, self.cols.step

    def within(self, window: Window) -> Window:
        """The view's pixels whose centres lie in a window of the output."""
        return self.rows.within(window[0]), self.cols.within(window[1])

    def layer(self, window: Window, values: np.ndarray | None, held: Window) -> Layer:
        """A window of the view, from the input's `values` in `held`, which covers `needs`."""
        if values is None or is_empty(window):
            values = np.full((len(self.bands), *shape_of(window)), np.nan, np.float32)
        else:
            chosen = values if len(self.bands) == len(values) else values[list(self.bands)]
            values = np.ascontiguousarray(self._sample(window, chosen, held))
        return Layer(values, self.rows.centres(window[0]), self.cols.centres(window[1]), self.step)

    @abstractmethod
    def needs(self, window: Window) -> Window:
        """The input's pixels that a window of the view is made from."""

    @abstractmethod
    def _sample(self, window: Window, values: np.ndarray, held: Window) -> np.ndarray: ...


@dataclass(frozen=True)
class IndexView(View):
    """Each pixel is one of the input's, as it is."""

    to_input: Affine

    def needs(self, window: Window) -> Window:
        if is_empty(window):
            return window
        rows, cols = (slice(int(i.min()), int(i.max()) + 1) for i in self._indices(window))
        return rows, cols

    def _sample(self, window: Window, values: np.ndarray, held: Window) -> np.ndarray:
        for axis, (indices, span) in enumerate(zip(self._indices(window), held, strict=True), 1):
            if not np.array_equal(indices, np.arange(span.start, span.stop)):
                values = values.take(indices - span.start, axis)
        return values

    def _indices(self, window: Window) -> list[np.ndarray]:
        t = self.to_input
        rows, cols = (np.arange(span.start, span.stop) + 0.5 for span in window)
        return [
            np.clip(positions, 0, limit.stop - 1).astype(int)
            for positions, limit in zip(
                (t.e * rows + t.f, t.a * cols + t.c), self.extent, strict=True
            )
        ]


@dataclass(frozen=True)
class WarpedView(View):
    """Each pixel is interpolated at its exact place in the input."""

    to_input: PixelMap
    smooth: bool

    def needs(self, window: Window) -> Window:
        positions = np.array(self.to_input(*lattice(window)))
        positions = positions[:, np.isfinite(positions).all(axis=0)]
        if is_empty(window) or not positions.size:
            return NOWHERE
        rows, cols = (slice(math.floor(p.min()), math.ceil(p.max())) for p in positions)
        return intersect(grow((rows, cols), warp.RADIUS + 1), self.extent)

    def _sample(self, window: Window, values: np.ndarray, held: Window) -> np.ndarray:
        rows, cols = self.to_input(*(np.mgrid[window].reshape(2, -1) + 0.5))
        sampled = warp.interpolate(values, rows - held[0].start, cols - held[1].start, self.smooth)
        return sampled.reshape(-1, *shape_of(window))


@dataclass(frozen=True)
class ChainedView(View):
    """`outer` looks at the pixels that `inner` picks, such as bands that were stored repeated."""

    outer: View
    inner: View

    def needs(self, window: Window) -> Window:
        return self.inner.needs(self.outer.needs(window))

    def _sample(self, window: Window, values: np.ndarray, held: Window) -> np.ndarray:
        between = self.outer.needs(window)
        picked = None if is_empty(between) else self.inner._sample(between, values, held)
        return self.outer.layer(window, picked, between).values


def native_view(
    native: Grid, stacked: Grid, output: Grid, shared: Window, bands: list[int]
) -> View:
    """Bands measured on `native`, and stored on the parallel grid `stacked`, at their own size.

    They are warped only if they must be, judged over the window `shared` of the output.
    """
    if is_parallel(native, output):
        rows, cols = _axes(~output.transform @ native.transform, native.shape)
        to_input = ~stacked.transform @ native.transform
        return IndexView(rows, cols, tuple(bands), stacked.window, to_input)
    outer = parallel_view(native, len(bands), output, shared, output, may_blur=False)
    return _chained(outer, native, stacked, bands)


def output_view(
    native: Grid, stacked: Grid, output: Grid, shared: Window, bands: list[int]
) -> View:
    """The same bands on the output's own pixels, interpolated unless they are those already."""
    if is_parallel(native, output):
        view = native_view(native, stacked, output, shared, bands)
        if all(axis.step == 1 and axis.first.is_integer() for axis in (view.rows, view.cols)):
            return view
    grid = output.cut(footprint(output, native))
    rows, cols = _axes(~output.transform @ grid.transform, grid.shape)
    every = tuple(range(len(bands)))
    outer = WarpedView(rows, cols, every, native.window, PixelMap.between(grid, native), False)
    return _chained(outer, native, stacked, bands)


def is_parallel(grid: Grid, other: Grid) -> bool:
    """Whether the rows and columns of two grids run the same way."""
    t = ~other.transform @ grid.transform
    return grid.crs == other.crs and min(t.a, t.e) > 0 and max(abs(t.b), abs(t.d)) < 1e-9


def _chained(outer: View, native: Grid, stacked: Grid, bands: list[int]) -> View:
    inner = native_view(native, stacked, native, native.window, bands)
    return ChainedView(outer.rows, outer.cols, inner.bands, inner.extent, outer, inner)


def parallel_view(
    cube: Grid, count: int, fine: Grid, shared: Window, output: Grid, may_blur: bool
) -> View:
    """The `count` bands of a coarser image, such as the cube. It is warped only if it must be,
    judged over the window `shared` of `fine`; so cutting `output` down changes no value.

    `may_blur` says that the blur will be estimated, and so may include that of the warp.
    """
    to_cube = PixelMap.between(fine, cube)
    linear = to_cube.linearised(shared)
    from_fine = ~output.transform @ fine.transform
    bands = tuple(range(count))

    row, col = ((span.start + span.stop) / 2 for span in shared)
    parallel = Affine(
        linear.a, 0, linear.c + linear.b * row, 0, linear.e, linear.f + linear.d * col
    )
    if to_cube.departure(parallel, shared) < _PARALLEL and not parallel.is_degenerate:
        height, width = cube.shape
        back_x, back_y = parallel.a < 0, parallel.e < 0
        flip = Affine(1 - 2 * back_x, 0, width * back_x, 0, 1 - 2 * back_y, height * back_y)
        rows, cols = _axes(from_fine @ ~parallel @ flip, cube.shape)
        return IndexView(rows, cols, bands, cube.window, flip)

    # One pixel of the new grid is centred on one of the cube's, so a quarter turn changes nothing.
    steps = 1 / math.hypot(linear.a, linear.d), 1 / math.hypot(linear.b, linear.e)
    anchor = ~linear @ tuple(math.floor(at) + 0.5 for at in linear @ (col, row))
    placed = Affine.translation(*anchor) @ Affine.scale(*steps) @ Affine.translation(-0.5, -0.5)
    radius = math.ceil(max(shape_of(shared)) / min(steps) / 2) + _SURROUND
    around = Grid(fine.crs, fine.transform @ placed, (1, 1))
    around = around.cut(grow(around.window, radius))
    grid = around.cut(shared_window(around, cube))
    rows, cols = _axes(~output.transform @ grid.transform, grid.shape)
    turn = math.degrees(math.atan2(linear.d, linear.a)) % 90
    smooth = may_blur and _OBLIQUE < turn < 90 - _OBLIQUE
    return WarpedView(rows, cols, bands, cube.window, PixelMap.between(grid, cube), smooth)


def _axes(to_output: Affine, shape: tuple[int, int]) -> tuple[Axis, Axis]:
    """Rounded, so that whole ratios and offsets come out whole."""
    t = to_output
    return (
        Axis(round(t.f + t.e / 2 - 0.5, 6), round(t.e, 9), shape[0]),
        Axis(round(t.c + t.a / 2 - 0.5, 6), round(t.a, 9), shape[1]),
    )

"""What a Dask task does for one tile: read its patch from the inputs, and call a function on it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import numpy as np

from cmlptr_geo.align.views import View
from cmlptr_geo.core.factors import FactoredTile, Factors, Tile, blank_tile
from cmlptr_geo.core.grid import Window, enclose, grow, intersect, is_empty, relative, shape_of
from cmlptr_geo.core.patch import Layer, Patch
from cmlptr_geo.core.polygons import Polygons
from cmlptr_geo.core.tiles import Tiling
from cmlptr_geo.readers import Reader
from cmlptr_geo.resources import one_blas_thread

TileFunction = Callable[[Patch, Window], Any]
Dates = list[tuple[Layer, ...]]


@dataclass(frozen=True)
class LayerReader:
    """Reads one input's layers around a window of the output, each grown by its own margin."""

    views: tuple[View, ...]
    margins: tuple[int, ...]
    good: np.ndarray
    reader: Reader | None

    def needs(self, window: Window) -> Window:
        """The input's pixels that the layers are made from."""
        parts = [view.needs(own) for view, own in self._windows(window)]
        return enclose([part for part in parts if not is_empty(part)] or parts[:1])

    def layers(self, window: Window, stored: np.ndarray | None) -> tuple[Layer, ...]:
        """`stored` holds the input's numbers in `needs(window)`; without it the reader is asked."""
        held = self.needs(window)
        if stored is None and self.reader and not is_empty(held):
            stored = self.reader.read(*held)
        values = stored
        if stored is not None and not self.good.all():
            values = np.where(self.good[:, None, None], stored, np.float32("nan"))
        return tuple(view.layer(own, values, held) for view, own in self._windows(window))

    def _windows(self, window: Window) -> list[tuple[View, Window]]:
        return [
            (view, view.within(grow(window, margin)))
            for view, margin in zip(self.views, self.margins, strict=True)
        ]


def by_date(read: Iterable[tuple[Layer, ...]], counts: Sequence[int], window: Window) -> Dates:
    """Group the layers by date, and pad each date's finest layer to the window with NaN."""
    layers = chain.from_iterable(read)
    return [(_padded(next(layers), window), *islice(layers, count - 1)) for count in counts]


def _padded(layer: Layer, window: Window) -> Layer:
    if layer.values.shape[1:] == shape_of(window):
        return layer
    rows, cols = (np.arange(span.start, span.stop, dtype=float) for span in window)
    values = np.full((len(layer.values), *shape_of(window)), np.nan, np.float32)
    down, across = np.ix_(np.isin(rows, layer.rows), np.isin(cols, layer.cols))
    values[:, down, across] = layer.values
    return Layer(values, rows, cols, layer.step)


def is_blank(dates: Dates, keep: Window = (slice(None), slice(None))) -> bool:
    return all(np.isnan(layers[0].values[:, *keep]).all() for layers in dates)


@dataclass(frozen=True)
class TileRecipe:
    """What all tiles of one array share. `extent` and `aoi` are in output pixels, and `counts`
    has the number of layers of each date."""

    function: TileFunction
    count: int | None
    tiling: Tiling
    overlap: int
    extent: Window
    aoi: Polygons | None
    fill_gaps: bool
    cube: LayerReader
    fine: tuple[LayerReader, ...]
    counts: tuple[int, ...]

    def window(self, index: tuple[int, ...]) -> Window:
        return intersect(grow(self.tiling.window(index), self.overlap), self.extent)

    def is_outside(self, index: tuple[int, ...]) -> bool:
        """Whether a tile is known to be empty before anything is read."""
        if self.aoi and not self.aoi.inside(self.tiling.window(index)).any():
            return True
        return is_empty(self.cube.needs(self.window(index)))


def run_tile(
    recipe: TileRecipe, cube: np.ndarray | None, *fine: np.ndarray | None, block_id: tuple[int, ...]
) -> Any:
    """One block of the result. Where either image has nothing, as little is read as can be."""
    tile, window = recipe.tiling.window(block_id[1:]), recipe.window(block_id[1:])
    keep = relative(tile, window)
    empty = blank_tile((recipe.count, *shape_of(tile))) if recipe.count else None
    if recipe.is_outside(block_id[1:]):
        return empty
    read = (reader.layers(window, stored) for reader, stored in zip(recipe.fine, fine, strict=True))
    dates = by_date(read, recipe.counts, window)
    if not recipe.fill_gaps and is_blank(dates, keep):
        return empty
    (coarse,) = recipe.cube.layers(window, cube)
    if np.isnan(coarse.values).all():
        return empty
    with one_blas_thread():
        result = recipe.function(Patch(coarse, dates[0], tuple(dates[1:])), keep)
    if result is None:
        return empty
    if recipe.aoi and recipe.count:
        result = _masked(result, recipe.aoi.inside(tile))
    return result.astype(np.float32, copy=False) if isinstance(result, np.ndarray) else result


def _masked(tile: Tile, inside: np.ndarray) -> Tile:
    """With no data outside. The values inside stay as they are."""
    if inside.all():
        return tile
    if isinstance(tile, FactoredTile):
        maps = tile.factors.maps.copy()
        maps[-1, ~inside] = np.nan
        return FactoredTile(tile.basis, Factors(maps, tile.factors.extras))
    return np.where(inside, tile, np.float32(np.nan))

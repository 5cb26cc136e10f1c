"""Cuts patches out of both inputs. It is small, and all that a task knows about them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cmlptr_geo.align.views import View
from cmlptr_geo.arrays.decoding import Decoding
from cmlptr_geo.geometry.grid import Window, enclose, grow, intersect, is_empty, relative, shape_of
from cmlptr_geo.geometry.tiles import Tiling
from cmlptr_geo.imagery.patch import Layer, Patch
from cmlptr_geo.readers import WindowReader
from cmlptr_geo.resources import one_blas_thread

TileFunction = Callable[[Patch, Window], Any]


@dataclass(frozen=True)
class Cutter:
    """One input's layers around a window of the output, each grown by its own margin."""

    views: tuple[View, ...]
    margins: tuple[int, ...]
    decoding: Decoding
    reader: WindowReader | None

    def needs(self, window: Window) -> Window:
        """The input's pixels that the layers are made from."""
        parts = [view.needs(own) for view, own in self._windows(window)]
        return enclose([part for part in parts if not is_empty(part)] or parts[:1])

    def layers(self, window: Window, stored: np.ndarray | None) -> tuple[Layer, ...]:
        """`stored` holds the input's numbers in `needs(window)`; without it the reader is asked."""
        held = self.needs(window)
        if stored is None and self.reader and not is_empty(held):
            stored = self.reader.read(*held)
        values = None if stored is None else self.decoding(stored)
        return tuple(view.layer(own, values, held) for view, own in self._windows(window))

    def _windows(self, window: Window) -> list[tuple[View, Window]]:
        return [
            (view, view.within(grow(window, margin)))
            for view, margin in zip(self.views, self.margins, strict=True)
        ]


@dataclass(frozen=True)
class TileJob:
    """What all tiles of one array share. `extent` is the fine image's, in output pixels."""

    function: TileFunction
    count: int | None
    tiling: Tiling
    overlap: int
    extent: Window
    cube: Cutter
    fine: Cutter

    def window(self, index: tuple[int, ...]) -> Window:
        return intersect(grow(self.tiling.window(index), self.overlap), self.extent)


def run_tile(
    job: TileJob, cube: np.ndarray | None, fine: np.ndarray | None, block_id: tuple[int, ...]
) -> Any:
    """One block of the result. Where either image has nothing, as little is read as can be."""
    tile, window = job.tiling.window(block_id[1:]), job.window(block_id[1:])
    keep = relative(tile, window)
    empty = job.count and np.broadcast_to(np.float32(np.nan), (job.count, *shape_of(tile)))
    if is_empty(job.cube.needs(window)):
        return empty
    layers = job.fine.layers(window, fine)
    if np.isnan(layers[0].values[:, *keep]).all():
        return empty
    (coarse,) = job.cube.layers(window, cube)
    if np.isnan(coarse.values).all():
        return empty
    with one_blas_thread():
        result = job.function(Patch(coarse, layers), keep)
    return np.asarray(result, np.float32) if job.count else result

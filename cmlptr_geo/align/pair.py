"""Two aligned inputs, from which patches are read now, or tile by tile in a Dask graph."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import dask
import dask.array as da
import numpy as np
from dask.tokenize import tokenize

from cmlptr_geo.align.cutter import Cutter, TileFunction, TileJob, run_tile
from cmlptr_geo.align.source import Source
from cmlptr_geo.align.views import View
from cmlptr_geo.geometry.grid import Grid, Window, intersect, is_empty
from cmlptr_geo.geometry.tiles import Tiling
from cmlptr_geo.imagery.bands import Bands
from cmlptr_geo.imagery.patch import Layer, Patch

_NOTHING = slice(0, 0), slice(0, 0)


@dataclass(frozen=True, eq=False, repr=False)
class Pair:
    """The cube and the fine image, placed on the output's `grid`.

    Windows are in output pixels. They are clipped to each image, and may reach past `grid` where
    the images do; `extent` is the fine image's. `fine_bands` has the good bands of each layer.
    """

    grid: Grid
    extent: Window
    fine_bands: tuple[Bands, ...]
    input_files: tuple[Path, ...]
    _cube: Source
    _fine: Source
    _cube_view: View
    _fine_views: tuple[View, ...]

    @property
    def ratio(self) -> tuple[float, float]:
        """The (row, column) size of the cube's pixels, in output pixels."""
        return self._cube_view.step

    @property
    def cube_bands(self) -> Bands:
        """All of them. Those that are not good are NaN in every patch."""
        return self._cube.bands

    @property
    def names(self) -> tuple[str, str]:
        return self._cube.name, self._fine.name

    @cached_property
    def token(self) -> str:
        """The same for the same pixels, bands and geometry, in any process."""
        geometry = self.grid.crs.to_wkt(), self.grid.transform, self.grid.shape
        views = self._cube_view, self._fine_views
        return tokenize(
            self._cube, self._fine, self.cube_bands, self.fine_bands, repr((geometry, views))
        )

    def patches(self, windows: Sequence[Window], margin: int) -> list[Patch]:
        """Read each window of the finest layer now, with the pixels of the cube and of coarser
        layers whose centres lie within `margin` output pixels of it.

        Where the finest layer has no data, the cube is not read, and its layer has no pixels.
        """
        windows = [intersect(window, self.extent) for window in windows]
        cube, fine = self._cutters(margin)
        fines = _layers(self._fine, fine, windows)
        blank = [bool(np.isnan(layers[0].values).all()) for layers in fines]
        wanted = [window for window, skip in zip(windows, blank, strict=True) if not skip]
        cubes = iter(_layers(self._cube, cube, wanted))
        nothing = self._cube_view.layer(_NOTHING, None, _NOTHING)
        return [
            Patch(nothing if skip else next(cubes)[0], layers)
            for layers, skip in zip(fines, blank, strict=True)
        ]

    def map_tiles(
        self,
        function: TileFunction,
        *,
        tile: int,
        overlap: int,
        margin: int,
        count: int | None,
        name: str,
    ) -> da.Array:
        """A float32 (count, y, x) array on `grid`, of `function(patch, keep)` for each tile.

        The patch is that of the tile grown by `overlap`. `keep` cuts the tile out of its finest
        layer, and the function returns just that part. Tiles for which either image has no data are
        NaN without a call. The array's name is `name` and a token of all the rest.

        With no `count`, each block is whatever the function returns, or None for such a tile.
        """
        tiling = Tiling(self.grid.shape, tile)
        job = TileJob(function, count, tiling, overlap, self.extent, *self._cutters(margin))
        token = tokenize(self.token, function, tile, overlap, margin, count)
        return da.map_blocks(
            run_tile,
            dask.delayed(job, name=f"scene-{token}", traverse=False),
            *self._blocks(job, token),
            name=f"{name}-{token}",
            chunks=((count or 1,), *tiling.chunks),
            meta=np.empty((0, 0, 0), np.float32),
        )

    def _cutters(self, margin: int) -> tuple[Cutter, Cutter]:
        margins = (0, *[margin] * (len(self._fine_views) - 1))
        return (
            Cutter((self._cube_view,), (margin,), self._cube.decoding, self._cube.reader),
            Cutter(self._fine_views, margins, self._fine.decoding, self._fine.reader),
        )

    def _blocks(self, job: TileJob, token: str) -> tuple[da.Array | None, da.Array | None]:
        """Each tile's window of the cube and of the fine image; None where tasks read their own."""
        if self._cube.reader and self._fine.reader:
            return None, None
        cube = {index: job.cube.needs(job.window(index)) for index in job.tiling}
        fine = {
            index: _NOTHING if is_empty(window) else job.fine.needs(job.window(index))
            for index, window in cube.items()
        }
        return (
            None if self._cube.reader else self._cube.blocks(cube, f"cube-window-{token}"),
            None if self._fine.reader else self._fine.blocks(fine, f"fine-window-{token}"),
        )


def _layers(source: Source, cutter: Cutter, windows: Sequence[Window]) -> list[tuple[Layer, ...]]:
    return list(map(cutter.layers, windows, source.read([cutter.needs(w) for w in windows])))

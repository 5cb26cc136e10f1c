"""Aligned inputs, from which patches are read now, or tile by tile in a Dask graph."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from pathlib import Path

import dask
import dask.array as da
import numpy as np
from dask.tokenize import tokenize

from cmlptr_geo.align.dates import BandGroup
from cmlptr_geo.align.patches import (
    LayerReader,
    TileFunction,
    TileRecipe,
    by_date,
    is_blank,
    run_tile,
)
from cmlptr_geo.align.views import View
from cmlptr_geo.core.account import Account
from cmlptr_geo.core.bands import Bands
from cmlptr_geo.core.grid import NOWHERE, Grid, Window, intersect, is_empty
from cmlptr_geo.core.patch import Layer, Patch
from cmlptr_geo.core.polygons import Polygons
from cmlptr_geo.core.tiles import Tiling
from cmlptr_geo.readers import InputImage

# In their own pixels. A date's coarser bands lie near its finest, however far off the cube is.
_MOST_BAND_MARGIN = 8


@dataclass(frozen=True, eq=False, repr=False)
class Pair:
    """The cube and the dates of the fine image, placed on the output's `grid`.

    Windows are in output pixels. They are clipped to `extent`, which holds all dates, and may reach
    past `grid` where the images do. `area` is what the output would be without bounds or `aoi`.
    `reference_dates` are those that are fine enough to set the grid; the first has set this one.
    `warnings` have been raised already.
    """

    grid: Grid
    extent: Window
    area: Window
    aoi: Polygons | None
    fill_gaps: bool
    reference_dates: tuple[int, ...]
    input_files: tuple[Path, ...]
    warnings: tuple[str, ...]
    _account: Callable[[], Account]
    _cube: BandGroup
    _dates: tuple[tuple[BandGroup, ...], ...]
    _with_reference: Callable[[int], Pair]

    @cached_property
    def account(self) -> Account:
        """Every file, layer and date that was given, and the causes of missing pixels."""
        return self._account()

    @property
    def cube_view(self) -> View:
        return self._cube.views[0]

    @property
    def ratio(self) -> tuple[float, float]:
        """The (row, column) size of the cube's pixels, in output pixels."""
        return self.cube_view.step

    @property
    def cube_bands(self) -> Bands:
        """All of them. Those that are not good are NaN in every patch."""
        return self._cube.source.bands

    @cached_property
    def date_bands(self) -> tuple[tuple[Bands, ...], ...]:
        """For each date, the good bands of each layer."""
        return tuple(
            tuple(bands for group in date for bands in group.bands) for date in self._dates
        )

    @property
    def fine_bands(self) -> tuple[Bands, ...]:
        return self.date_bands[0]

    @property
    def date_names(self) -> tuple[str, ...]:
        return tuple(date[0].source.name for date in self._dates)

    @property
    def date_grids(self) -> tuple[Grid, ...]:
        return tuple(date[0].source.grid for date in self._dates)

    @property
    def names(self) -> tuple[str, str]:
        return self._cube.source.name, self.date_names[0]

    @property
    def cube_time(self) -> datetime | None:
        return self._cube.source.time

    @property
    def date_times(self) -> tuple[datetime | None, ...]:
        return tuple(date[0].source.time for date in self._dates)

    @cached_property
    def token(self) -> str:
        """The same for the same pixels, bands and geometry, in any process."""
        crs = self.grid.crs and self.grid.crs.to_wkt()
        band_groups = [self._cube, *self._fine]
        geometry = crs, self.grid.transform, self.grid.shape, [group.views for group in band_groups]
        return tokenize(
            [group.source for group in band_groups],
            (self.cube_bands, self.date_bands),
            (repr(geometry), self.aoi and self.aoi.parts, self.fill_gaps),
        )

    def with_reference(self, index: int) -> Pair:
        """The same inputs on the grid of one of the `reference_dates`, which moves to the front."""
        return self._with_reference(index) if index else self

    def patches(self, windows: Sequence[Window], margin: int) -> list[Patch]:
        """Read each window of every date now, with the pixels of the cube whose centres lie within
        `margin` output pixels of it. Coarser layers get as much of that margin as they can use.

        Where no date has data the cube is not read, unless gaps are filled: its layer is empty.
        """
        windows = [intersect(window, self.extent) for window in windows]
        read = [
            _layers(group.source, reader, windows)
            for group, reader in zip(self._fine, self._fine_readers(margin), strict=True)
        ]
        fines = [
            by_date(layers, self._counts, window)
            for window, *layers in zip(windows, *read, strict=True)
        ]
        blank = [is_blank(dates) and not self.fill_gaps for dates in fines]
        wanted = [window for window, skip in zip(windows, blank, strict=True) if not skip]
        cubes = iter(self.cube_layers(wanted, margin))
        nothing = self.cube_view.layer(NOWHERE, None, NOWHERE)
        return [
            Patch(nothing if skip else next(cubes), dates[0], tuple(dates[1:]))
            for dates, skip in zip(fines, blank, strict=True)
        ]

    def cube_layers(self, windows: Sequence[Window], margin: int) -> list[Layer]:
        """The cube's part of `patches`, whether or not a date has data there."""
        reader = self._cube.layer_reader((margin,))
        return [layer for (layer,) in _layers(self._cube.source, reader, windows)]

    def cube_subset(self, window: Window, bands: Sequence[int]) -> Layer:
        """A few of the cube's bands under a window; the others are not read."""
        view = replace(self.cube_view, bands=tuple(range(len(bands))))
        own = view.within(window)
        held = view.needs(own)
        values = None if is_empty(held) else self._cube.source.reader.read(*held, bands)
        return view.layer(own, values, held)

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
        layer, and the function returns just that part, which is then masked by `aoi`. A tile is NaN
        without a call if it lies outside that, if the cube has no data, or if no date has any and
        gaps are not filled. The array's name is `name` and a token of all the rest.

        The function may return a `FactoredTile`, or None for no data. With no `count`, each block
        is whatever object it returns, unmasked, or None.
        """
        recipe = TileRecipe(
            function,
            count,
            Tiling(self.grid.shape, tile),
            overlap,
            self.extent,
            self.aoi,
            self.fill_gaps,
            self._cube.layer_reader((margin,)),
            self._fine_readers(margin),
            self._counts,
        )
        token = tokenize(self.token, function, tile, overlap, margin, count)
        return da.map_blocks(
            run_tile,
            dask.delayed(recipe, name=f"cmlptr-model-{token}", traverse=False),
            *self._blocks(recipe, token),
            name=f"{name}-{token}",
            chunks=((count or 1,), *recipe.tiling.chunks),
            meta=np.empty((0, 0, 0), np.float32),
        )

    @property
    def _fine(self) -> list[BandGroup]:
        return [group for date in self._dates for group in date]

    @property
    def _counts(self) -> tuple[int, ...]:
        return tuple(map(len, self.date_bands))

    def _fine_readers(self, margin: int) -> tuple[LayerReader, ...]:
        def margin_of(view: View, finest: View) -> int:
            return (
                0 if view is finest else min(margin, math.ceil(_MOST_BAND_MARGIN * max(view.step)))
            )

        return tuple(
            group.layer_reader(tuple(margin_of(view, date[0].views[0]) for view in group.views))
            for date in self._dates
            for group in date
        )

    def _blocks(self, recipe: TileRecipe, token: str) -> list[da.Array | None]:
        """Each tile's window of the cube and of every group; None where tasks read their own."""
        sources = [group.source for group in (self._cube, *self._fine)]
        if not any(source.reader.arrays for source in sources):
            return [None] * len(sources)
        windows = {i: None if recipe.is_outside(i) else recipe.window(i) for i in recipe.tiling}
        return [
            None
            if not source.reader.arrays
            else source.reader.blocks(
                {i: reader.needs(window) if window else NOWHERE for i, window in windows.items()},
                f"cmlptr-window{number}-{token}",
            )
            for number, (source, reader) in enumerate(
                zip(sources, (recipe.cube, *recipe.fine), strict=True)
            )
        ]


def _layers(
    source: InputImage, reader: LayerReader, windows: Sequence[Window]
) -> list[tuple[Layer, ...]]:
    return list(map(reader.layers, windows, source.read([reader.needs(w) for w in windows])))

"""Tiles of one image, on one grid. No pixel is read until a window is asked for."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from affine import Affine
from pyproj.exceptions import ProjError

from cmlptr_geo.core import warp
from cmlptr_geo.core.arrays.labelled import bands_of, label
from cmlptr_geo.core.arrays.times import time_of
from cmlptr_geo.core.grid import (
    TOLERANCE,
    Grid,
    Window,
    enclose,
    grow,
    intersect,
    is_empty,
    relative,
    shape_of,
)
from cmlptr_geo.core.mapping import PixelMap, footprint, lattice
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.arrays import input_files, part_of
from cmlptr_geo.readers.cleaning import decoded
from cmlptr_geo.readers.lazy import derived
from cmlptr_geo.readers.stacking.placement import own_grids, with_own_grids
from cmlptr_geo.readers.storage.limits import check_shape


def mosaic(tiles: Sequence[xr.DataArray], name: str, grid: Grid | None = None) -> xr.DataArray:
    """(band, y, x) arrays with the same bands, as one. `grid` is by default `common_grid`.

    A pixel comes from the first tile that has it whole. Tiles whose pixels are those of the grid
    are copied, and go first; the others are interpolated, each band between its own pixels.
    """
    grid = grid or common_grid(tiles)
    grids = [part_of(tile).grid for tile in tiles]
    offsets = [_offset(grid.transform, g.transform) if g.crs == grid.crs else None for g in grids]
    order = sorted(range(len(tiles)), key=lambda index: offsets[index] is None)
    first = order[0]
    natives = own_grids(tiles[first], grids[first].transform)
    if offsets[first] is None:
        sizes = [~grids[first].transform @ native for native in natives]
        natives = [grid.transform @ Affine.scale(abs(t.a), abs(t.e)) for t in sizes]
    recipe = _Mosaic(
        (len(natives), *grid.shape),
        tuple(_Tile.of(tiles[i], grids[i], offsets[i], grid, natives) for i in order),
    )
    check_shape(name, recipe.shape)
    data, reader = derived(recipe, [decoded(tiles[i]) for i in order])
    bands = bands_of(tiles[first])
    bands = replace(bands, good=np.all([bands_of(tile).good for tile in tiles], axis=0))
    time = min(filter(None, map(time_of, tiles)), default=None)
    array = label(data, bands, grid.transform, grid.crs, {"source": name}, time=time)
    array = with_own_grids(array, natives, grid.transform)
    files = tuple(dict.fromkeys(file for tile in tiles for file in input_files(tile)))
    array.encoding.update(input_files=files, window_reader=reader, tiles=tuple(tiles))
    return array


def common_grid(images: Sequence[xr.DataArray]) -> Grid:
    """The finest grid in the commonest coordinate system, continued so that it covers all."""
    parts = [part_of(image) for image in images]
    ((crs, _),) = Counter(part.crs for part in parts).most_common(1)
    base = min(
        (part for part in parts if part.crs == crs),
        key=lambda part: float(f"{abs(part.transform.determinant):.4e}"),
    )
    windows = []
    for part in parts:
        try:
            windows.append(footprint(base.grid, part.grid))
        except ProjError:
            raise CmlptrError(
                f"no transformation leads from the coordinate system of {part.name} to that of"
                f" {base.name}; give one of them, or correct their coordinate systems"
            ) from None
    return base.grid.cut(enclose(windows))


@dataclass(frozen=True)
class _Group:
    """Bands that share a pixel size. The first two transforms take their own pixels to those of
    the mosaic and of the tile, on which they are repeated."""

    bands: list[int]
    in_mosaic: Affine
    in_tile: Affine
    to_tile: PixelMap

    def needs(self, window: Window) -> Window:
        """The tile's own pixels of these bands that a window of the mosaic is made from."""
        own = _span(_under(~self.in_mosaic, window))
        positions = np.array(self.to_tile(*lattice(own)))
        rows, cols = (slice(math.floor(np.nanmin(p)), math.ceil(np.nanmax(p))) for p in positions)
        return grow((rows, cols), warp.RADIUS + 1)

    def sample(self, window: Window, values: np.ndarray, held: Window) -> np.ndarray:
        needed = self.needs(window)
        rows, cols = (i - s.start for i, s in zip(_under(self.in_tile, needed), held, strict=True))
        source = values[self.bands].take(rows, 1, mode="clip").take(cols, 2, mode="clip")
        source[:, (rows < 0) | (rows >= values.shape[1])] = np.nan
        source[:, :, (cols < 0) | (cols >= values.shape[2])] = np.nan
        rows, cols = _under(~self.in_mosaic, window)
        own = _span((rows, cols))
        y, x = self.to_tile(*(np.mgrid[own].reshape(2, -1) + 0.5))
        sampled = warp.interpolate(source, y - needed[0].start, x - needed[1].start)
        sampled = sampled.reshape(-1, *shape_of(own))
        return sampled.take(rows - own[0].start, 1).take(cols - own[1].start, 2)


@dataclass(frozen=True)
class _Tile:
    """`extent` is its window of the mosaic, and `own` all of its own pixels. One that is copied
    has no `groups`."""

    extent: Window
    own: Window
    groups: tuple[_Group, ...]

    @classmethod
    def of(
        cls,
        tile: xr.DataArray,
        own: Grid,
        offset: tuple[int, int] | None,
        grid: Grid,
        natives: Sequence[Affine],
    ) -> _Tile:
        members: dict[tuple[Affine, Affine], list[int]] = {}
        for band, pair in enumerate(zip(natives, own_grids(tile, own.transform), strict=True)):
            members.setdefault(pair, []).append(band)
        if offset is not None and all(_offset(*pair) is not None for pair in members):
            rows, cols = (slice(at, at + size) for at, size in zip(offset, own.shape, strict=True))
            return cls((rows, cols), own.window, ())
        groups = (
            _Group(
                bands,
                ~grid.transform @ target,
                ~own.transform @ source,
                PixelMap.between(replace(grid, transform=target), replace(own, transform=source)),
            )
            for (target, source), bands in members.items()
        )
        return cls(footprint(grid, own), own.window, tuple(groups))

    def needs(self, window: Window) -> Window:
        if not self.groups:
            return relative(window, self.extent)
        spans = [_span(_under(group.in_tile, group.needs(window))) for group in self.groups]
        return intersect(enclose(spans), self.own)

    def sample(self, window: Window, values: np.ndarray) -> np.ndarray:
        if not self.groups:
            return values
        sampled = np.empty((len(values), *shape_of(window)), np.float32)
        for group in self.groups:
            sampled[group.bands] = group.sample(window, values, self.needs(window))
        return sampled


@dataclass(frozen=True)
class _Mosaic:
    shape: tuple[int, int, int]
    tiles: tuple[_Tile, ...]

    def needs(self, window: Window) -> Mapping[int, Window]:
        parts = {i: intersect(window, tile.extent) for i, tile in enumerate(self.tiles)}
        needs = {i: self.tiles[i].needs(part) for i, part in parts.items() if not is_empty(part)}
        return {i: needed for i, needed in needs.items() if not is_empty(needed)}

    def __call__(self, window: Window, pieces: Mapping[int, np.ndarray]) -> np.ndarray:
        values = np.full((self.shape[0], *shape_of(window)), np.nan, np.float32)
        gaps = np.full(shape_of(window), self.shape[0])
        for index, piece in pieces.items():
            part = intersect(window, self.tiles[index].extent)
            place = relative(part, window)
            if gaps[place].any():
                sampled = self.tiles[index].sample(part, piece)
                missing = np.isnan(sampled).sum(axis=0)
                np.copyto(values[:, *place], sampled, where=missing < gaps[place])
                np.minimum(gaps[place], missing, out=gaps[place])
        return values


def _offset(grid: Affine, tile: Affine) -> tuple[int, int] | None:
    """The row and column of a tile's corner, if its pixels are those of the grid."""
    t = ~grid @ tile
    shape = np.allclose((t.a, t.b, t.d, t.e), (1, 0, 0, 1), rtol=0, atol=TOLERANCE)
    place = np.allclose((t.f, t.c), np.round((t.f, t.c)), rtol=0, atol=1e-3)
    return (round(t.f), round(t.c)) if shape and place else None


def _under(t: Affine, window: Window) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of a parallel grid that lie under the centres of a window's pixels."""
    rows, cols = (np.arange(span.start, span.stop) + 0.5 for span in window)
    down, across = (
        np.floor(at + TOLERANCE).astype(int) for at in (t.e * rows + t.f, t.a * cols + t.c)
    )
    return down, across


def _span(indices: tuple[np.ndarray, np.ndarray]) -> Window:
    rows, cols = (slice(int(along.min()), int(along.max()) + 1) for along in indices)
    return rows, cols

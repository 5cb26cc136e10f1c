"""Tiles of one image, on one grid. No pixel is read until a window is asked for."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from affine import Affine
from pyproj.exceptions import ProjError

from cmlptr_geo.core import warp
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
from cmlptr_geo.readers.image import InputImage
from cmlptr_geo.readers.lazy import Derived
from cmlptr_geo.readers.stacking.placement import whole_offset
from cmlptr_geo.readers.storage.limits import MAX_SIDE


def mosaic(tiles: Sequence[InputImage], name: str, grid: Grid | None = None) -> InputImage:
    """Images with the same bands, as one. `grid` is by default `common_grid`.

    A pixel comes from the first tile that has it whole. Tiles whose pixels are those of the grid
    are copied, and go first; the others are interpolated, each band between its native pixels.
    """
    grid = grid or common_grid(tiles)
    if max(grid.shape) > MAX_SIDE:
        raise CmlptrError(
            f"{name} lie too far apart for one mosaic, of {grid.shape[1]} x {grid.shape[0]} pixels;"
            " give the tiles of one site"
        )
    offsets = {
        tile: whole_offset(grid.transform, tile.grid.transform)
        if tile.grid.crs == grid.crs
        else None
        for tile in tiles
    }
    tiles = sorted(tiles, key=lambda tile: offsets[tile] is None)
    first, natives = tiles[0], tiles[0].natives
    if offsets[first] is None:
        sizes = [~first.grid.transform @ native for native in natives]
        natives = tuple(grid.transform @ Affine.scale(abs(t.a), abs(t.e)) for t in sizes)
    placed = tuple(_Placement.of(tile, offsets[tile], grid, natives) for tile in tiles)
    recipe = _Mosaic((len(natives), *grid.shape), placed)
    return InputImage(
        name,
        Derived(recipe, [tile.reader for tile in tiles]),
        grid,
        replace(first.bands, good=np.all([tile.bands.good for tile in tiles], axis=0)),
        natives,
        min(filter(None, (tile.time for tile in tiles)), default=None),
        entries=tuple(dict.fromkeys(entry for tile in tiles for entry in tile.entries)),
        tiles=tuple(inner for tile in tiles for inner in tile.tiles or [tile]),
    )


def common_grid(images: Sequence[InputImage]) -> Grid:
    """The finest grid in the commonest coordinate system, continued so that it covers all."""
    ((crs, _),) = Counter(image.grid.crs for image in images).most_common(1)
    base = min(
        (image for image in images if image.grid.crs == crs),
        key=lambda image: float(f"{abs(image.grid.transform.determinant):.4e}"),
    )
    windows = []
    for image in images:
        try:
            windows.append(footprint(base.grid, image.grid))
        except ProjError:
            raise CmlptrError(
                f"no transformation leads from the coordinate system of {image.name} to that of"
                f" {base.name}; give one of them, or correct their coordinate systems"
            ) from None
    return base.grid.cut(enclose(windows))


@dataclass(frozen=True)
class _BandWarp:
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
class _Placement:
    """`extent` is its window of the mosaic, and `own` all of its own pixels. One that is copied
    has no `groups`."""

    extent: Window
    own: Window
    groups: tuple[_BandWarp, ...]

    @classmethod
    def of(
        cls,
        tile: InputImage,
        offset: tuple[int, int] | None,
        grid: Grid,
        natives: Sequence[Affine],
    ) -> _Placement:
        own = tile.grid
        members: dict[tuple[Affine, Affine], list[int]] = {}
        for band, pair in enumerate(zip(natives, tile.natives, strict=True)):
            members.setdefault(pair, []).append(band)
        if offset is not None and all(whole_offset(*pair) is not None for pair in members):
            rows, cols = (slice(at, at + size) for at, size in zip(offset, own.shape, strict=True))
            return cls((rows, cols), own.window, ())
        groups = (
            _BandWarp(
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
    tiles: tuple[_Placement, ...]

    @cached_property
    def _extents(self) -> np.ndarray:
        """(start or stop, tile, axis)."""
        return np.array([[(s.start, s.stop) for s in t.extent] for t in self.tiles]).transpose(
            2, 0, 1
        )

    def needs(self, window: Window) -> list[tuple[int, Window]]:
        starts, stops = np.transpose([(span.start, span.stop) for span in window])
        near = ((self._extents[0] < stops) & (self._extents[1] > starts)).all(axis=1)
        needs = [
            (index, self.tiles[index].needs(intersect(window, self.tiles[index].extent)))
            for index in np.flatnonzero(near).tolist()
        ]
        return [(index, needed) for index, needed in needs if not is_empty(needed)]

    def __call__(self, window: Window, pieces: Sequence[np.ndarray]) -> np.ndarray:
        values = np.full((self.shape[0], *shape_of(window)), np.nan, np.float32)
        gaps = np.full(shape_of(window), self.shape[0])
        for (index, _), piece in zip(self.needs(window), pieces, strict=True):
            part = intersect(window, self.tiles[index].extent)
            place = relative(part, window)
            if gaps[place].any():
                sampled = self.tiles[index].sample(part, piece)
                missing = np.isnan(sampled).sum(axis=0)
                np.copyto(values[:, *place], sampled, where=missing < gaps[place])
                np.minimum(gaps[place], missing, out=gaps[place])
        return values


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

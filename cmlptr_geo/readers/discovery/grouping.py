"""Tell which of several images are bands of one scene, tiles of one date, or further dates.

Grids, wavelengths and acquisition times decide. Where a time is unknown, or rests on a name alone,
a few pixels are compared.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, time, timedelta
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np
from affine import Affine
from pyproj.exceptions import ProjError

from cmlptr_geo.core.bands import Bands
from cmlptr_geo.core.grid import (
    Grid,
    Window,
    grow,
    intersect,
    is_empty,
    relative,
    shape_of,
)
from cmlptr_geo.core.mapping import PixelMap, covered, lattice
from cmlptr_geo.readers.masks.codes import coded_layer
from cmlptr_geo.readers.product import Product, join_bands
from cmlptr_geo.readers.sampling import probes
from cmlptr_geo.readers.stacking.layers import MULTISPECTRAL_BANDS, band_word, by_name
from cmlptr_geo.readers.stacking.placement import whole_offset

_Content = TypeVar("_Content")

_SAME_PLACE = 0.8  # of the smaller image
_ONE_PASS, _ONE_DAY = timedelta(hours=1), timedelta(hours=12)
_COLOUR_NM = {"red": 640.0, "green": 550.0, "blue": 480.0}
_TWIN_BANDS = 0.05  # two sensors' centres for one band differ by less than this share
_SEAM_LENGTH = 128  # pixels
_SEAMLESS = 1.5  # the step across a seam, in steps between neighbouring pixels
_MOST_SHARED = 0.2  # of the pixels with data, between two tiles that are stored on one grid


@dataclass(frozen=True, eq=False)
class Piece(Generic[_Content]):
    """An image as it was given. Those with one `origin` are steps of its time axis.

    `read` gives a window of one band. `dated_by_name` says that no metadata vouch for the time.
    """

    grid: Grid
    bands: Bands
    time: datetime | None
    origin: Hashable
    content: _Content
    read: Callable[[Window], np.ndarray] | None = None
    dated_by_name: bool = False

    @property
    def is_placed(self) -> bool:
        return not self.grid.transform.is_identity

    @cached_property
    def centres(self) -> np.ndarray:
        """Those that are known, or that names or colours suggest."""
        bands = by_name(self.bands)
        guesses = [_COLOUR_NM.get(colour or "", np.nan) for colour in bands.colours]
        centres = np.where(np.isnan(bands.wavelength), guesses, bands.wavelength)
        return centres[np.isfinite(centres)]

    @cached_property
    def word(self) -> str | None:
        """What tells a lone layer from the others of its scene."""
        name = self.bands.names[0]
        return band_word(name) or (coded_layer(name) or [None])[0]


def product_piece(product: Product) -> Piece[Product]:
    return Piece(product.base.grid, product.bands, product.time, product.file, product)


def scenes(pieces: Sequence[Piece[_Content]]) -> list[list[Piece[_Content]]]:
    """Pieces of one place and time that add bands to each other, in the order given."""

    def adds_bands(scene: list[int], index: int, least: float) -> bool:
        first, piece = pieces[scene[0]], pieces[index]
        return (
            first.grid.crs == piece.grid.crs
            and all(_may_be_one_scene(pieces[other], piece) for other in scene)
            and overlap(first, piece) >= least
        )

    def completes(group: list[int], scene: list[int]) -> bool:
        """Other bands count even if they cover only some of the ground."""
        if not all(adds_bands(group, index, 1e-9) for index in scene):
            return False
        return not same_bands(joined(first_scene[group[0]]), joined(scene))

    def joined(scene: list[int]) -> Bands:
        return by_name(join_bands([pieces[index].bands for index in scene]))

    near = neighbours([piece.grid for piece in pieces])
    singles = [[index] for index in range(len(pieces))]
    found = _first_fit(singles, near, lambda scene, new: adds_bands(scene, new[0], _SAME_PLACE))
    first_scene = {scene[0]: scene for scene in found}
    return [[pieces[i] for i in sorted(group)] for group in _first_fit(found, near, completes)]


def dates(pieces: Sequence[Piece[_Content]]) -> list[list[Piece[_Content]]]:
    """Whole scenes, grouped so that each group is the tiles of one date."""
    near = neighbours([piece.grid for piece in pieces])
    times = _settled_times(pieces, near)
    groups: list[set[int]] = []
    firsts: list[Piece[_Content]] = []
    spans: list[set[datetime | None]] = []
    for index, piece in enumerate(pieces):
        for group, first, span in zip(groups, firsts, spans, strict=True):
            if (
                are_alike(first, piece)
                and all(_within(other, times[index], _ONE_DAY) for other in span)
                and all(_are_tiles(pieces[other], piece) for other in near[index] if other in group)
            ):
                group.add(index)
                span.add(times[index])
                break
        else:
            groups.append({index})
            firsts.append(piece)
            spans.append({times[index]})
    return [[pieces[index] for index in sorted(group)] for group in groups]


def neighbours(grids: Sequence[Grid]) -> list[list[int]]:
    """For each grid, the earlier ones whose bounds touch its own. One with no map position, or with
    none that can be compared, touches all."""
    boxes = np.array([_box(grid, grids[0]) for grid in grids]).reshape(-1, 2, 2)
    low, high = boxes[:, 0], boxes[:, 1]
    return [
        np.flatnonzero(((low[:i] <= high[i]) & (high[:i] >= low[i])).all(axis=1)).tolist()
        for i in range(len(grids))
    ]


def same_bands(one: Bands, other: Bands) -> bool:
    """Whether they are one sensor's, as far as can be told; twin satellites differ a little."""
    if len(one) != len(other):
        return False
    slack = np.fmax(0.3 * one.fwhm, 2)
    unknown = np.isnan(one.wavelength) & np.isnan(other.wavelength)
    return bool(((np.abs(one.wavelength - other.wavelength) <= slack) | unknown).all())


def are_alike(one: Piece[_Content], other: Piece[_Content]) -> bool:
    """Whether bands and grids allow them to be tiles of one mosaic."""
    if not (one.is_placed and other.is_placed) or (one.grid.crs is None) != (
        other.grid.crs is None
    ):
        return False
    small, large = sorted(math.prod(piece.grid.pixel_size) for piece in (one, other))
    return large <= 2 * small and same_bands(one.bands, other.bands)


def overlap(one: Piece[_Content], other: Piece[_Content]) -> float:
    """The larger of the shares of each that the other covers. Images with no map position show
    the same ground."""
    if not (one.is_placed and other.is_placed) or one.grid == other.grid:
        return 1.0
    if one.grid.crs == other.grid.crs and not (one.grid.is_rotated or other.grid.is_rotated):
        boxes = np.reshape([one.grid.bounds, other.grid.bounds], (2, 2, 2))
        shared = (boxes[:, 1].min(axis=0) - boxes[:, 0].max(axis=0)).clip(0).prod()
        return float(shared / (boxes[:, 1] - boxes[:, 0]).prod(axis=1).min())
    return max(share_covered(one.grid, other.grid), share_covered(other.grid, one.grid))


def same_ground(one: Piece[_Content], other: Piece[_Content]) -> bool:
    return overlap(one, other) >= _SAME_PLACE


def share_covered(grid: Grid, other: Grid) -> float:
    steps = (np.arange(20) + 0.5) / 20
    rows, cols = np.meshgrid(steps * grid.shape[0], steps * grid.shape[1])
    return float(covered(rows.ravel(), cols.ravel(), grid, other).mean())


def repeats_bands(one: Piece[_Content], other: Piece[_Content]) -> bool:
    """Whether they show much the same wavelengths, and so cannot be parts of one spectrum."""
    few, many = sorted((one, other), key=lambda piece: len(piece.bands))
    same_size = _same_size(one, other)
    if len(many.bands) == 1:
        if few.word and many.word:
            return few.word == many.word
        return same_size and abs(few.bands.wavelength[0] - many.bands.wavelength[0]) < 0.01
    if len(few.bands) == 1:
        return False
    if few.centres.size and many.centres.size:
        distances = np.abs(few.centres[:, None] / many.centres - 1).min(axis=1)
        return bool((distances < _TWIN_BANDS / (1 if len(distances) > 2 else 10)).mean() > 2 / 3)
    unnamed = few.bands.names[0] == "band 1" or many.bands.names[0] == "band 1"
    if unnamed:
        return same_size and len(few.bands) == len(many.bands) > 2
    return len(set(few.bands.names) & set(many.bands.names)) > len(few.bands) / 2


def one_pass(one: Piece[_Content], other: Piece[_Content]) -> bool:
    return _within(one.time, other.time, _ONE_PASS)


def _box(grid: Grid, first: Grid) -> np.ndarray:
    """The least and greatest x and y in the first grid's coordinates, a pixel wider than it."""
    everywhere = np.array([[-np.inf] * 2, [np.inf] * 2])
    if grid.transform.is_identity or (grid.crs is None) != (first.crs is None):
        return everywhere
    wider = grid.cut(grow(grid.window, 1))
    if grid.crs == first.crs:
        return np.reshape(wider.bounds, (2, 2))
    to_map = replace(PixelMap.between(wider, first), target=Affine.identity())
    try:
        y, x = to_map(*lattice(wider.window))
    except ProjError:
        return everywhere
    points = np.array([x, y])
    return np.array([points.min(1), points.max(1)]) if np.isfinite(points).all() else everywhere


def _first_fit(
    items: Sequence[list[int]], near: list[list[int]], fits: Callable[[list[int], list[int]], bool]
) -> list[list[int]]:
    """Add each list of pieces to the first group near it that it fits, or else start a group."""
    groups: list[list[int]] = []
    group_of: dict[int, int] = {}
    for item in items:
        nearby = sorted({group_of[i] for index in item for i in near[index] if i in group_of})
        number = next((n for n in nearby if fits(groups[n], item)), len(groups))
        if number == len(groups):
            groups.append([])
        groups[number] += item
        group_of.update(dict.fromkeys(item, number))
    return groups


def _may_be_one_scene(one: Piece[_Content], other: Piece[_Content]) -> bool:
    if one.origin == other.origin or not one_pass(one, other):
        return False
    few, many = sorted((len(one.bands), len(other.bands)))
    if not (one.is_placed and other.is_placed):
        if one.grid != other.grid:
            return False
    elif few <= MULTISPECTRAL_BANDS < many and not _same_size(one, other):
        return False
    return not repeats_bands(one, other)


def _same_size(one: Piece[_Content], other: Piece[_Content]) -> bool:
    return math.isclose(one.grid.pixel_size[0], other.grid.pixel_size[0], rel_tol=0.02)


def _are_tiles(one: Piece[_Content], other: Piece[_Content]) -> bool:
    """Of two that are alike, and may be of one day."""
    if not same_ground(one, other):
        return True
    timed = all(piece.time and piece.time.time() != time() for piece in (one, other))
    return one_pass(one, other) if timed else fill_each_other(one, other)


def fill_each_other(one: Piece[_Content], other: Piece[_Content]) -> bool:
    """Whether two images on one grid have data in different places, as exported strips do."""
    if one.read is None or other.read is None or one.origin == other.origin:
        return False
    if (own := _window_of(other.grid, one.grid)) is None:
        return False
    windows = probes(intersect(own, one.grid.window))
    first, second = (
        np.concatenate([np.isfinite(read(relative(window, at))).ravel() for window in windows])
        for read, at in ((one.read, one.grid.window), (other.read, own))
    )
    least = min(first.sum(), second.sum())
    return bool(least and (first & second).sum() <= _MOST_SHARED * least)


def _settled_times(
    pieces: Sequence[Piece[_Content]], near: list[list[int]]
) -> list[datetime | None]:
    """Each piece's time. Neighbours whose pixels run on without a seam share the first one's,
    whatever the digits in their names may say."""
    root = list(range(len(pieces)))

    def first_of(index: int) -> int:
        while root[index] != index:
            index = root[index]
        return index

    for index, piece in enumerate(pieces):
        for other in near[index] if piece.dated_by_name else ():
            one, roots = pieces[other], sorted(map(first_of, (other, index)))
            apart = roots[0] != roots[1] and not _within(one.time, piece.time, _ONE_DAY)
            if apart and one.dated_by_name and are_alike(one, piece) and _is_seamless(one, piece):
                root[roots[1]] = roots[0]
    return [pieces[first_of(index)].time for index in range(len(pieces))]


def _is_seamless(one: Piece[_Content], other: Piece[_Content]) -> bool:
    """Whether two tiles on one grid agree where they overlap, or show no step where they meet."""
    own = _window_of(other.grid, one.grid)
    if own is None or one.read is None or other.read is None or same_ground(one, other):
        return False
    shared = intersect(own, one.grid.window)
    if not is_empty(shared):
        window = probes(shared)[0]
        first, second = one.read(window), other.read(relative(window, own))
        known = np.isfinite(first + second)
        return bool(known.any()) and np.allclose(first[known], second[known], rtol=1e-3)
    if shape_of(shared) == (0, 0):
        return False  # they meet at a corner
    across = shape_of(shared).index(0)
    seam = list(shared)
    seam[across] = slice(shared[across].start - 2, shared[across].start + 2)
    window = probes((seam[0], seam[1]), _SEAM_LENGTH)[0]
    values = np.full(shape_of(window), np.nan)
    for read, at in ((one.read, one.grid.window), (other.read, own)):
        if not is_empty(part := intersect(window, at)):
            values[relative(part, window)] = read(relative(part, at))
    steps = np.abs(np.diff(np.moveaxis(values, across, 0), axis=0))
    steps = steps[:, np.isfinite(steps).all(axis=0)]
    return bool(steps.size) and bool(steps[1].mean() <= _SEAMLESS * steps[::2].mean())


def _window_of(grid: Grid, other: Grid) -> Window | None:
    """Where a grid lies on another, if it has the same pixels."""
    offset = whole_offset(other.transform, grid.transform) if grid.crs == other.crs else None
    if offset is None:
        return None
    rows, cols = (slice(at, at + size) for at, size in zip(offset, grid.shape, strict=True))
    return rows, cols


def _within(one: datetime | None, other: datetime | None, gap: timedelta) -> bool:
    """An unknown time may be any, and midnight stands for the whole day."""
    if one is None or other is None:
        return True
    if time() in (one.time(), other.time()):
        return one.date() == other.date()
    return abs(one - other) <= gap

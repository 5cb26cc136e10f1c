"""Tell which of several images are bands of one scene, tiles of one date, or further dates."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from cmlptr_geo.core.bands import Bands
from cmlptr_geo.core.grid import Grid
from cmlptr_geo.core.mapping import covered
from cmlptr_geo.readers.masks.codes import coded_layer
from cmlptr_geo.readers.product import join_bands
from cmlptr_geo.readers.stacking.layers import MULTISPECTRAL_BANDS, band_word, by_name

_Content = TypeVar("_Content")

_SAME_PLACE = 0.8  # of the smaller image
_ONE_PASS, _ONE_DAY = timedelta(hours=1), timedelta(hours=12)
_COLOUR_NM = {"red": 640.0, "green": 550.0, "blue": 480.0}
_TWIN_BANDS = 0.05  # two sensors' centres for one band differ by less than this share


@dataclass(frozen=True, eq=False)
class Piece(Generic[_Content]):
    """An image as it was given. Those with one `origin` are steps of its time axis."""

    grid: Grid
    bands: Bands
    time: datetime | None
    origin: Hashable
    content: _Content

    @cached_property
    def box(self) -> tuple[str, tuple[float, ...]] | None:
        """The coordinate system and bounds, quick to compare; None with no map position."""
        return None if self.grid.transform.is_identity else (str(self.grid.crs), self.grid.bounds)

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


def scenes(pieces: Sequence[Piece[_Content]]) -> list[list[Piece[_Content]]]:
    """Pieces of one place and time that add bands to each other, in the order given."""

    def adds_bands(scene: list[Piece[_Content]], piece: Piece[_Content], least: float) -> bool:
        return (
            _overlap(scene[0], piece) >= least
            and scene[0].grid.crs == piece.grid.crs
            and all(_may_be_one_scene(other, piece) for other in scene)
        )

    def completes(group: list[list[Piece[_Content]]], scene: list[Piece[_Content]]) -> bool:
        """Other bands count even if they cover only some of the ground."""
        members = [piece for earlier in group for piece in earlier]
        adds = all(adds_bands(members, piece, 1e-9) for piece in scene)
        return adds and not same_bands(_joined(group[0]), _joined(scene))

    found = _first_fit(pieces, lambda scene, piece: adds_bands(scene, piece, _SAME_PLACE))
    groups = [[p for scene in group for p in scene] for group in _first_fit(found, completes)]
    return [sorted(group, key=pieces.index) for group in groups]


def dates(images: Sequence[Piece[_Content]]) -> list[list[Piece[_Content]]]:
    """Whole scenes, grouped so that each group is the tiles of one date."""

    def is_tile(date: list[Piece[_Content]], image: Piece[_Content]) -> bool:
        sizes = sorted(math.prod(piece.grid.pixel_size) for piece in (date[0], image))
        if not same_bands(date[0].bands, image.bands) or sizes[1] > 2 * sizes[0]:
            return False
        return all(_are_tiles(other, image) for other in date)

    return _first_fit(images, is_tile)


def same_bands(one: Bands, other: Bands) -> bool:
    """Whether they are one sensor's, as far as can be told; twin satellites differ a little."""
    if len(one) != len(other):
        return False
    slack = np.fmax(0.3 * one.fwhm, 2)
    unknown = np.isnan(one.wavelength) & np.isnan(other.wavelength)
    return bool(((np.abs(one.wavelength - other.wavelength) <= slack) | unknown).all())


def _overlap(one: Piece[_Content], other: Piece[_Content]) -> float:
    """The larger of the shares of each that the other covers. Images with no map position show
    the same ground."""
    if one.box is None or other.box is None or one.box == other.box:
        return 1.0
    (system, a), (other_system, b) = one.box, other.box
    if system == other_system and (a[0] >= b[2] or b[0] >= a[2] or a[1] >= b[3] or b[1] >= a[3]):
        return 0.0
    return max(share_covered(one.grid, other.grid), share_covered(other.grid, one.grid))


def share_covered(grid: Grid, other: Grid) -> float:
    steps = (np.arange(20) + 0.5) / 20
    rows, cols = np.meshgrid(steps * grid.shape[0], steps * grid.shape[1])
    return float(covered(rows.ravel(), cols.ravel(), grid, other).mean())


def _first_fit(
    items: Sequence[_Content], fits: Callable[[list[_Content], _Content], bool]
) -> list[list[_Content]]:
    groups: list[list[_Content]] = []
    for item in items:
        if group := next((group for group in groups if fits(group, item)), None):
            group.append(item)
        else:
            groups.append([item])
    return groups


def _joined(scene: Sequence[Piece[_Content]]) -> Bands:
    return by_name(join_bands([piece.bands for piece in scene]))


def _may_be_one_scene(one: Piece[_Content], other: Piece[_Content]) -> bool:
    if one.origin == other.origin or not _within(one.time, other.time, _ONE_PASS):
        return False
    few, many = sorted((one, other), key=lambda piece: len(piece.bands))
    same_size = math.isclose(one.grid.pixel_size[0], other.grid.pixel_size[0], rel_tol=0.02)
    if one.box is None or other.box is None:
        if one.grid != other.grid:
            return False
    elif len(few.bands) <= MULTISPECTRAL_BANDS < len(many.bands) and not same_size:
        return False
    return not _repeats_bands(few, many, same_size)


def _repeats_bands(few: Piece[_Content], many: Piece[_Content], same_size: bool) -> bool:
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


def _are_tiles(one: Piece[_Content], other: Piece[_Content]) -> bool:
    if not _within(one.time, other.time, _ONE_DAY):
        return False
    if one.box is None or other.box is None or (one.grid.crs is None) != (other.grid.crs is None):
        return False
    if _overlap(one, other) < _SAME_PLACE:
        return True
    timed = all(piece.time and piece.time.time() != time() for piece in (one, other))
    return timed and _within(one.time, other.time, _ONE_PASS)


def _within(one: datetime | None, other: datetime | None, gap: timedelta) -> bool:
    """An unknown time may be any, and midnight stands for the whole day."""
    if one is None or other is None:
        return True
    if time() in (one.time(), other.time()):
        return one.date() == other.date()
    return abs(one - other) <= gap

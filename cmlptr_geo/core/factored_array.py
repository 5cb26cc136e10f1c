"""The Dask array of a fused cube, which selects bands and windows before it multiplies out."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
from dask.tokenize import tokenize

from cmlptr_geo.core.factors import Tile, blank_tile, is_blank_tile
from cmlptr_geo.core.stamps import FileStamps
from cmlptr_geo.resources import one_blas_thread

_META = np.empty((0, 0, 0), np.float32)
_ALL = slice(None)


@dataclass(frozen=True, eq=False)
class Factored:
    """A fused cube one step before it is multiplied out, and what calibration knows of its values.

    `tiles` has the cube's shape, and each of its blocks is a `Tile` with all bands.
    """

    tiles: da.Array
    basis: np.ndarray  # (band, map), as in each tile
    spectra: np.ndarray  # (band, n): a sample of the coarse cube, with its brightest pixels
    peak: float  # the largest magnitude in that sample
    inputs: FileStamps  # of the files that the tiles have yet to read

    @cached_property
    def pixels(self) -> da.Array:
        name = f"cmlptr-fused-{tokenize(self.tiles.name)}"
        return self.tiles.map_blocks(_multiplied_out, name=name, meta=_META)

    def selection(self, bands: list[int], rows: slice, columns: slice) -> Factored:
        tiles = self.tiles[:, rows, columns]
        if bands != list(range(len(self.basis))):
            name = f"cmlptr-bands-{tokenize(tiles.name, bands)}"
            chunks = ((len(bands),), *tiles.chunks[1:])
            tiles = tiles.map_blocks(_bands_of, bands=bands, name=name, chunks=chunks, meta=_META)
        return replace(self, tiles=tiles, basis=self.basis[bands], spectra=self.spectra[bands])


class FactoredArray(da.Array):
    """An ordinary Dask array in all but indexing. Any other operation gives a plain one."""

    _factored: Factored

    @classmethod
    def of(cls, factored: Factored) -> FactoredArray:
        pixels = factored.pixels
        array = cls(pixels.dask, pixels.name, pixels.chunks, meta=_META)
        array._factored = factored
        return array

    def __getitem__(self, key: Any) -> da.Array:
        factored, split = factored_form(self), _split_index(key, self.shape)
        if factored is None or split is None:
            return super().__getitem__(key)
        selection, rest = split
        selected = factored.selection(*selection)
        return FactoredArray.of(selected) if rest is None else selected.pixels[rest]

    def copy(self) -> da.Array:
        factored = factored_form(self)
        return FactoredArray.of(factored) if factored else super().copy()

    def __reduce__(self) -> tuple[Any, ...]:
        factored = factored_form(self)
        return (FactoredArray.of, (factored,)) if factored else super().__reduce__()


def factored_form(data: object) -> Factored | None:
    """None for any other array, and for one whose Dask name shows that it was changed in place."""
    if isinstance(data, FactoredArray) and data.name == data._factored.pixels.name:
        return data._factored
    return None


def _split_index(
    key: Any, shape: tuple[int, ...]
) -> tuple[tuple[list[int], slice, slice], tuple[Any, ...] | None] | None:
    """An index as bands and a window, and the index that then drops the axes given as integers.

    None for an index that is empty, out of range or of another kind, which is left to Dask.
    """
    items = key if isinstance(key, tuple) else (key,)
    if len(items) > len(shape):
        return None
    picks: list[Any] = [_ALL] * len(shape)
    rest: list[int | slice] = [_ALL] * len(shape)
    for axis, (item, size) in enumerate(zip(items, shape, strict=False)):
        if isinstance(item, slice) and range(size)[item]:
            picks[axis] = item
        elif _are_positions(item, 0, size):
            picks[axis], rest[axis] = slice(int(item) % size, int(item) % size + 1), 0
        elif axis == 0 and _are_positions(item, 1, size):
            picks[axis] = item
        else:
            return None
    bands, rows, columns = picks
    selection = np.arange(shape[0])[bands].tolist(), rows, columns
    return selection, tuple(rest) if 0 in rest else None


def _are_positions(item: Any, ndim: int, size: int) -> bool:
    if not isinstance(item, int | np.integer | list | np.ndarray):
        return False
    values = np.asarray(item)
    if values.dtype.kind not in "iu" or values.ndim != ndim or not values.size:
        return False
    return bool(-size <= values.min() and values.max() < size)


def _bands_of(tile: Tile, bands: list[int]) -> Tile:
    return blank_tile((len(bands), *tile.shape[1:])) if is_blank_tile(tile) else tile[bands, :, :]


def _multiplied_out(tile: Tile) -> np.ndarray:
    with one_blas_thread():
        return np.asarray(tile)

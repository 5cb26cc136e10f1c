"""Lazy arrays whose windows can be read without their Dask graph, and arrays made from others."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.tokenize import tokenize

from cmlptr_geo.core.arrays.chunks import window_tasks
from cmlptr_geo.core.grid import Window, is_empty, shape_of
from cmlptr_geo.core.tiles import Tiling

_CHUNK_VALUES = 2**24
_MAX_CHUNKS = 2**16
_META = np.empty((0, 0, 0), np.float32)


class Reader(ABC):
    """Reads any window. It holds paths and metadata, so it can be sent to workers."""

    dtype = np.dtype("float32")
    ndim = 3
    shape: tuple[int, ...]
    files: tuple[Path, ...]
    token: str
    may_keep_padding: bool
    """Whether pixels that hold a usual filler in every band may be left in what is read."""

    @abstractmethod
    def read(self, rows: slice, cols: slice) -> np.ndarray:
        """Scaled float32 (band, y, x) values, with NaN where there are no data."""

    def clipped(self, rows: slice, cols: slice) -> Window:
        return slice(*rows.indices(self.shape[1])[:2]), slice(*cols.indices(self.shape[2])[:2])

    def __dask_tokenize__(self) -> str:
        return self.token

    def __deepcopy__(self, memo: object) -> Reader:
        return self  # never changed, and xarray copies encodings at most steps

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        """Slices and integers, as Dask asks for them."""
        bands, *axes = (*key, slice(None), slice(None))[:3]
        windows: list[slice] = []
        picks: list[int | slice] = []
        for item, size in zip(axes, self.shape[1:], strict=True):
            chosen = range(size)[item]
            if isinstance(chosen, int):
                windows.append(slice(chosen, chosen + 1))
                picks.append(0)
            else:
                windows.append(slice(min(chosen, default=0), max(chosen, default=-1) + 1))
                picks.append(slice(None, None, chosen.step))
        return self.read(*windows)[(bands, *picks)]

    def lazy(self) -> da.Array:
        side = _chunk_side(self.shape)
        return da.from_array(self, (-1, side, side), _dask_name(self), fancy=False, meta=_META)


def window_reader(array: xr.DataArray) -> Reader | None:
    """The reader behind an array from `open_raster`, or None once its pixels have been touched."""
    reader = array.encoding.get("window_reader")
    if isinstance(reader, Reader) and array.chunks and array.data.name == _dask_name(reader):
        return reader
    return None


class Recipe(Protocol):
    """Makes any window of an array from windows of others, known by their indices.

    A pixel's value must not depend on the window that it is asked for in.
    """

    @property
    def shape(self) -> tuple[int, ...]: ...

    def needs(self, window: Window) -> Mapping[int, Window]: ...

    def __call__(self, window: Window, pieces: Mapping[int, np.ndarray]) -> np.ndarray: ...


class Derived(Reader):
    """A recipe applied to what other readers read."""

    def __init__(self, recipe: Recipe, readers: Sequence[Reader]) -> None:
        self.recipe, self.readers, self.shape = recipe, tuple(readers), recipe.shape
        self.files = tuple(dict.fromkeys(file for reader in readers for file in reader.files))
        self.token = tokenize(repr(recipe), [reader.token for reader in readers])
        self.may_keep_padding = any(reader.may_keep_padding for reader in readers)

    def read(self, rows: slice, cols: slice) -> np.ndarray:
        window = self.clipped(rows, cols)
        if is_empty(window):
            return np.empty((self.shape[0], *shape_of(window)), np.float32)
        needs = self.recipe.needs(window)
        return self.recipe(window, {i: self.readers[i].read(*part) for i, part in needs.items()})


def derived(recipe: Recipe, arrays: Sequence[xr.DataArray]) -> tuple[da.Array, Reader | None]:
    """The values that a recipe makes of some arrays, with a reader if each of those has one."""
    readers = [reader for array in arrays if (reader := window_reader(array))]
    if len(readers) == len(arrays):
        reader = Derived(recipe, readers)
        return reader.lazy(), reader
    sources = [array.data for array in arrays]
    name = f"{type(recipe).__name__.lower()}-{tokenize(repr(recipe), sources)}"
    count, height, width = recipe.shape
    tiling = Tiling((height, width), _chunk_side(recipe.shape))
    tasks: dict[Any, Any] = {}
    wanted: list[dict[Any, Window]] = [{} for _ in arrays]
    for index in tiling:
        needs = recipe.needs(tiling.window(index))
        keys = [(f"piece-{name}", i, *index) for i in needs]
        tasks[name, 0, *index] = (partial(_made, recipe, tiling.window(index), [*needs]), keys)
        for key, (i, window) in zip(keys, needs.items(), strict=True):
            wanted[i][key] = window
    for data, windows in zip(sources, wanted, strict=True):
        tasks.update(window_tasks(data, windows))
    lazy: list[Any] = [data for data in sources if isinstance(data, da.Array)]
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=lazy)
    return da.Array(graph, name, ((count,), *tiling.chunks), meta=_META), None


def _made(
    recipe: Recipe, window: Window, indices: list[int], pieces: list[np.ndarray]
) -> np.ndarray:
    return recipe(window, dict(zip(indices, pieces, strict=True)))


def _dask_name(reader: Reader) -> str:
    return f"open_raster-{reader.token}"


def _chunk_side(shape: tuple[int, ...]) -> int:
    count, height, width = shape
    side = 1024
    while side > 64 and count * side**2 > _CHUNK_VALUES:
        side //= 2
    while height * width > _MAX_CHUNKS * side**2:
        side *= 2
    return side

"""Readers of windows: of a user's array, or of an image that is derived from other readers."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Protocol

import dask
import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.tokenize import tokenize

from cmlptr_geo.core.arrays.chunks import window_tasks
from cmlptr_geo.core.grid import Window, is_empty, shape_of
from cmlptr_geo.core.tiles import Tiling

BandIndices = Sequence[int] | None
"""Positions from 0, in any order; None for all bands."""
_Key = tuple[Hashable, ...]

_CHUNK_VALUES = 2**24
_MAX_CHUNKS = 2**16
_READ_THREADS = 4
_META = np.empty((0, 0, 0), np.float32)


class Reader(ABC):
    """Reads any window of a (band, y, x) image.

    A reader of files holds paths and metadata, so it is sent to the workers, which read their own
    windows. One that depends on a user's `arrays` gives its windows as tasks of a Dask graph.
    """

    dtype = np.dtype("float32")
    ndim = 3
    shape: tuple[int, ...]
    files: tuple[Path, ...] = ()
    arrays: tuple[Any, ...] = ()

    @property
    @abstractmethod
    def token(self) -> str:
        """The same for the same pixels, in any process."""

    @abstractmethod
    def read(self, rows: slice, cols: slice, bands: BandIndices = None) -> np.ndarray:
        """Scaled float32 (band, y, x) values, with NaN where there are no data."""

    def read_many(self, windows: Sequence[Window]) -> list[np.ndarray]:
        with ThreadPoolExecutor(min(_READ_THREADS, os.cpu_count() or 1)) as pool:
            return list(pool.map(lambda window: self.read(*window), windows))

    def tasks(self, windows: Mapping[_Key, Window]) -> dict[Any, Any]:
        """A Dask graph that gives each key its window."""
        own = f"reader-{self.token}"
        reads = {key: (partial(_read, window), own) for key, window in windows.items()}
        return {own: self, **reads}

    def blocks(self, windows: Mapping[Any, Window], name: str, chunks: Any = None) -> da.Array:
        """A Dask array whose block at each (row, column) index is that window, or None for an
        empty one. Without `chunks`, the blocks have a nominal size."""
        keyed: dict[_Key, Window] = {(name, 0, *index): part for index, part in windows.items()}
        tasks: dict[Any, Any] = dict.fromkeys(keyed)
        tasks |= self.tasks({key: part for key, part in keyed.items() if not is_empty(part)})
        lazy: list[Any] = [data for data in self.arrays if isinstance(data, da.Array)]
        graph = HighLevelGraph.from_collections(name, tasks, lazy)
        chunks = chunks or [(1,) * (last + 1) for last in (0, *max(windows))]
        return da.Array(graph, name, chunks, meta=_META)

    def lazy(self) -> da.Array:
        side, name = _chunk_side(self.shape), f"open_raster-{self.token}"
        if not self.arrays:  # Dask passes a selection of bands or pixels on to `__getitem__`
            return da.from_array(self, (-1, side, side), name, meta=_META)
        tiling = Tiling((self.shape[1], self.shape[2]), side)
        windows = {index: tiling.window(index) for index in tiling}
        return self.blocks(windows, name, (self.shape[:1], *tiling.chunks))

    def clipped(self, rows: slice, cols: slice) -> Window:
        return slice(*rows.indices(self.shape[1])[:2]), slice(*cols.indices(self.shape[2])[:2])

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        """Each axis is indexed on its own, by an integer, a slice or a list."""
        items = (*key, slice(None), slice(None))[:3]
        bands, rows, cols = (np.arange(n)[i] for n, i in zip(self.shape, items, strict=True))
        shape = bands.shape + rows.shape + cols.shape
        if 0 in shape:
            return np.empty(shape, self.dtype)
        window = [slice(int(along.min()), int(along.max()) + 1) for along in (rows, cols)]
        values = self.read(window[0], window[1], np.ravel(bands).tolist())
        for axis, along in enumerate(map(np.ravel, (rows, cols)), 1):
            if (np.diff(along) != 1).any():
                values = values.take(along - along.min(), axis)
        return values.reshape(shape)

    def __dask_tokenize__(self) -> str:
        return self.token


class ArrayReader(Reader):
    """A user's NumPy or Dask array. Unlike other readers, it gives the values as they are."""

    def __init__(self, data: Any, files: tuple[Path, ...] = ()) -> None:
        self.data, self.files = data, files
        self.shape, self.dtype, self.arrays = data.shape, data.dtype, (data,)

    @cached_property
    def token(self) -> str:
        return tokenize(self.data)

    def read(self, rows: slice, cols: slice, bands: BandIndices = None) -> np.ndarray:
        (values,) = self.read_many([(rows, cols)])
        return values if bands is None else values[list(bands)]

    def read_many(self, windows: Sequence[Window]) -> list[np.ndarray]:
        return list(dask.compute(*(self.data[:, *window] for window in windows)))

    def tasks(self, windows: Mapping[_Key, Window]) -> dict[Any, Any]:
        return window_tasks(self.data, windows)


class Recipe(Protocol):
    """Makes any window of an image from windows of others, and holds no pixels itself.

    A pixel's value must not depend on the window that it is asked for in.
    """

    @property
    def shape(self) -> tuple[int, ...]: ...

    def needs(self, window: Window) -> Sequence[tuple[int, Window]]:
        """Each piece that the window is made from: the index of an input, and a window of it."""

    def __call__(self, window: Window, pieces: Sequence[np.ndarray]) -> np.ndarray: ...


class Derived(Reader):
    """A recipe applied to what other readers read."""

    def __init__(self, recipe: Recipe, inputs: Sequence[Reader]) -> None:
        self.recipe, self.inputs, self.shape = recipe, tuple(inputs), recipe.shape
        self.files = tuple(dict.fromkeys(file for reader in inputs for file in reader.files))
        self.arrays = tuple(array for reader in inputs for array in reader.arrays)

    @cached_property
    def token(self) -> str:
        return tokenize(repr(self.recipe), [reader.token for reader in self.inputs])

    def read(self, rows: slice, cols: slice, bands: BandIndices = None) -> np.ndarray:
        window = self.clipped(rows, cols)
        if is_empty(window):
            values = np.empty((self.shape[0], *shape_of(window)), np.float32)
        else:
            pieces = [self.inputs[i].read(*part) for i, part in self.recipe.needs(window)]
            values = self.recipe(window, pieces)
        return values if bands is None or is_every_band(bands, self.shape) else values[list(bands)]

    def read_many(self, windows: Sequence[Window]) -> list[np.ndarray]:
        return (
            derive_many(self.recipe, self.inputs, windows)
            if self.arrays
            else super().read_many(windows)
        )

    def tasks(self, windows: Mapping[_Key, Window]) -> dict[Any, Any]:
        if not self.arrays:
            return super().tasks(windows)
        return derive_tasks(self.recipe, self.inputs, windows, self.token)


def derive_many(
    recipe: Recipe, inputs: Sequence[Reader], windows: Sequence[Window]
) -> list[np.ndarray]:
    """Each input is asked once for all its pieces, so that no Dask chunk is computed twice."""
    needs = [recipe.needs(window) for window in windows]
    wanted = defaultdict(list)
    for index, part in (piece for pieces in needs for piece in pieces):
        wanted[index].append(part)
    read = {index: iter(inputs[index].read_many(parts)) for index, parts in wanted.items()}
    return [
        recipe(window, [next(read[index]) for index, _ in pieces])
        for window, pieces in zip(windows, needs, strict=True)
    ]


def derive_tasks(
    recipe: Recipe, inputs: Sequence[Reader], windows: Mapping[_Key, Window], token: str
) -> dict[Any, Any]:
    own = f"recipe-{token}"
    tasks: dict[Any, Any] = {own: recipe}
    wanted: dict[int, dict[_Key, Window]] = defaultdict(dict)
    for key, window in windows.items():
        keys = []
        for number, (index, part) in enumerate(recipe.needs(window)):
            keys.append((f"piece-{key[0]}", *key[1:], number))
            wanted[index][keys[-1]] = part
        tasks[key] = (partial(_apply, window), own, keys)
    for index, parts in wanted.items():
        tasks.update(inputs[index].tasks(parts))
    return tasks


def is_every_band(bands: Sequence[int], shape: tuple[int, ...]) -> bool:
    return list(bands) == list(range(shape[0]))


def _read(window: Window, reader: Reader) -> np.ndarray:
    return reader.read(*window)


def _apply(window: Window, recipe: Recipe, pieces: list[np.ndarray]) -> np.ndarray:
    return recipe(window, pieces)


def _chunk_side(shape: tuple[int, ...]) -> int:
    count, height, width = shape
    side = 1024
    while side > 64 and count * side**2 > _CHUNK_VALUES:
        side //= 2
    while height * width > _MAX_CHUNKS * side**2:
        side *= 2
    return side

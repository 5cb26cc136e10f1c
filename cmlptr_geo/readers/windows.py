"""The one reader of products, whether their values lie in files or in a user's arrays.

It puts the bands on one grid, and applies nodata, undeclared fill, masks, scale and offset.
"""

from __future__ import annotations

import copy
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
from dask.base import tokenize

from cmlptr_geo._version import __version__
from cmlptr_geo.core.grid import NOWHERE, Window, is_empty, relative, shape_of
from cmlptr_geo.readers.lazy import ArrayReader, BandIndices, Reader, derive_many, derive_tasks
from cmlptr_geo.readers.masks import fill
from cmlptr_geo.readers.masks.overlay import flags
from cmlptr_geo.readers.product import (
    Image,
    Mask,
    Product,
    ReaderSource,
    Source,
    naming_failures,
    read_windows,
)
from cmlptr_geo.readers.sampling import some_bands
from cmlptr_geo.readers.stacking.placement import finest, nearest, same_grid, window_under
from cmlptr_geo.readers.storage.files import stamp
from cmlptr_geo.settings import ReadSettings


class WindowReader(Reader):
    """A product on the finest grid of its images."""

    def __init__(self, product: Product, settings: ReadSettings) -> None:
        self.product = product
        images = product.images
        self.parts = [image.part for image in images]
        self.base = finest(self.parts)
        self.shape = (sum(part.shape[0] for part in self.parts), *self.base.shape[1:])
        self._size = self.base.grid.shape
        self._on_grid = [same_grid(part, self.base) for part in self.parts]
        self._places = [(n, band) for n, i in enumerate(images) for band in range(len(i.bands))]
        self._good = np.concatenate([image.bands.good for image in images])
        self._scale, self._offset = (
            np.concatenate([np.broadcast_to(getattr(i, key), len(i.bands)) for i in images])
            for key in ("scale", "offset")
        )
        self._declared = all(image.nodata is not None for image in images)
        self._lossy = any(getattr(image.source, "lossy", False) for image in images)
        self._seeks_fill = self._good.any() and _may_hide_fill(product, settings)
        self._clipped: dict[int, np.ndarray | None] = {}

        layers = self.product.layers
        inputs = [x.source.reader for x in layers if isinstance(x.source, ReaderSource)]
        stored = [x.source for x in layers if not isinstance(x.source, ReaderSource)]
        used = [*(source.file for source in stored), *product.sidecars]
        paths = [Path(file.path) for file in used if file.is_local]
        self.files = tuple(dict.fromkeys([*(f for reader in inputs for f in reader.files), *paths]))
        self.arrays = tuple(array for reader in inputs for array in reader.arrays)
        # The files are stamped now, so that one which is replaced later gives another name.
        stamps = [stamp(path) for path in dict.fromkeys(paths)]
        self._identity = repr((__version__, used, stamps, settings, product.time, self.shape))

    @cached_property
    def token(self) -> str:
        facts = [(i.scale, i.offset, i.nodata, i.other_fills) for i in self.product.images]
        layers = [(_identity(layer.source), layer.transform[:6]) for layer in self.product.layers]
        return tokenize(self._identity, layers, facts, self._good)

    def read(self, rows: slice, cols: slice, bands: BandIndices = None) -> np.ndarray:
        window = self.clipped(rows, cols)
        chosen = list(range(self.shape[0]) if bands is None else bands)
        values, causes = self.explain(window, chosen)
        for _, where in causes:
            np.copyto(values, np.nan, where=where)
        scale, offset = self._scale[chosen], self._offset[chosen]
        with np.errstate(over="ignore", invalid="ignore"):
            if (scale != 1).any():
                values *= _per_band(scale, np.float32)
            if offset.any():
                values += _per_band(offset, np.float32)
        return values

    def explain(
        self, window: Window, bands: list[int]
    ) -> tuple[np.ndarray, list[tuple[Mask | None, np.ndarray]]]:
        """The stored numbers of some bands, with NaN for declared nodata, and the pixels that each
        mask leaves out. None stands for undeclared fill."""
        if is_empty(window):
            return np.empty((len(bands), *shape_of(window)), np.float32), []
        every = list(range(self.shape[0]))
        (values,) = self._stored([window], every if self._has_collar else bands)
        causes: list[tuple[Mask | None, np.ndarray]] = []
        if self._has_collar:
            causes.append((None, self._collar_in(window, values)))
            values = values if bands == every else values[bands]
        elif self._seeks_fill:
            causes.append((None, self._fill_in(window, values, bands)))
        for mask in self.product.masks:
            with naming_failures(mask.source, window):
                causes.append((mask, flags(mask, self.base, *window)))
        return values, [(cause, where) for cause, where in causes if where.any()]

    def read_many(self, windows: Sequence[Window]) -> list[np.ndarray]:
        if not self.arrays:
            return super().read_many(windows)
        return derive_many(*self._from_pieces, windows)

    def tasks(self, windows: Mapping[Any, Window]) -> dict[Any, Any]:
        if not self.arrays:
            return super().tasks(windows)
        return derive_tasks(*self._from_pieces, windows, self.token)

    def _stored(self, windows: Sequence[Window], bands: Sequence[int]) -> list[np.ndarray]:
        """Each window's numbers as they are stored, with NaN for declared nodata."""
        found = [np.empty((len(bands), *shape_of(window)), np.float32) for window in windows]
        first = 0
        for index, run in groupby((self._places[band] for band in bands), lambda place: place[0]):
            own = [band for _, band in run]
            outputs = [values[first : first + len(own)] for values in found]
            self._load(index, own, windows, outputs)
            first += len(own)
        return found

    def _load(
        self, index: int, bands: list[int], windows: Sequence[Window], outputs: list[np.ndarray]
    ) -> None:
        """Fill `outputs` from one image. Off the grid, a pixel takes the one under its centre."""
        image, part = self.product.images[index], self.parts[index]
        under = None
        if not self._on_grid[index]:
            under = [nearest(part, self.base.transform, *window) for window in windows]
            windows = [_around(*indices) for indices in under]
        for number, stored in enumerate(
            read_windows(image.source, windows, self._needed(index, bands))
        ):
            out = outputs[number]
            if stored is None:
                out[:] = np.nan
                continue
            missing = self._missing(index, stored, self._needed(index, bands))
            values = np.empty(stored.shape, np.float32) if under or len(stored) != len(out) else out
            with np.errstate(over="ignore", invalid="ignore"):
                np.copyto(values, stored, casting="unsafe")
            for where in missing:
                np.copyto(values, np.nan, where=where)
            if self._needed(index, bands) != bands:
                values = values[bands]
            if under:
                values = _repeated(values, *under[number])
            if values is not out:
                out[:] = values

    def _needed(self, index: int, bands: list[int]) -> list[int]:
        """A photograph's nodata is judged from all of its bands."""
        whole = list(range(self.parts[index].shape[0]))
        return whole if _may_clip(self.product.images[index]) else bands

    def _missing(self, index: int, stored: np.ndarray, bands: list[int]) -> Iterator[np.ndarray]:
        """Where an image's stored values are declared to be no data."""
        image = self.product.images[index]
        found = [_holds(stored, value) for value in image.other_fills]
        if stored.dtype.kind == "f":
            found.append(np.abs(stored) > np.finfo(np.float32).max)
        if image.nodata is not None:
            nodata = np.asarray(image.nodata)[bands] if np.size(image.nodata) > 1 else image.nodata
            hits = _holds(stored, nodata)
            if hits.any() and (clipped := self._clipped_bands(index)) is not None:
                hits &= hits[clipped].all(axis=0) | ~clipped[:, None, None]
            found.append(hits)
        return (where for where in found if where.any())

    def _clipped_bands(self, index: int) -> np.ndarray | None:
        """In a photograph, those in which the nodata value counts only if all of them hold it."""
        if index not in self._clipped:
            image, clipped = self.product.images[index], None
            if _may_clip(image):
                read: Any = partial(read_windows, image.source, bands=list(range(len(image.bands))))
                nodata = float(np.ravel(np.asarray(image.nodata))[0])
                clipped = fill.clipped_bands(read, self.parts[index].grid.shape, nodata)
            self._clipped[index] = clipped
        return self._clipped[index]

    def _fill_in(self, window: Window, stored: np.ndarray, bands: list[int]) -> np.ndarray:
        """The pixels that hold one fill value in every good band."""
        if bands != list(range(self.shape[0])):
            if self._good[bands].all() and not np.isin(stored, self._fill_levels).any():
                return np.zeros(stored.shape[1:], bool)
            (stored,) = self._stored([window], range(self.shape[0]))
        levels = fill.flat_levels(stored, self._good)
        found = np.isin(levels, self._usual_levels)
        if np.isnan(levels[~found]).all():  # so the edges of most images are never read
            return found
        return np.isin(levels, self._fill_levels)

    @property
    def _usual_levels(self) -> tuple[float, ...]:
        """A few bands may all be 0, if the file has another value for no data."""
        may_be_black = self._declared and self._good.sum() <= fill.PHOTOGRAPH_BANDS
        return tuple(level for level in fill.USUAL if level or not may_be_black)

    @cached_property
    def _fill_levels(self) -> tuple[float, ...]:
        read = partial(self._stored, bands=some_bands(self._good))
        on_border = fill.border_fills(read, self._size, photograph=False)
        return (*self._usual_levels, *(own[0] for own in on_border if len(set(own)) == 1))

    @cached_property
    def _is_photograph(self) -> bool:
        return all(_is_photograph(image) for image in self.product.images)

    @cached_property
    def _has_collar(self) -> bool:
        """Whether real pixels may be one value in all bands, so that fill is told by its place."""
        if not self._seeks_fill:
            return self._lossy and self._declared and bool(self._good.any())
        return self._good.sum() == 1 or self._is_photograph

    @cached_property
    def _collar(self) -> fill.Collar:
        fills: tuple[fill.Colour, ...] = ()
        if self._seeks_fill:
            fills = fill.border_fills(self._good_bands, self._size, self._is_photograph)
        nodata = self.product.images[0].nodata
        if self._lossy and nodata is not None:  # compression has blurred the declared fill too
            fills += ((float(np.ravel(nodata)[0]),) * int(self._good.sum()),)
        return fill.Collar(fills, self._size, self._lossy)

    def _collar_in(self, window: Window, stored: np.ndarray) -> np.ndarray:
        found = np.isin(stored[self._good.argmax()], fill.NEVER_DATA if self._seeks_fill else ())
        if self._collar.fills:
            found |= self._collar.covers(window, stored[self._good], self._good_bands)
        return found

    def _good_bands(self, windows: Sequence[Window]) -> list[np.ndarray]:
        return self._stored(windows, np.flatnonzero(self._good).tolist())

    @cached_property
    def _from_pieces(self) -> tuple[_FromPieces, list[Reader]]:
        """A recipe for a Dask graph, and its inputs. A task sees only its own pieces of an array,
        so all that rests on other pixels is settled first."""
        if self._has_collar:
            self._collar.trace(self._good_bands)
        elif self._seeks_fill:
            _ = self._fill_levels
        for index in range(len(self.parts)):
            self._clipped_bands(index)
        inputs = {
            number: layer.source.reader
            for number, layer in enumerate(self.product.layers)
            if isinstance(layer.source, ReaderSource) and layer.source.reader.arrays
        }
        bare = self._reading({n: _Piece(reader, NOWHERE, None) for n, reader in inputs.items()})
        return _FromPieces(bare, tuple(inputs)), list(inputs.values())

    def _reading(self, readers: Mapping[int, Reader]) -> WindowReader:
        """A copy in which some layers take their values from other readers."""
        layers: list[Any] = self.product.layers
        for number, reader in readers.items():
            layers[number] = replace(
                layers[number], source=replace(layers[number].source, reader=reader)
            )
        count, changed = len(self.parts), copy.copy(self)
        changed.product = replace(self.product, images=(*layers[:count],), masks=(*layers[count:],))
        changed.arrays = ()
        return changed


@dataclass(frozen=True)
class _FromPieces:
    """Reads a window from pieces of the arrays behind some of a reader's `layers`."""

    reader: WindowReader
    layers: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.reader.shape

    def needs(self, window: Window) -> list[tuple[int, Window]]:
        reader, layers = self.reader, self.reader.product.layers
        window = reader._collar.needs(window) if reader._has_collar else window
        parts = [window_under(layers[n].part, reader.base, window) for n in self.layers]
        return [(index, part) for index, part in enumerate(parts) if not is_empty(part)]

    def __call__(self, window: Window, pieces: Sequence[np.ndarray]) -> np.ndarray:
        layers: list[Any] = self.reader.product.layers
        held = {
            self.layers[index]: _Piece(layers[self.layers[index]].source.reader, part, values)
            for (index, part), values in zip(self.needs(window), pieces, strict=True)
        }
        return self.reader._reading(held).read(*window)


class _Piece(Reader):
    """Stands in for a reader, with the values of one window of it."""

    token = ""

    def __init__(self, reader: Reader, window: Window, values: Any) -> None:
        self.shape, self.dtype, self.window, self.values = (
            reader.shape,
            reader.dtype,
            window,
            values,
        )

    def read(self, rows: slice, cols: slice, bands: BandIndices = None) -> np.ndarray:
        values = self.values[:, *relative((rows, cols), self.window)]
        return values if bands is None else values[list(bands)]


def _may_hide_fill(product: Product, settings: ReadSettings) -> bool:
    """No guess is made where the user, or a file that can be trusted to, has said what is fill."""
    images = product.images
    band_files = all(image.nodata is not None and len(image.bands) == 1 for image in images)
    readers = [getattr(image.source, "reader", None) for image in images]
    opened = all(reader and not isinstance(reader, ArrayReader) for reader in readers)
    outlined = any(mask.is_outline for mask in product.masks)
    ours = "cmlptr_format" in product.tags
    return not (settings.nodata is not None or band_files or opened or outlined or ours)


def _is_photograph(image: Image) -> bool:
    return _dtype(image.source).itemsize == 1 or any(image.bands.colours)


def _may_clip(image: Image) -> bool:
    """Whether its nodata value is also a photograph's black or white."""
    if image.nodata is None or not 1 < len(image.bands) <= fill.PHOTOGRAPH_BANDS:
        return False
    dtype: Any = getattr(image.source, "dtype", np.dtype(float))
    if dtype.kind != "u" or np.any(image.offset) or not _is_photograph(image):
        return False
    return np.ravel(image.nodata)[0] in (0, np.iinfo(dtype).max)


def _dtype(source: Source) -> np.dtype:
    return getattr(source, "dtype", None) or source.read(slice(0, 1), slice(0, 1), [0]).dtype


def _around(rows: np.ndarray, cols: np.ndarray) -> Window:
    """The window that holds these rows and columns, of which -1 is none."""
    if rows.max() < 0 or cols.max() < 0:
        return NOWHERE
    down, across = (slice(int(i[i >= 0].min()), int(i.max()) + 1) for i in (rows, cols))
    return down, across


def _repeated(values: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """These rows and columns of an image, from its `values` in the window around them."""
    top, left = (span.start for span in _around(rows, cols))
    values = values.take(rows - top, 1, mode="clip").take(cols - left, 2, mode="clip")
    values[:, rows < 0] = values[:, :, cols < 0] = np.nan
    return values


def _identity(source: Source) -> object:
    """What tells a source from another in the same file."""
    if isinstance(source, ReaderSource):
        return source.reader.token, source.bands
    return re.sub(r" at 0x\w+", "", repr(source))


def _per_band(value: float | np.ndarray, dtype: Any) -> np.ndarray:
    return np.asarray(value, dtype).reshape(-1, 1, 1)


def _holds(stored: np.ndarray, value: float | np.ndarray) -> np.ndarray:
    """Compared in the stored type, which is quick, unless that type cannot hold the value."""
    if np.isnan(value).all():
        return np.zeros((1, 1, 1), bool)
    exact = _per_band(value, float)
    with np.errstate(over="ignore", invalid="ignore"):
        cast = exact.astype(stored.dtype)
    return stored == (cast if stored.dtype.kind == "f" or (cast == exact).all() else exact)

"""The one reader of products, whether their values lie in files or in a user's arrays.

It puts the bands on one grid, and applies nodata, undeclared fill, masks, scale and offset.
"""

from __future__ import annotations

import copy
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
from dask.base import tokenize

from cmlptr_geo._version import __version__
from cmlptr_geo.core.grid import NOWHERE, Window, is_empty, relative, shape_of
from cmlptr_geo.core.stamps import FileStamps
from cmlptr_geo.readers.lazy import BandIndices, Reader, derive_many, derive_tasks
from cmlptr_geo.readers.masks.nodata import DeclaredNodata, UndeclaredFill
from cmlptr_geo.readers.masks.overlay import flags
from cmlptr_geo.readers.product import (
    Mask,
    Product,
    ReaderSource,
    Source,
    naming_failures,
    read_windows,
)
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
        self._on_grid = [same_grid(part, self.base) for part in self.parts]
        self._places = [(n, band) for n, i in enumerate(images) for band in range(len(i.bands))]
        self._scale, self._offset = (
            np.concatenate([np.broadcast_to(getattr(i, key), len(i.bands)) for i in images])
            for key in ("scale", "offset")
        )
        self._nodata = [DeclaredNodata(image) for image in images]
        self._fill = UndeclaredFill(product, settings)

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
        self._stamps = FileStamps.of(paths)

    @cached_property
    def token(self) -> str:
        facts = [(i.scale, i.offset, i.nodata, i.other_fills) for i in self.product.images]
        layers = [(_identity(layer.source), layer.transform[:6]) for layer in self.product.layers]
        return tokenize(self._identity, layers, facts, self.product.bands.good)

    def read(self, rows: slice, cols: slice, bands: BandIndices = None) -> np.ndarray:
        window = self.clipped(rows, cols)
        chosen = list(range(self.shape[0]) if bands is None else bands)
        values, causes = self.explain(window, chosen)
        self._stamps.check()
        for _, where in causes:
            np.copyto(values, np.nan, where=where)
        scale, offset = self._scale[chosen], self._offset[chosen]
        with np.errstate(over="ignore", invalid="ignore"):
            if (scale != 1).any():
                values *= scale.astype(np.float32)[:, None, None]
            if offset.any():
                values += offset.astype(np.float32)[:, None, None]
        return values

    def explain(
        self, window: Window, bands: list[int]
    ) -> tuple[np.ndarray, list[tuple[Mask | None, np.ndarray]]]:
        """The stored numbers of some bands, with NaN for declared nodata, and the pixels that each
        mask leaves out. None stands for undeclared fill."""
        if is_empty(window):
            return np.empty((len(bands), *shape_of(window)), np.float32), []
        needed = list(range(self.shape[0])) if self._fill.by_place else bands
        (values,) = self._stored([window], needed)
        fill = self._fill.find(window, values, needed, self._stored)
        causes: list[tuple[Mask | None, np.ndarray]] = [(None, fill)]
        if needed != bands:
            values = values[bands]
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
        image, nodata = self.product.images[index], self._nodata[index]
        needed, under = nodata.bands_needed(bands), None
        if not self._on_grid[index]:
            under = [nearest(self.parts[index], self.base.transform, *w) for w in windows]
            windows = [_around(*indices) for indices in under]
        for number, stored in enumerate(read_windows(image.source, windows, needed)):
            out = outputs[number]
            if stored is None:
                out[:] = np.nan
                continue
            in_place = under is None and needed == bands
            values = out if in_place else np.empty(stored.shape, np.float32)
            with np.errstate(over="ignore", invalid="ignore"):
                np.copyto(values, stored, casting="unsafe")
            for where in nodata.missing(image, stored, needed):
                np.copyto(values, np.nan, where=where)
            if not in_place:
                values = values if needed == bands else values[bands]
                out[:] = _repeated(values, *under[number]) if under else values

    @cached_property
    def _from_pieces(self) -> tuple[_FromPieces, list[Reader]]:
        """A recipe for a Dask graph, and its inputs. A task sees only its own pieces of an array,
        so all that rests on other pixels is settled first."""
        self._fill.settle(self._stored)
        for nodata, image in zip(self._nodata, self.product.images, strict=True):
            nodata.settle(image)
        inputs = {
            number: layer.source.reader
            for number, layer in enumerate(self.product.layers)
            if isinstance(layer.source, ReaderSource) and layer.source.reader.arrays
        }
        bare = self._reading(
            {n: _HeldWindow(reader, NOWHERE, None) for n, reader in inputs.items()}
        )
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
        window = reader._fill.needs(window)
        parts = [window_under(layers[n].part, reader.base, window) for n in self.layers]
        return [(index, part) for index, part in enumerate(parts) if not is_empty(part)]

    def __call__(self, window: Window, pieces: Sequence[np.ndarray]) -> np.ndarray:
        layers: list[Any] = self.reader.product.layers
        held = {
            self.layers[index]: _HeldWindow(layers[self.layers[index]].source.reader, part, values)
            for (index, part), values in zip(self.needs(window), pieces, strict=True)
        }
        return self.reader._reading(held).read(*window)


class _HeldWindow(Reader):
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

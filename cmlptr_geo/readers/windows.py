"""Read any window of a product as scaled float32, with NaN where there are no data."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from dask.base import tokenize

from cmlptr_geo._version import __version__
from cmlptr_geo.core.arrays.fill import (
    USUAL,
    Collar,
    flat_levels,
    is_clipping_level,
    live_bands,
    may_be_flat,
    probes,
    truly_missing,
)
from cmlptr_geo.core.grid import Window, shape_of
from cmlptr_geo.readers.lazy import Reader
from cmlptr_geo.readers.masks.codes import flags
from cmlptr_geo.readers.product import Product, Source
from cmlptr_geo.readers.stacking.placement import Part, finest, nearest, same_grid
from cmlptr_geo.readers.storage.failures import failures_named
from cmlptr_geo.readers.storage.files import File, stamp
from cmlptr_geo.settings import ReadSettings


class WindowReader(Reader):
    """A product on its finest grid."""

    def __init__(self, product: Product, settings: ReadSettings) -> None:
        self.product = product
        images = product.images
        self.parts = [Part(str(i.source.file), i.source.shape, i.transform, i.crs) for i in images]
        self.grid = finest(self.parts)
        self.shape = (sum(part.shape[0] for part in self.parts), *self.grid.shape[1:])
        self._on_grid = [same_grid(part, self.grid) for part in self.parts]
        self._good = np.concatenate([image.bands.good for image in images])
        self._scale, self._offset = (
            np.concatenate([np.broadcast_to(getattr(i, key), len(i.bands)) for i in images])
            for key in ("scale", "offset")
        )
        self._declared = all(image.nodata is not None for image in images)
        self._lossy = any(getattr(image.source, "lossy", False) for image in images)
        # The user knows best, and a producer who delivers band files declares their fill.
        one_band_each = all(part.shape[0] == 1 for part in self.parts)
        self._trusted = settings.nodata is not None or (self._declared and one_band_each)
        white = all(np.all(image.nodata == 255) for image in images)  # black is real there
        self.may_keep_padding = self._declared and not (self._trusted or white)
        self._stored_type = self.dtype  # known once something is read
        self._live: dict[int, tuple[bool, ...]] = {}
        used: list[File] = [image.source.file for image in images]
        used += [*(mask.source.file for mask in product.masks), *product.sidecars]
        self.files = tuple(dict.fromkeys(Path(file.path) for file in used if file.is_local))
        self.token = tokenize(
            __version__,
            repr(used),
            [stamp(path) for path in self.files],
            repr((settings, product.time, self.shape)),
            [_identity(image.source) for image in images],
        )

    def read(self, rows: slice, cols: slice) -> np.ndarray:
        window = self.clipped(rows, cols)
        (values,) = self._stored([window])
        if not values.size:
            return values
        left_out = self._fill(window, values)
        for mask in self.product.masks:
            with failures_named(f"{_place(window)} {mask.source.file}"):
                left_out |= flags(mask, self.grid, *window)
        if left_out.any():
            np.copyto(values, np.nan, where=left_out)
        with np.errstate(over="ignore", invalid="ignore"):
            if (self._scale != 1).any():
                values *= _per_band(self._scale, np.float32)
            if self._offset.any():
                values += _per_band(self._offset, np.float32)
        return values

    def _stored(self, windows: Sequence[Window]) -> list[np.ndarray]:
        """Each window's numbers as they are stored, with NaN for what is declared missing."""
        found = [np.empty((self.shape[0], *shape_of(window)), np.float32) for window in windows]
        first = 0
        for index, part in enumerate(self.parts):
            for window, values in zip(windows, found, strict=True):
                if values.size:
                    with failures_named(f"{_place(window)} {part.name}"):
                        self._load(index, window, values[first : first + part.shape[0]])
            first += part.shape[0]
        return found

    def _load(self, index: int, window: Window, out: np.ndarray) -> None:
        image = self.product.images[index]
        outside = None
        if self._on_grid[index]:
            stored = image.source.read(*window)
        else:  # each pixel takes the one under its centre
            rows, cols = nearest(self.parts[index], self.grid.transform, *window)
            outside = (rows < 0)[:, None] | (cols < 0)
            if outside.all():
                out[:] = np.nan
                return
            top, left = int(rows[rows >= 0].min()), int(cols[cols >= 0].min())
            stored = image.source.read(slice(top, rows.max() + 1), slice(left, cols.max() + 1))
            stored = stored.take(rows - top, 1, mode="clip").take(cols - left, 2, mode="clip")
        self._stored_type = stored.dtype
        with np.errstate(over="ignore", invalid="ignore"):
            np.copyto(out, stored, casting="unsafe")
            missing = [outside, np.isinf(out) if stored.dtype.kind == "f" else None]
            missing += [_holds(stored, value) for value in image.other_fills]
            if (hits := _holds(stored, image.nodata)) is not None and hits.any():
                live = self._clipped_bands(index, stored.dtype)
                missing.append(truly_missing(hits, live) if live else hits)
        for where in missing:
            if where is not None and where.any():
                np.copyto(out, np.nan, where=where)

    def _clipped_bands(self, index: int, dtype: np.dtype) -> tuple[bool, ...]:
        """The bands of an image that have data, if its nodata value may also be a real one."""
        if index not in self._live:
            image = self.product.images[index]
            live: tuple[bool, ...] = ()
            count, height, width = image.source.shape
            nodata = float(np.ravel(np.asarray(image.nodata))[0])
            if is_clipping_level(dtype, count, nodata, float(np.abs(image.offset).max())):
                samples = [image.source.read(*window) for window in probes((height, width))]
                live = live_bands(samples, nodata, image.bands.good)
            self._live[index] = live
        return self._live[index]

    def _fill(self, window: Window, stored: np.ndarray) -> np.ndarray:
        """The pixels that hold a fill which is not declared."""
        if (self._trusted and not self._lossy) or not self._good.any():
            return np.zeros(stored.shape[1:], bool)
        if may_be_flat(self._stored_type, len(stored)):
            return self._collar.covers(window, stored, self._stored)
        levels = flat_levels(stored, self._good)
        found = np.isin(levels, () if self._declared else USUAL)
        if not np.isnan(levels[~found]).all():  # so the edges of most images are never read
            found |= np.isin(levels, self._collar.levels)
        return found

    @cached_property
    def _collar(self) -> Collar:
        shape = self.shape[1], self.shape[2]
        if self._trusted:
            collar = Collar((), tuple(self._good.tolist()), shape, self._lossy)
        else:
            collar = Collar.find(self._stored, shape, self._good, self._lossy)
        nodata = self.product.images[0].nodata
        if self._lossy and nodata is not None:  # compression has blurred the declared fill too
            declared = (float(np.ravel(nodata)[0]),) * int(self._good.sum())
            collar = replace(collar, fills=(*collar.fills, declared))
        return collar


def _identity(source: Source) -> str:
    """What tells a source from another in the same file."""
    return re.sub(r" at 0x\w+", "", repr(source))


def _place(window: Window) -> str:
    rows, cols = window
    return f"rows {rows.start}:{rows.stop}, columns {cols.start}:{cols.stop} of"


def _per_band(value: float | np.ndarray, dtype: Any) -> np.ndarray:
    return np.asarray(value, dtype).reshape(-1, 1, 1)


def _holds(stored: np.ndarray, value: float | np.ndarray | None) -> np.ndarray | None:
    """Compared in the stored type, which is quick, unless that type cannot hold the value."""
    if value is None or np.isnan(value).all():
        return None
    exact = _per_band(value, float)
    cast = exact.astype(stored.dtype)
    return stored == (cast if stored.dtype.kind == "f" or (cast == exact).all() else exact)

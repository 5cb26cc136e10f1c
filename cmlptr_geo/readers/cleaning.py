"""Find and remove the undeclared fill in a user's array, as `WindowReader` does in a file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import dask
import numpy as np
import xarray as xr

from cmlptr_geo.core.arrays import fill
from cmlptr_geo.core.arrays.decoding import Decoding
from cmlptr_geo.core.arrays.labelled import bands_of
from cmlptr_geo.core.grid import Window, relative
from cmlptr_geo.readers.arrays import decoding_of
from cmlptr_geo.readers.lazy import derived, window_reader

_CHUNKS = {"band": -1, "y": 512, "x": 512}
_FEW_CHUNKS = 16


def prepared(image: xr.DataArray, name: str = "") -> tuple[xr.DataArray, Decoding]:
    """A (band, y, x) array that is in memory or in Dask, and what its metadata says is left to do
    to its numbers. No pixel is read."""
    decoding = decoding_of(image, bands_of(image).good, name)
    if image.chunks is None and not image.variable._in_memory:
        image = image.chunk(_CHUNKS)  # opened without chunks; .data would load it whole
    reader = window_reader(image)
    padded = reader.may_keep_padding if reader else not _may_be_flat(image)
    return image, replace(decoding, padding=fill.USUAL if padded else ())


def cleaned(image: xr.DataArray, decoding: Decoding) -> tuple[xr.DataArray, Decoding]:
    """What `prepared` gives, changed so that a fill on the border is left out too."""
    shape = image.shape[1], image.shape[2]
    if window_reader(image) or (len(image) == 1 and decoding.fills):
        return image, decoding

    def stored(windows: Sequence[Window]) -> Sequence[np.ndarray]:
        return dask.compute(*(image.data[:, *window] for window in windows))

    def blanked(windows: Sequence[Window]) -> list[np.ndarray]:
        return [replace(decoding, padding=()).blanked(values) for values in stored(windows)]

    if decoding.live and len(image) > fill.PHOTOGRAPH_BANDS:
        live = fill.live_bands(stored(fill.probes(shape)), decoding.fills[0], decoding.good)
        decoding = replace(decoding, live=live)
    if image.chunks and len(image.chunks[1]) * len(image.chunks[2]) > _FEW_CHUNKS:
        # Each chunk may be a download, so the corners decide whether the edges are looked at.
        rows, cols = ([slice(0, 1), slice(size - 1, size)] for size in shape)
        corners = np.dstack(blanked([(row, col) for row in rows for col in cols]))
        if np.isnan(fill.flat_levels(corners, decoding.good)).all():
            return image, decoding
    collar = fill.Collar.find(blanked, shape, decoding.good)
    if not _may_be_flat(image):
        return image, replace(decoding, padding=(*decoding.padding, *collar.levels))
    if not collar.fills:
        return image, decoding
    data, _ = derived(_WithoutCollar(image.shape, collar, decoding), [image])
    return image.copy(deep=False, data=data), Decoding.nothing(decoding.good)


def decoded(image: xr.DataArray) -> xr.DataArray:
    """An array whose values are scaled float32, with NaN where there are no data."""
    if window_reader(image):
        return image
    image, decoding = cleaned(*prepared(image))
    values = (image if image.chunks else image.chunk(_CHUNKS)).data.rechunk({0: -1})
    meta = np.empty((0, 0, 0), np.float32)
    return image.copy(deep=False, data=values.map_blocks(decoding, meta=meta))


def _may_be_flat(image: xr.DataArray) -> bool:
    """A photograph stays one after it has become floats."""
    return fill.may_be_flat(image.dtype, len(image)) or any(bands_of(image).colours)


@dataclass(frozen=True)
class _WithoutCollar:
    shape: tuple[int, ...]
    collar: fill.Collar
    decoding: Decoding

    def needs(self, window: Window) -> Mapping[int, Window]:
        return {0: self.collar.around(window, self.collar.margin)}

    def __call__(self, window: Window, pieces: Mapping[int, np.ndarray]) -> np.ndarray:
        held, stored = self.needs(window)[0], self.decoding.blanked(pieces[0])

        def read(windows: Sequence[Window]) -> list[np.ndarray]:
            return [stored[:, *relative(part, held)] for part in windows]

        (values,) = read([window])
        covered = self.collar.covers(window, values, read)
        return self.decoding.scaled(np.where(covered, np.float32("nan"), values))

"""Which stored values mean no data. The user's word comes first, then the file's, then a guess.

- Declared nodata is missing in whichever band holds it. Only a photograph's black or white must
  fill the whole pixel, as in GDAL's dataset mask.
- Undeclared fill is one constant in every band: a usual one anywhere, or any that lines the border.
- In a photograph or a single band such a constant may be real, so only the collar is fill.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from cmlptr_geo.core.grid import Window
from cmlptr_geo.readers.lazy import ArrayReader
from cmlptr_geo.readers.masks.collar import (
    NEVER_DATA,
    USUAL,
    Collar,
    Colour,
    border_fills,
    clipped_bands,
    flat_levels,
)
from cmlptr_geo.readers.product import Image, Product, read_windows
from cmlptr_geo.readers.sampling import some_bands
from cmlptr_geo.settings import ReadSettings

ReadStored = Callable[..., list[np.ndarray]]
"""Given windows and `bands`: the stored numbers, with NaN for declared nodata."""

_PHOTOGRAPH_BANDS = 5


class DeclaredNodata:
    """The values that one image's metadata, or the user, call no data."""

    def __init__(self, image: Image) -> None:
        self._nodata, self._others = image.nodata, image.other_fills
        self._count, self._may_clip = len(image.bands), _may_clip(image)
        self._clipped: np.ndarray | None = None

    def bands_needed(self, bands: list[int]) -> list[int]:
        return list(range(self._count)) if self._may_clip else bands

    def missing(self, image: Image, stored: np.ndarray, bands: list[int]) -> Iterator[np.ndarray]:
        """Flags for the `stored` values of the bands that are needed."""
        found = [_holds(stored, value) for value in self._others]
        if stored.dtype.kind == "f":
            found.append(np.abs(stored) > np.finfo(np.float32).max)
        if (nodata := self._nodata) is not None:
            hits = _holds(stored, np.asarray(nodata)[bands] if np.size(nodata) > 1 else nodata)
            if hits.any() and (clipped := self.settle(image)) is not None:
                hits &= hits[clipped].all(axis=0) | ~clipped[:, None, None]
            found.append(hits)
        return (where for where in found if where.any())

    def settle(self, image: Image) -> np.ndarray | None:
        """In a photograph, the bands in which the value counts only if all of them hold it."""
        if self._may_clip and self._clipped is None:
            read: Any = partial(read_windows, image.source, bands=list(range(self._count)))
            self._clipped = clipped_bands(read, image.part.grid.shape, _first(self._nodata))
        return self._clipped


class UndeclaredFill:
    """The search for fill in a product. What it learns of the border is read once, if at all."""

    def __init__(self, product: Product, settings: ReadSettings) -> None:
        images = product.images
        self._good = np.concatenate([image.bands.good for image in images])
        self._shape = product.base.grid.shape
        self._guesses = bool(self._good.any()) and _may_hide_fill(product, settings)
        self._photograph = all(map(_is_photograph, images))
        self._lossy = any(getattr(image.source, "lossy", False) for image in images)
        declared = all(image.nodata is not None for image in images)
        # Lossy compression blurs a declared collar too.
        self._blurred = _first(images[0].nodata) if self._lossy and declared else None
        # A few bands may all be 0, if the file has another value for no data.
        may_be_black = declared and self._good.sum() <= _PHOTOGRAPH_BANDS
        self._usual = tuple(level for level in USUAL if level or not may_be_black)
        flat_is_real = self._photograph or self._good.sum() == 1
        self.by_place = (
            flat_is_real if self._guesses else self._blurred is not None and self._good.any()
        )
        """Whether fill is told by its place. That takes all bands."""
        self._collar: Collar | None = None
        self._levels: tuple[float, ...] | None = None

    def find(
        self, window: Window, stored: np.ndarray, bands: list[int], read: ReadStored
    ) -> np.ndarray:
        """Which pixels of a window are fill. `stored` has the values of `bands` there."""
        if self.by_place:
            found = np.isin(stored[self._good.argmax()], NEVER_DATA if self._guesses else ())
            if (collar := self._find_collar(read)).fills:
                found |= collar.covers(window, stored[self._good], self._of_good_bands(read))
            return found
        nothing = np.zeros(stored.shape[1:], bool)
        if not self._guesses:
            return nothing
        if bands != (every := list(range(len(self._good)))):
            if self._good[bands].all() and not np.isin(stored, self._find_levels(read)).any():
                return nothing
            (stored,) = read([window], bands=every)
        levels = flat_levels(stored, self._good)
        found = np.isin(levels, self._usual)
        return found if np.isnan(levels[~found]).all() else np.isin(levels, self._find_levels(read))

    def settle(self, read: ReadStored) -> None:
        """Read now whatever `find` may need, so that it keeps within `needs` from here on."""
        if self.by_place:
            self._find_collar(read).trace(self._of_good_bands(read))
        elif self._guesses:
            self._find_levels(read)

    def needs(self, window: Window) -> Window:
        return self._collar.needs(window) if self._collar else window

    def _find_levels(self, read: ReadStored) -> tuple[float, ...]:
        if self._levels is None:
            few = partial(read, bands=some_bands(self._good))
            greys = (own for own in border_fills(few, self._shape, False) if len(set(own)) == 1)
            self._levels = (*self._usual, *(grey[0] for grey in greys))
        return self._levels

    def _find_collar(self, read: ReadStored) -> Collar:
        if self._collar is None:
            fills: tuple[Colour, ...] = ()
            if self._guesses:
                fills = border_fills(self._of_good_bands(read), self._shape, self._photograph)
            if self._blurred is not None:
                fills += ((self._blurred,) * int(self._good.sum()),)
            self._collar = Collar(fills, self._shape, self._lossy)
        return self._collar

    def _of_good_bands(self, read: ReadStored) -> Callable[[Sequence[Window]], list[np.ndarray]]:
        return partial(read, bands=np.flatnonzero(self._good).tolist())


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
    dtype = getattr(image.source, "dtype", None)
    if dtype is None and len(image.bands) <= _PHOTOGRAPH_BANDS:
        (corner,) = read_windows(image.source, [(slice(0, 1), slice(0, 1))], [0])
        dtype = np.asarray(corner).dtype
    return any(image.bands.colours) or (dtype is not None and dtype.itemsize == 1)


def _may_clip(image: Image) -> bool:
    """Whether its nodata value is also a photograph's black or white."""
    if image.nodata is None or not 1 < len(image.bands) <= _PHOTOGRAPH_BANDS:
        return False
    dtype: Any = getattr(image.source, "dtype", np.dtype(float))
    if dtype.kind != "u" or np.any(image.offset) or not _is_photograph(image):
        return False
    return _first(image.nodata) in (0, np.iinfo(dtype).max)


def _first(nodata: float | np.ndarray | None) -> float:
    return float(np.asarray(nodata, float).flat[0])


def _holds(stored: np.ndarray, value: float | np.ndarray) -> np.ndarray:
    """Compared in the stored type, which is quick, unless that type cannot hold the value."""
    if np.isnan(value).all():
        return np.zeros((1, 1, 1), bool)
    exact = np.asarray(value, float).reshape(-1, 1, 1)
    with np.errstate(over="ignore", invalid="ignore"):
        cast = exact.astype(stored.dtype)
    return stored == (cast if stored.dtype.kind == "f" or (cast == exact).all() else exact)

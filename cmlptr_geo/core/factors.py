"""A fused tile in factored form: a few coefficient maps, and a basis of spectra."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

_STRIP_PIXELS = 2048  # multiplied at once, so that their maps stay in the processor's cache
_STRIP_VALUES = 2**19  # converted at once, so that their bands stay there
# Bands that lay a power of two apart would compete for the same few lines of that cache.
_BAND_PADDING = 48
# BLAS rounds differently in a lone row, and in the columns left over from groups of this many.
_BLAS_COLUMNS = 64


@dataclass(frozen=True)
class Factors:
    """Band b is `basis[b] @ maps + extras[b]`, for the scene's float32 (band, map) basis.

    The basis is NaN in bad bands. The last map is 1 where there are data, and NaN elsewhere.
    `extras` holds what the maps cannot, such as a rare absorption feature, for the few bands that
    have any: zero nearly everywhere, and NaN where that band alone lacks data.
    """

    maps: np.ndarray  # float32 (map, y, x)
    extras: Mapping[int, np.ndarray]  # float32 (y, x)

    def expanded(self, basis: np.ndarray) -> np.ndarray:
        """All bands. Padding gives a pixel the same value in any window or choice of bands."""
        count, height, width = self.maps.shape
        maps = self.maps.reshape(count, height * width)
        if spare := -maps.shape[1] % _BLAS_COLUMNS:
            maps = np.pad(maps, ((0, 0), (0, spare)))
        rows = np.repeat(basis, 2, axis=0) if len(basis) == 1 else basis
        pixels = maps.shape[1]
        flat = np.empty((len(rows), pixels + _BAND_PADDING), np.float32)[:, :pixels]
        for start in range(0, pixels, _STRIP_PIXELS):
            strip = slice(start, start + _STRIP_PIXELS)
            np.matmul(rows, maps[:, strip], out=flat[:, strip])
        bands = flat[: len(basis), : height * width].reshape(len(basis), height, width)
        for band, extra in self.extras.items():
            bands[band] += extra
        return bands


@dataclass(frozen=True)
class FactoredTile:
    """Sliced like a (band, y, x) array, but not multiplied out until NumPy asks for its values."""

    basis: np.ndarray
    factors: Factors

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.basis), *self.factors.maps.shape[1:]

    def __getitem__(self, key: tuple[slice | Sequence[int], slice, slice]) -> FactoredTile:
        bands, rows, columns = key
        chosen = range(len(self.basis))[bands] if isinstance(bands, slice) else bands
        extras = {
            new: self.factors.extras[old][rows, columns]
            for new, old in enumerate(chosen)
            if old in self.factors.extras
        }
        maps = self.factors.maps[:, rows, columns]
        return FactoredTile(self.basis[list(chosen)], Factors(maps, extras))

    def __array__(self, dtype: object = None, copy: object = None) -> np.ndarray:
        return self.factors.expanded(self.basis)

    def __sizeof__(self) -> int:
        """Dask places and spills results by their size."""
        parts = (self.basis, self.factors.maps, *self.factors.extras.values())
        return sum(part.nbytes for part in parts)


Tile = np.ndarray | FactoredTile
"""One chunk of a (band, y, x) array."""


def blank_tile(shape: Sequence[int]) -> np.ndarray:
    """A tile without data, which takes no memory."""
    return np.broadcast_to(np.float32(np.nan), shape)


def is_blank_tile(tile: Tile) -> bool:
    """Whether it comes from `blank_tile`. NaNs that fill real memory are not looked for."""
    if isinstance(tile, FactoredTile):
        return False
    repeats = all(step == 0 or n == 1 for step, n in zip(tile.strides, tile.shape, strict=True))
    return repeats and bool(np.isnan(tile.flat[0]))


def strips(tile: Tile) -> Iterator[tuple[int, np.ndarray]]:
    """The values of a few rows of all bands at a time, with the number of the first row."""
    count, height, width = tile.shape
    rows = max(1, _STRIP_VALUES // (count * width))
    for top in range(0, height, rows):
        yield top, np.asarray(tile[:, top : top + rows, :])

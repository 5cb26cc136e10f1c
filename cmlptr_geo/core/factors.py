"""A tile of the result before it is multiplied out: a few maps, for a basis of spectra."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

_STRIP_PIXELS = 2048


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
        """All bands, worked out in strips that the processor's cache holds."""
        count, height, width = self.maps.shape
        # Bands a power of two apart would compete for the same few lines of that cache.
        flat = np.empty((len(basis), height * width + 48), np.float32)[:, : height * width]
        maps = self.maps.reshape(count, -1)
        for start in range(0, height * width, _STRIP_PIXELS):
            strip = slice(start, start + _STRIP_PIXELS)
            np.matmul(basis, maps[:, strip], out=flat[:, strip])
        bands = flat.reshape(len(basis), height, width)
        for band, extra in self.extras.items():
            bands[band] += extra
        return bands


@dataclass(frozen=True)
class Factored:
    """A lazy result as its basis and its tiles, kept in the array's `encoding["factored"]`.

    It holds only while the array's Dask name is still `name`. `tiles` is a Dask array with one
    block for each chunk of the result; a block is a `Factors`, or None where there are no data.
    """

    name: str
    basis: np.ndarray
    tiles: Any
    spectra: np.ndarray  # (band, n): some of the cube's own, its brightest among them

    def __deepcopy__(self, _: object) -> Factored:
        """It never changes, and xarray copies encodings at every step."""
        return self

"""Turn floats into stored values, and choose the scale of int16."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cmlptr_geo.core.factors import FactoredTile, Tile, strips
from cmlptr_geo.writers.kernels import round_to_int16

INT16_NODATA = -32768
INT16_MOST = 32767
_HEADROOM = 2
_REFLECTANCE_SCALE = 1e-4
_DARKEST_REFLECTANCE = 0.01  # a lower peak is taken for another unit
_LEAST_EXPONENT = -37  # of a scale whose inverse float32 can hold


class OutOfRange(Exception):
    """A value does not fit int16 at the chosen scale."""


def scale_for(peak: float) -> float:
    """A power of ten at which magnitudes of at least twice `peak` fit int16."""
    needed = _HEADROOM * peak / INT16_MOST
    # Reflectance keeps its usual scale even where it is dark, which leaves room for a cloud.
    if peak == 0 or (peak >= _DARKEST_REFLECTANCE and needed <= _REFLECTANCE_SCALE):
        return _REFLECTANCE_SCALE
    return float(f"1e{max(math.ceil(math.log10(needed)), _LEAST_EXPONENT)}")


def peak_for(scale: float) -> float:
    """A peak for which `scale_for` chooses this power of ten."""
    return scale * INT16_MOST / (2 * _HEADROOM)


def peak_of(tile: Tile | None) -> float:
    """The largest magnitude, leaving out NaN."""
    if tile is None:
        return 0.0
    return max(float(np.fmax.reduce(abs(values), None, initial=0)) for _, values in strips(tile))


@dataclass(frozen=True)
class Storage:
    """A stored type. Stored values times `scale` are the array's values.

    If `sparse`, it is zeros that need no space, and there is no nodata value.
    """

    dtype: str
    scale: float = 1.0
    sparse: bool = False

    @property
    def nodata(self) -> float | None:
        return None if self.sparse else self.fill

    @property
    def fill(self) -> float:
        return 0 if self.sparse else INT16_NODATA if self.dtype == "int16" else math.nan

    def stored(self, tile: Tile, size: Sequence[int] | None = None) -> np.ndarray:
        """All bands of a tile as they are stored, padded to `size` rows and columns."""
        count, height, width = tile.shape
        padded = (count, *(size or (height, width)))
        if isinstance(tile, FactoredTile) and self.dtype == "float32" and padded == tile.shape:
            return np.asarray(tile)  # new memory already
        out = np.empty(padded, self.dtype)
        out[:, height:] = out[:, :, width:] = self.fill
        for top, values in strips(tile):
            if self.dtype == "int16":
                self._round(values, out, top)
            else:
                out[:, top : top + values.shape[1], :width] = values
        return out

    def is_empty(self, stored: np.ndarray) -> bool:
        """The first value settles it for most blocks."""
        if math.isnan(self.fill):
            return math.isnan(stored.flat[0]) and bool(np.isnan(stored).all())
        return bool(stored.flat[0] == self.fill and (stored == self.fill).all())

    def _round(self, values: np.ndarray, out: np.ndarray, top: int) -> None:
        if not round_to_int16(
            np.require(values, requirements=("C", "W")), np.float32(1 / self.scale), out, top
        ):
            raise OutOfRange

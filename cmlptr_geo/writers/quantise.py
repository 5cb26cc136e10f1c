"""Turn floats into stored values, and choose the scale of int16."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

INT16_NODATA = -32768
_INT16_MOST = 32767
_HEADROOM = 2


class OutOfRange(Exception):
    """A value does not fit int16 at the chosen scale."""


def scale_for(peak: float) -> float:
    """A power of ten at which magnitudes of at least twice `peak` fit int16."""
    needed = _HEADROOM * peak / _INT16_MOST
    # Reflectance keeps its usual scale even where it is dark, which leaves room for a cloud.
    if peak == 0 or (peak >= 0.01 and needed <= 1e-4):
        return 1e-4
    return float(f"1e{max(math.ceil(math.log10(needed)), -37)}")


def peak_of(values: np.ndarray) -> float:
    """The largest magnitude, leaving out NaN."""
    low = np.fmin.reduce(values, axis=None, initial=0)
    return float(max(-low, np.fmax.reduce(values, axis=None, initial=0)))


def is_blank(chunk: np.ndarray) -> bool:
    """Whether a chunk is one NaN, broadcast. Says nothing of NaNs that fill real memory."""
    repeats = all(step == 0 or n == 1 for step, n in zip(chunk.strides, chunk.shape, strict=True))
    return repeats and bool(np.isnan(chunk.flat[0]))


@dataclass(frozen=True)
class Storage:
    """A stored type. Stored values times `scale` are the array's values."""

    dtype: str
    scale: float = 1.0

    @property
    def nodata(self) -> float:
        return INT16_NODATA if self.dtype == "int16" else math.nan

    def store(self, band: np.ndarray, out: np.ndarray) -> bool:
        """Convert one band, small enough to stay in cache. Tells whether it has any data."""
        if self.dtype != "int16":
            out[...] = band
            return not (math.isnan(band[0, 0]) and np.isnan(band).all())
        with np.errstate(over="ignore"):
            scaled = band * np.float32(1 / self.scale)
        np.rint(scaled, out=scaled)
        peak = max(scaled.max(), -scaled.min())
        has_data = True
        if math.isnan(peak):
            peak = peak_of(scaled)
            np.fmax(scaled, INT16_NODATA, out=scaled)  # NaN loses to any number
            has_data = bool(scaled.max() > INT16_NODATA)
        if peak > _INT16_MOST:
            raise OutOfRange
        out[...] = scaled
        return has_data

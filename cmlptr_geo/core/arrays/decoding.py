"""What an array's attributes say about its numbers: nodata, scale, offset and colours."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from cmlptr_geo.core.account import warn
from cmlptr_geo.core.arrays.labelled import of_bands
from cmlptr_geo.core.bands import COLOURS, Bands
from cmlptr_geo.errors import CmlptrError

_FILL_NAMES = ("_FillValue", "missing_value", "nodata", "nodatavals")


def with_colours(bands: Bands, marked: Sequence[str | None], dtype: np.dtype) -> Bands:
    """A photograph's colours: as they are marked, or else those of three plain 8-bit bands."""
    if not any(marked) and len(bands) == 3 and dtype == np.uint8:
        marked = COLOURS
    plain = r"(?i)band[ _]?\d+|[rgb]|alpha|nir?"
    named = any(not re.fullmatch(plain, name) for name in bands.names)
    if named or np.isfinite(bands.wavelength).any():
        return bands
    return replace(bands, colours=tuple(marked))


@dataclass(frozen=True)
class Decoding:
    """The stored values that mean no data, and each band's scale and offset."""

    fills: tuple[float, ...]
    scales: tuple[float, ...]
    offsets: tuple[float, ...]

    @classmethod
    def of(cls, array: xr.DataArray, name: str) -> Decoding:
        declared = [array.attrs[key] for key in _FILL_NAMES if array.attrs.get(key) is not None]
        fills = {fill for entry in declared for fill in np.asarray(entry, float).ravel().tolist()}
        scales = _per_band(array, ("scales", "scale_factor"), 1.0, name)
        offsets = _per_band(array, ("offsets", "add_offset"), 0.0, name)
        # xarray keeps attributes through arithmetic, and drops the encoding.
        computed = array.dtype.kind == "f" and not {"dtype", "source"} & set(array.encoding)
        if computed and (set(scales) != {1} or set(offsets) != {0}):
            warn(
                f"{name} holds floats, yet its attributes give a scale of {scales[0]:g} and an "
                f"offset of {offsets[0]:g}, which are applied; if it is scaled already, drop them"
            )
        return cls(tuple(sorted(fill for fill in fills if np.isfinite(fill))), scales, offsets)

    def __call__(self, stored: np.ndarray) -> np.ndarray:
        """Scaled float32 (band, y, x) values with NaN for nodata, in a new array."""
        with np.errstate(over="ignore"):
            values = np.array(stored, np.float32, order="C")
            values[np.isinf(values)] = np.nan
            for fill in self.fills:
                values[stored == fill] = np.nan
        values *= np.array(self.scales, np.float32)[:, None, None]
        values += np.array(self.offsets, np.float32)[:, None, None]
        return values


def _per_band(
    array: xr.DataArray, keys: tuple[str, str], default: float, name: str
) -> tuple[float, ...]:
    key = next((key for key in keys if key in array.attrs), None)
    numbers = np.asarray(array.attrs[key] if key else default, float).ravel()
    count = array.sizes["band"]
    if len(set(numbers)) == 1:
        return (float(numbers[0]),) * count
    numbers = np.array(of_bands(array, numbers.tolist()))
    if numbers.size != count:
        raise CmlptrError(
            f"{name} has {count} bands but {numbers.size} values in attrs[{key!r}]; correct it"
        )
    return tuple(numbers.tolist())

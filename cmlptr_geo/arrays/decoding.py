"""From the numbers an array holds to scaled float32, with NaN where there are no data."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from cmlptr_geo.errors import CmlptrError, CmlptrWarning
from cmlptr_geo.imagery.bands import COLOURS, Bands

_FILL_NAMES = ("_FillValue", "missing_value", "nodata", "nodatavals")
# What software pads an image with. No real spectrum holds one of these in every band.
_PADDING = (0, -999, -9999, -32767, -32768, 65535, float(np.finfo("float32").min))


def padding(stored: np.ndarray, good: Sequence[bool] | np.ndarray) -> np.ndarray:
    """The pixels of (band, y, x) values that hold one usual filler in all their good bands."""
    bands = np.flatnonzero(good)
    level = stored[bands[len(bands) // 2]]
    if level.dtype.kind == "f" and np.isnan(level).any():
        level = np.fmax.reduce(stored, where=np.reshape(good, (-1, 1, 1)), initial=-np.inf)
    found = np.isin(level, _PADDING)
    if found.any():  # usually one band settles it
        spectra = stored[:, found][bands]
        found[found] = ((spectra == level[found]) | np.isnan(spectra)).all(axis=0)
    return found


def may_be_black(dtype: np.dtype, count: int) -> bool:
    """Whether real pixels may be 0 in all of `count` bands, as in a photograph's shadows.

    Such an image has a border only if one of its corners is padded, as every border pads one.
    """
    return dtype.itemsize == 1 or count == 1


def with_colours(bands: Bands, marked: Sequence[str | None], dtype: np.dtype) -> Bands:
    """A photograph's colours: as they are marked, or else those of three plain 8-bit bands."""
    if not any(marked) and len(bands) == 3 and dtype == np.uint8:
        marked = COLOURS
    named = any(not re.fullmatch(r"band[ _]?\d+|[rgb]|alpha|nir", n.lower()) for n in bands.names)
    if named or np.isfinite(bands.wavelength).any():
        return bands
    return replace(bands, colours=tuple(marked))


def with_ceiling(bands: Bands, dtype: np.dtype, scale: Any, offset: Any) -> Bands:
    """Unsigned integers of 8 or 16 bits saturate at their largest value."""
    if dtype.kind != "u" or dtype.itemsize > 2:
        return bands
    ceiling = np.iinfo(dtype).max * np.asarray(scale, float) + offset
    return replace(bands, ceiling=np.broadcast_to(ceiling, len(bands)))


@dataclass(frozen=True)
class Decoding:
    """What is left to do to an array's numbers. The tuples but `fills` have one entry a band."""

    fills: tuple[float, ...]
    scales: tuple[float, ...]
    offsets: tuple[float, ...]
    good: tuple[bool, ...]
    padded: bool = False

    @classmethod
    def of(cls, array: xr.DataArray, good: np.ndarray, name: str) -> Decoding:
        declared = [array.attrs[key] for key in _FILL_NAMES if array.attrs.get(key) is not None]
        fills = {fill for entry in declared for fill in np.asarray(entry, float).ravel().tolist()}
        scales = _per_band(array, ("scales", "scale_factor"), 1.0, name)
        offsets = _per_band(array, ("offsets", "add_offset"), 0.0, name)
        # xarray keeps attributes through arithmetic, and drops the encoding.
        computed = array.dtype.kind == "f" and not {"dtype", "source"} & set(array.encoding)
        if computed and (set(scales) != {1} or set(offsets) != {0}):
            warnings.warn(
                f"{name} holds floats, yet its attributes give a scale of {scales[0]:g} and an "
                f"offset of {offsets[0]:g}, which are applied; if it is scaled already, drop them",
                CmlptrWarning,
                stacklevel=2,
            )
        return cls(
            tuple(sorted(fill for fill in fills if np.isfinite(fill))),
            scales,
            offsets,
            tuple(good.tolist()),
        )

    def __call__(self, stored: np.ndarray) -> np.ndarray:
        """A new array: `stored` is left as it is."""
        with np.errstate(over="ignore"):
            values = np.array(stored, np.float32, order="C")
            missing = ~np.isfinite(values)
            for fill in self.fills:
                missing |= stored == fill
        missing[~np.array(self.good)] = True
        values[missing] = np.nan
        if self.padded:
            values[:, padding(values, self.good)] = np.nan
        if set(self.scales) != {1}:
            values *= np.array(self.scales, np.float32)[:, None, None]
        if any(self.offsets):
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
    # After bands are selected or reordered the list is as it was; their numbers say which is whose.
    if "band" in array.coords and array["band"].dtype.kind in "iu":
        numbering = array["band"].values
        if numbering.min() >= 1 and numbering.max() <= numbers.size:
            numbers = numbers[numbering - 1]
    if numbers.size != count:
        raise CmlptrError(
            f"{name} has {count} bands but {numbers.size} values in attrs[{key!r}]; mend the list"
        )
    return tuple(numbers.tolist())

"""From the numbers an array holds to scaled float32, with NaN where there are no data."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from cmlptr_geo.core.arrays.fill import Flags, flat_levels, truly_missing
from cmlptr_geo.core.arrays.labelled import of_bands
from cmlptr_geo.core.bands import COLOURS, Bands
from cmlptr_geo.errors import CmlptrError, CmlptrWarning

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
    """What is left to do to an array's numbers.

    `fills` mean no data in any band, and `padding` only where a pixel holds it in all. With `live`,
    which marks the bands that have data, the fill is also a level at which real values are clipped.
    """

    fills: tuple[float, ...]
    scales: tuple[float, ...]
    offsets: tuple[float, ...]
    good: tuple[bool, ...]
    padding: tuple[float, ...] = ()
    live: tuple[bool, ...] = ()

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

    @classmethod
    def nothing(cls, good: Flags) -> Decoding:
        """For values that are decoded already."""
        return cls((), (1.0,) * len(good), (0.0,) * len(good), tuple(map(bool, good)))

    def take(self, bands: Sequence[int]) -> Decoding:
        def own(values: tuple[Any, ...]) -> tuple[Any, ...]:
            return tuple(values[band] for band in bands) if values else ()

        scales, offsets, good, live = map(own, (self.scales, self.offsets, self.good, self.live))
        return Decoding(self.fills, scales, offsets, good, self.padding, live)

    def __call__(self, stored: np.ndarray) -> np.ndarray:
        """A new array: `stored` is left as it is."""
        return self.scaled(self.blanked(stored))

    def blanked(self, stored: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            values = np.array(stored, np.float32, order="C")
            missing = ~np.isfinite(values)
            for fill in self.fills:
                hits = stored == fill
                missing |= truly_missing(hits, self.live) if self.live else hits
        missing[~np.array(self.good)] = True
        values[missing] = np.nan
        if self.padding:
            values[:, np.isin(flat_levels(values, self.good), self.padding)] = np.nan
        return values

    def scaled(self, values: np.ndarray) -> np.ndarray:
        """In place."""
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
    numbers = np.array(of_bands(array, numbers.tolist()))
    if numbers.size != count:
        raise CmlptrError(
            f"{name} has {count} bands but {numbers.size} values in attrs[{key!r}]; mend the list"
        )
    return tuple(numbers.tolist())

"""Lay a fused file on its reference by map coordinates, so that the two can be scored."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass

import numpy as np
import xarray as xr
from affine import Affine

from cmlptr_geo.core.arrays.labelled import bands_of
from cmlptr_geo.core.grid import Window, intersect, is_empty, relative, shape_of
from cmlptr_geo.errors import CmlptrError, CmlptrWarning
from cmlptr_geo.quality.metrics import Read, Scores, score_windows, spectral_angles
from cmlptr_geo.readers import window_reader

_PIXEL_TOLERANCE = 0.01
_NANOMETRE_TOLERANCE = 1.0
_LONGEST_MAP_SIDE = 400


@dataclass(frozen=True)
class Comparison:
    """Two opened rasters, the window of each that they share, and the bands good in both."""

    arrays: tuple[xr.DataArray, xr.DataArray]
    windows: tuple[Window, Window]
    good: np.ndarray

    @classmethod
    def of(cls, reference: xr.DataArray, fused: xr.DataArray) -> Comparison:
        """Refuse rasters whose bands or pixels do not correspond. No pixels are read."""
        good = _shared_bands(reference, fused)
        top, left = _corner(reference, fused)
        whole = slice(0, reference.sizes["y"]), slice(0, reference.sizes["x"])
        placed = slice(top, top + fused.sizes["y"]), slice(left, left + fused.sizes["x"])
        shared = intersect(whole, placed)
        if is_empty(shared):
            raise CmlptrError(
                f"{_name(fused)} does not overlap {_name(reference)}; give two of the same place"
            )
        if (cover := math.prod(shape_of(shared)) / math.prod(shape_of(whole))) < 0.9:
            message = f"{_name(fused)} covers {cover:.0%} of the reference; only that is scored"
            warnings.warn(message, CmlptrWarning, stacklevel=2)
        return cls((reference, fused), (shared, relative(shared, placed)), np.flatnonzero(good))

    def scores(self, ratio: float) -> Scores:
        reference, fused = map(self._reader, self.arrays, self.windows)
        return score_windows(reference, fused, (len(self.good), *shape_of(self.windows[0])), ratio)

    def angle_map(self) -> np.ndarray:
        """The spectral angle in degrees, at no more pixels than a picture shows."""
        step = math.ceil(max(shape_of(self.windows[0])) / _LONGEST_MAP_SIDE)
        reference, fused = (
            array[:, *window][self.good, ::step, ::step].values
            for array, window in zip(self.arrays, self.windows, strict=True)
        )
        return spectral_angles(reference, fused)

    def _reader(self, array: xr.DataArray, shared: Window) -> Read:
        reader = window_reader(array)
        origin = slice(-shared[0].start, 0), slice(-shared[1].start, 0)

        def read(rows: slice, cols: slice) -> np.ndarray:
            window = relative((rows, cols), origin)
            return (reader.read(*window) if reader else array[:, *window].values)[self.good]

        return read


def _name(array: xr.DataArray) -> str:
    return array.attrs["source"]


def _shared_bands(reference: xr.DataArray, fused: xr.DataArray) -> np.ndarray:
    expected, found = bands_of(reference), bands_of(fused)
    remedy = "give a reference with the same bands in the same order"
    if len(expected) != len(found):
        raise CmlptrError(
            f"{_name(fused)} has {len(found)} bands and "
            f"{_name(reference)} has {len(expected)}; {remedy}"
        )
    if (apart := np.abs(expected.wavelength - found.wavelength) > _NANOMETRE_TOLERANCE).any():
        i = apart.argmax()
        raise CmlptrError(
            f"band {i + 1} is at {found.wavelength[i]:g} nm in {_name(fused)} and at "
            f"{expected.wavelength[i]:g} nm in {_name(reference)}; {remedy}"
        )
    if not (good := expected.good & found.good).any():
        raise CmlptrError(f"no band is good in both {_name(fused)} and {_name(reference)}")
    return good


def _corner(reference: xr.DataArray, fused: xr.DataArray) -> tuple[int, int]:
    """The reference's row and column at which `fused` begins."""
    remedy = "put the reference on the result's grid first, as `rio warp --like` does"
    if reference.rio.crs != fused.rio.crs:
        raise CmlptrError(
            f"{_name(fused)} is in {fused.rio.crs or 'no coordinate system'} and "
            f"{_name(reference)} in {reference.rio.crs or 'none'}; {remedy}"
        )
    step: Affine = ~reference.rio.transform() @ fused.rio.transform()
    drift = np.abs([step.a - 1, step.b, step.d, step.e - 1]).max() * max(fused.shape[1:])
    if drift > _PIXEL_TOLERANCE:
        raise CmlptrError(
            f"a pixel of {_name(fused)} spans {step.a:.6g} by {step.e:.6g} pixels of "
            f"{_name(reference)}, or is turned against them; {remedy}"
        )
    top, left = round(step.f), round(step.c)
    if (off := max(abs(step.f - top), abs(step.c - left))) > _PIXEL_TOLERANCE:
        raise CmlptrError(
            f"{_name(fused)} is {off:.2f} pixels off the grid of {_name(reference)}; {remedy}"
        )
    return top, left

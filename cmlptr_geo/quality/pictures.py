"""Colour composites of a cube, for notebooks, the demo and the report."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from cmlptr_geo.core.arrays.labelled import bands_of
from cmlptr_geo.core.arrays.layout import in_standard_order
from cmlptr_geo.core.bands import Bands
from cmlptr_geo.errors import CmlptrError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TRUE_COLOUR = (650.0, 560.0, 480.0)

_LONGEST_SIDE = 1200
_STRETCH_PERCENTILES = (2, 98)


def nearest_bands(bands: Bands, wavelengths: Sequence[float]) -> list[int]:
    """The index of the good band nearest to each wavelength in nm."""
    usable = np.flatnonzero(bands.good & np.isfinite(bands.wavelength))
    if not usable.size:
        raise CmlptrError(
            "the image has no good band with a wavelength; open it with cmlptr_geo.open_raster,"
            " and give wavelengths= if its files have none"
        )
    return [int(usable[np.abs(bands.wavelength[usable] - nm).argmin()]) for nm in wavelengths]


def stretch_limits(rgb: np.ndarray) -> np.ndarray:
    """The (3, 2) values to show as black and as white in each channel of a (3, y, x) image."""
    known = [channel[np.isfinite(channel)] for channel in rgb]
    return np.array([np.percentile(k, _STRETCH_PERCENTILES) if k.size else (0, 1) for k in known])


def to_rgba(rgb: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """A (3, y, x) image as (y, x, 4) bytes, clear where there are no data."""
    low, high = limits.T[:, :, None, None]
    shown = np.isfinite(rgb).all(0)
    levels = np.where(shown, (rgb - low) / np.where(high > low, high - low, 1), 0).clip(0, 1)
    return np.round(255 * np.dstack([*levels, shown])).astype(np.uint8)


def plot_rgb(
    array: xr.DataArray, *, wavelengths: Sequence[float] = TRUE_COLOUR, ax: Axes | None = None
) -> Axes:
    """What `.cmlptr.plot_rgb` does. Only three bands are evaluated."""
    if np.shape(wavelengths) != (3,) or not np.issubdtype(np.asarray(wavelengths).dtype, np.number):
        raise CmlptrError(f"wavelengths is {wavelengths!r}; give three numbers in nm")
    array = in_standard_order(array, "the array to draw")
    if len(array) == 1:
        raise CmlptrError(
            f"a colour picture needs several bands, and the dimensions are {dict(array.sizes)};"
            " draw one band with .plot()"
        )
    bands = bands_of(array)
    chosen = nearest_bands(bands, wavelengths)
    step = math.ceil(max(array.sizes["y"], array.sizes["x"]) / _LONGEST_SIDE)
    subsample = slice(None, None, step)
    shown = array.isel(band=chosen, y=subsample, x=subsample)
    rgb = np.asarray(shown, float)
    if array.rio.nodata is not None:
        rgb = np.where(rgb == array.rio.nodata, np.nan, rgb)
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.gca()
    (left, right), (top, bottom) = (_edges(array, name, step) for name in ("x", "y"))
    ax.imshow(to_rgba(rgb, stretch_limits(rgb)), extent=(left, right, bottom, top))
    if "y" in array.coords:
        ax.set(xlim=sorted((left, right)), ylim=sorted((bottom, top)), xlabel="x", ylabel="y")
        ax.ticklabel_format(style="plain", useOffset=False)
        ax.locator_params(nbins=4)
    ax.set_title(", ".join(f"{nm:.0f}" for nm in bands.wavelength[chosen]) + " nm")
    return ax


def _edges(array: xr.DataArray, name: str, step: int) -> tuple[float, float]:
    """Where the thinned pixels begin and end along a dimension."""
    centres = array[name].values
    size = centres[1] - centres[0] if len(centres) > 1 else 1
    first = centres[0] - size / 2
    return float(first), float(first + size * step * math.ceil(len(centres) / step))

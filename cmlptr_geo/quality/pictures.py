"""Colour composites of a cube, for notebooks, the demo and the report."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from cmlptr_geo.bands import Bands
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.labelled import bands_of
from cmlptr_geo.layout import in_standard_order

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

TRUE_COLOUR = (650.0, 560.0, 480.0)
FALSE_COLOUR = (850.0, 650.0, 560.0)

_LONGEST_SIDE = 1200
_STRETCH_PERCENTILES = (2, 98)
# A wider stretch calms a false-colour composite, and clips fewer of the differences on show.
_HEADROOM = (-0.12, 0.2)
_PAPER, _INK, _FAINT_INK = "#14181f", "#f2f4f7", "#a3adbb"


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
    """Draw three bands as red, green and blue, each stretched from its 2nd to 98th percentile.

    Parameters
    ----------
    array
        A (band, y, x) image with wavelengths. Only three bands are evaluated, and a large image
        is thinned to at most 1200 pixels a side.
    wavelengths
        Three wavelengths in nm; the nearest good bands are shown. The default is true colour.
    ax
        The Matplotlib axes to draw on; by default the current ones. They are returned.
    """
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
    thinned = slice(None, None, step)
    shown = array.isel(band=chosen, y=thinned, x=thinned)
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


def comparison_figure(panels: Sequence[tuple[str, str, np.ndarray]], footer: str) -> Figure:
    """(Title, caption, (3, y, x) image) panels of one place, side by side, stretched as the last.

    Each pixel of the last becomes a whole number of screen pixels, which keeps a PNG small.
    """
    from matplotlib.figure import Figure

    finest = panels[-1][2]
    height, width = (side * max(1, 450 // max(finest.shape[1:])) for side in finest.shape[1:])
    gap, above, below, dpi = 16, 76, 42, 100
    size = np.array([gap + len(panels) * (width + gap), below + height + above])
    figure = Figure(tuple(size / dpi), dpi=dpi, facecolor=_PAPER)
    limits = stretch_limits(finest)
    limits += np.diff(limits) * _HEADROOM
    for index, (title, caption, rgb) in enumerate(panels):
        left = gap + index * (width + gap)
        ax = figure.add_axes(tuple(np.array([left, below, width, height]) / np.tile(size, 2)))
        ax.imshow(to_rgba(rgb, limits), interpolation="nearest", aspect="auto")
        ax.set_axis_off()
        x, y = left / size[0], below + height
        figure.text(x, (y + 40) / size[1], title, color=_INK, size=15, weight="bold")
        figure.text(x, (y + 14) / size[1], caption, color=_FAINT_INK, size=11)
    figure.text(gap / size[0], 16 / size[1], footer, color=_FAINT_INK, size=9)
    return figure


def angle_figure(angles: Mapping[str, np.ndarray], largest: float) -> Figure:
    """Named maps of the spectral angle, on one scale from 0 to `largest` degrees."""
    from matplotlib.figure import Figure

    figure = Figure((3 * len(angles) + 1, 3.2), layout="compressed")
    axes = figure.subplots(1, len(angles), squeeze=False)[0]
    for ax, (name, angle) in zip(axes, angles.items(), strict=True):
        image = ax.imshow(angle, cmap="magma", vmin=0, vmax=largest, interpolation="nearest")
        ax.set_title(f"{name}\nmean {np.nanmean(angle):.2f}°", size=10)
        ax.set_axis_off()
    figure.colorbar(image, ax=axes, extend="max", label="Spectral angle (degrees)")
    return figure

"""`cmlptr info`: what was understood about an input."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from textwrap import shorten

import click
import numpy as np
import xarray as xr

from cmlptr_geo.arrays.labelled import bands_of
from cmlptr_geo.cli.options import settings_options
from cmlptr_geo.geometry.grid import Grid
from cmlptr_geo.imagery.bands import Bands
from cmlptr_geo.readers import WindowReader, open_raster, window_reader
from cmlptr_geo.settings import ReadSettings

_LISTED_BANDS = 16
_PROBE_SIDE = 16
_TAG_LENGTH = 200


@click.command()
@click.argument("files", nargs=-1, required=True)
@click.option("--bands", "list_bands", is_flag=True, help="List every band, however many.")
@settings_options(ReadSettings, "reading", bands="--use-bands")
def info(files: tuple[str, ...], list_bands: bool, reading: ReadSettings) -> None:
    """Show the grid, bands, scale and masks of an image.

    FILES is one product, or several files that hold the bands of one scene.
    """
    array = open_raster(files, **vars(reading))
    reader = window_reader(array)
    assert reader is not None
    bands = bands_of(array)
    facts = [
        ("File", array.attrs["source"]),
        ("Format", reader.product.kind),
        *_grid_facts(array, reader),
        *_band_facts(bands, reader),
        *_value_facts(reader),
        *((name, shorten(text, _TAG_LENGTH)) for name, text in reader.product.tags.items()),
    ]
    width = max(len(name) for name, _ in facts) + 2
    lines = [f"{name + ':':<{width}}{text}" for name, text in facts]
    if list_bands or len(bands) <= _LISTED_BANDS:
        lines += ["", *_band_table(bands, reader)]
    for line in lines:  # names come from files, and must not steer the terminal
        click.echo("".join(c if c.isprintable() else " " for c in line).rstrip())


def _grid_facts(array: xr.DataArray, reader: WindowReader) -> Iterator[tuple[str, str]]:
    transform, crs = reader.grid.transform, reader.grid.crs
    _, height, width = array.shape
    yield "Size", f"{width} x {height} pixels"
    yield "CRS", crs.to_string() if crs else "none; give --crs"
    if transform.is_identity:
        yield "Pixel", "no map position"
        return
    unit = "" if not crs else " degrees" if crs.is_geographic else f" {crs.linear_units}"
    sides = math.hypot(transform.a, transform.d), math.hypot(transform.b, transform.e)
    text = f"{sides[0]:g} x {sides[1]:g}{unit.replace('metre', 'm')}"
    if transform.b or transform.d:
        text += f", rotated by {math.degrees(math.atan2(transform.d, transform.a)):g} degrees"
    elif transform.e > 0:
        text += ", south up"
    yield "Pixel", text
    bounds = Grid(crs, transform, (height, width)).bounds
    yield "Bounds", " ".join(f"{edge:.10g}" for edge in bounds)


def _band_facts(bands: Bands, reader: WindowReader) -> Iterator[tuple[str, str]]:
    yield "Bands", str(len(bands))
    unknown = np.isnan(bands.wavelength)
    if unknown.all():
        yield "Wavelengths", "none; give --wavelengths"
    else:
        text = f"{_span(bands.wavelength.round(1))} nm"
        if np.isfinite(bands.fwhm).any():
            text += f", {_span(bands.fwhm.round(1))} nm wide"
        if any(bands.curves):
            text += ", with response curves"
        yield "Wavelengths", text + (f"; none for {_numbers(unknown)}" if unknown.any() else "")
    yield "Bad bands", _numbers(~bands.good) or "none flagged"
    seen = _bands_with_data(reader)
    if seen.any() and (bands.good & ~seen).any():
        yield "Empty bands", f"{_numbers(bands.good & ~seen)} (in a sample)"


def _value_facts(reader: WindowReader) -> Iterator[tuple[str, str]]:
    images = reader.product.images
    yield "Scale", _span(np.hstack([image.scale for image in images]))
    yield "Offset", _span(np.hstack([image.offset for image in images]))
    declared = [np.ravel(image.nodata) for image in images if image.nodata is not None]
    declared += [np.array(image.other_fills) for image in images]
    meanings = [f"{value:g}" for value in np.unique(np.concatenate(declared))]
    if any(image.nodata is None for image in images):
        meanings.append("borders of 0, -9999 or the like in every band")
    yield "Nodata", ", ".join(meanings)
    for mask in reader.product.masks:
        yield "Mask", f"{mask.description} ({mask.source.file.name})"
    if not reader.product.masks:
        yield "Masks", "none"


def _band_table(bands: Bands, reader: WindowReader) -> Iterator[str]:
    grids = [part.transform for part in reader.parts for _ in range(part.shape[0])]
    yield "Band  Centre nm  Width nm     Pixel  Name"
    for i, (name, grid) in enumerate(zip(bands.names, grids, strict=True)):
        centre, width = (f"{v[i]:.1f}" if v[i] > 0 else "-" for v in (bands.wavelength, bands.fwhm))
        size, flag = math.hypot(grid.a, grid.d), "" if bands.good[i] else "  (bad)"
        yield f"{i + 1:>4}  {centre:>9}  {width:>8}  {size:>8.4g}  {name}{flag}"


def _bands_with_data(reader: WindowReader) -> np.ndarray:
    """Which bands hold anything in three small windows along the diagonal."""
    count, height, width = reader.shape
    seen = np.zeros(count, bool)
    for share in (0.5, 0.25, 0.75):
        top, left = int(share * height), int(share * width)
        window = reader.read(slice(top, top + _PROBE_SIDE), slice(left, left + _PROBE_SIDE))
        seen |= np.isfinite(window).any(axis=(1, 2))
    return seen


def _span(values: Sequence[float] | np.ndarray) -> str:
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    return f"{low:g}" if low == high else f"{low:g} to {high:g}"


def _numbers(chosen: np.ndarray) -> str:
    """Band numbers as ranges, such as '1-7, 204'."""
    edges = np.flatnonzero(np.diff(np.r_[False, chosen, False])).reshape(-1, 2)
    return ", ".join(f"{end}" if end - start == 1 else f"{start + 1}-{end}" for start, end in edges)

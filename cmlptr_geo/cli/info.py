"""`cmlptr info`: what was understood about an input."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator, Sequence
from textwrap import shorten
from typing import Any

import click
import numpy as np
from affine import Affine

from cmlptr_geo.align.native import at_native_resolution, with_native_bands
from cmlptr_geo.cli.options import settings_options
from cmlptr_geo.core import account
from cmlptr_geo.core.account import Account
from cmlptr_geo.readers import InputImage, Reader, WindowReader, account_of, open_images
from cmlptr_geo.readers.stacking.layers import MULTISPECTRAL_BANDS
from cmlptr_geo.settings import ReadSettings

_Facts = dict[str, Any]

_JSON_VERSION = 1
_LISTED_BANDS = 16
_PROBE_SIDE = 16
_TAG_LENGTH = 200


@click.command()
@click.argument("files", nargs=-1, required=True)
@click.option("--bands", "list_bands", is_flag=True, help="List every band, however many.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON, with null for the unknown.")
@settings_options(ReadSettings, "reading", bands="--use-bands")
def info(files: tuple[str, ...], list_bands: bool, as_json: bool, reading: ReadSettings) -> None:
    """Show the grid, bands and masks of each image in FILES, and what is used or left out.

    Band files of one scene are one image, and so are tiles of one date. A cube and a fine image,
    or several dates, are described one after the other.
    """
    with account.warnings_only():
        images = [_facts(image) for image in open_images(files, reading)]
    if as_json:
        for facts in images:
            facts["account"] = [entry.as_json() for entry in facts["account"]]
        click.echo(json.dumps({"version": _JSON_VERSION, "images": images}, indent=2))
        return
    for number, facts in enumerate(images):
        rows = list(_rows(facts))
        width = max(len(name) for name, _ in rows) + 2
        lines = [""] if number else []
        lines += [f"{name + ':':<{width}}{text}" for name, text in rows]
        if list_bands or len(facts["bands"]) <= _LISTED_BANDS:
            lines += ["", *_band_table(facts["bands"])]
        for line in lines:  # names come from files, and must not steer the terminal
            click.echo("".join(c if c.isprintable() else " " for c in line).rstrip())


def account_rows(entries: Account) -> Iterator[tuple[str, str]]:
    """A label and a text for each entry but the notes, which have been shown as warnings."""
    for entry in entries:
        if entry.kind != "note":
            yield "Used" if entry.used else "Left out", f"{entry.subject}: {entry.explanation}"


def _facts(image: InputImage) -> _Facts:
    tiles = image.tiles or (image,)
    products = [tile.reader.product for tile in tiles if isinstance(tile.reader, WindowReader)]
    examined = image
    with account.collecting() as found:
        if image.bands.good.any():
            is_cube = len(image.bands) > MULTISPECTRAL_BANDS
            examined = (
                at_native_resolution(image)
                if is_cube
                else with_native_bands(image, image.grid.window)
            )
    entries = account.merged([*account_of(image), *found])
    bands = set(image.bands.names)
    layers = (entry for entry in entries if entry.kind == "layer" and not entry.used)
    images = [own for product in products for own in product.images]
    declared = [np.ravel(image.nodata) for image in images if image.nodata is not None]
    declared += [np.array(image.other_fills) for image in images]
    masks = ((m.description, m.source.file.name) for p in products for m in p.masks)
    grid, time = image.grid, image.time
    placed, crs = not grid.transform.is_identity, grid.crs
    return {
        "file": image.name,
        "format": " + ".join(dict.fromkeys(product.kind for product in products)),
        "tiles": [tile.name for tile in tiles],
        "time": time and f"{time:%Y-%m-%dT%H:%M:%SZ}",
        "width": grid.shape[1],
        "height": grid.shape[0],
        "crs": crs.to_string() if crs else None,
        "unit": None if not crs else "degrees" if crs.is_geographic else crs.linear_units,
        "transform": list(grid.transform[:6]) if placed else None,
        "bounds": list(grid.bounds) if placed else None,
        "bands": list(_band_facts(image, tiles[0].numbers, examined.natives)),
        "left_out": [name for entry in layers for name in entry.names if name not in bands],
        "scale": _distinct([image.scale for image in images]),
        "offset": _distinct([image.offset for image in images]),
        "nodata": _distinct(declared),
        "nodata_declared": all(image.nodata is not None for image in images),
        "masks": [{"rule": rule, "file": file} for rule, file in dict.fromkeys(masks)],
        "tags": dict(products[0].tags) if len(products) == 1 else {},
        "account": entries,
    }


def _band_facts(
    image: InputImage, numbers: Sequence[int], natives: Sequence[Affine]
) -> Iterator[_Facts]:
    bands, seen = image.bands, _bands_with_data(image.reader)
    for i, own in enumerate(natives):
        centre, width = (float(v[i]) if v[i] > 0 else None for v in (bands.wavelength, bands.fwhm))
        yield {
            "number": numbers[i],
            "name": bands.names[i],
            "wavelength": centre,
            "fwhm": width,
            "colour": bands.colours[i],
            "response_curve": bands.curves[i] is not None,
            "pixel_size": math.hypot(own.a, own.d),
            "good": bool(bands.good[i]),
            "empty": bool(seen.any() and not seen[i]),
        }


def _rows(facts: _Facts) -> Iterator[tuple[str, str]]:
    yield "File", facts["file"]
    count = len(facts["tiles"])
    yield "Format", facts["format"] + (f", a mosaic of {count} tiles" if count > 1 else "")
    if facts["time"]:
        yield "Time", facts["time"]
    yield "Size", f"{facts['width']} x {facts['height']} pixels"
    yield "CRS", facts["crs"] or ("none; give --crs" if facts["transform"] else "none")
    yield "Pixel", _pixel(facts) if facts["transform"] else "no map position"
    if facts["bounds"]:
        yield "Bounds", " ".join(f"{edge:.10g}" for edge in facts["bounds"])
    yield from _band_rows(facts["bands"])
    yield "Scale", _span(facts["scale"])
    yield "Offset", _span(facts["offset"])
    meanings = [f"{value:g}" for value in facts["nodata"]]
    if not facts["nodata_declared"]:
        meanings.append("any constant fill on the border")
    yield "Nodata", ", ".join(meanings) or "nan"
    for mask in facts["masks"]:
        yield "Mask", f"{mask['rule']} ({mask['file']})"
    if not facts["masks"]:
        yield "Masks", "none"
    yield from ((name, shorten(text, _TAG_LENGTH)) for name, text in facts["tags"].items())
    yield from account_rows(facts["account"])


def _pixel(facts: _Facts) -> str:
    a, b, _, d, e, _ = facts["transform"]
    unit = (facts["unit"] or "").replace("metre", "m")
    text = f"{math.hypot(a, d):g} x {math.hypot(b, e):g} {unit}".rstrip()
    if b or d:
        return f"{text}, rotated by {math.degrees(math.atan2(d, a)):g} degrees"
    return f"{text}, south up" if e > 0 else text


def _band_rows(bands: Sequence[_Facts]) -> Iterator[tuple[str, str]]:
    yield "Bands", str(len(bands))
    centres, widths = ([round(b[k], 1) for b in bands if b[k]] for k in ("wavelength", "fwhm"))
    colours = ", ".join(band["colour"] for band in bands if band["colour"])
    if centres:
        text = f"{_span(centres)} nm" + (f", {_span(widths)} nm wide" if widths else "")
        if any(band["response_curve"] for band in bands):
            text += ", with response curves"
        unknown = _numbers([band for band in bands if not band["wavelength"]])
        yield "Wavelengths", text + (f"; none for {unknown}" if unknown else "")
    else:
        yield (
            "Wavelengths",
            f"none; a photograph's {colours}" if colours else "none; give --wavelengths",
        )
    yield "Bad bands", _numbers([band for band in bands if not band["good"]]) or "none flagged"
    if empty := _numbers([band for band in bands if band["good"] and band["empty"]]):
        yield "Empty bands", f"{empty} (in a sample)"


def _band_table(bands: Sequence[_Facts]) -> Iterator[str]:
    yield "Band  Centre nm  Width nm     Pixel  Name"
    for band in bands:
        centre, width = (f"{band[k]:.1f}" if band[k] else "-" for k in ("wavelength", "fwhm"))
        name = band["name"] + ("" if band["good"] else "  (bad)")
        yield f"{band['number']:>4}  {centre:>9}  {width:>8}  {band['pixel_size']:>8.4g}  {name}"


def _bands_with_data(reader: Reader) -> np.ndarray:
    """Which bands hold anything in three small windows along the diagonal."""
    count, height, width = reader.shape
    seen = np.zeros(count, bool)
    for share in (0.5, 0.25, 0.75):
        top, left = int(share * height), int(share * width)
        window = reader.read(slice(top, top + _PROBE_SIDE), slice(left, left + _PROBE_SIDE))
        seen |= np.isfinite(window).any(axis=(1, 2))
    return seen


def _distinct(values: Sequence[Any]) -> list[float]:
    found = np.unique(np.hstack(values).astype(float))
    return found[np.isfinite(found)].tolist()


def _span(values: Sequence[float]) -> str:
    low, high = min(values, default=math.nan), max(values, default=math.nan)
    return f"{low:g} to {high:g}" if low < high else f"{low:g}"


def _numbers(bands: Sequence[_Facts]) -> str:
    """Their numbers as ranges, such as '1-7, 204'."""
    numbers = np.array([band["number"] for band in bands])
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1) if bands else []
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)

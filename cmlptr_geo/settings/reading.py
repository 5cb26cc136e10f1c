"""The settings of one input."""
# ruff: noqa: RUF009 (`setting` returns a dataclass field)

from __future__ import annotations

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from cmlptr_geo.settings import checks
from cmlptr_geo.settings.base import Settings, setting


@dataclass(frozen=True, kw_only=True)
class ReadSettings(Settings):
    """What to assume about one input, in place of what its files say."""

    title = "Reading"
    python_place = "give it when you open that input, as in open_raster(path, {name}=...)"

    wavelengths: str | Path | Sequence[float] | None = setting(
        None,
        "Band centres: a comma list in nm, or a table of centres and widths.",
        "LIST|FILE",
        check=checks.wavelengths,
    )
    crs: str | None = setting(
        None, "Coordinate system: a code such as EPSG:32633.", "CRS", check=checks.crs
    )
    nodata: float | None = setting(None, "Stored value that means no data.", "VALUE", finite=False)
    scale: float | None = setting(None, "Scale: multiply stored values by this.", "FACTOR", above=0)
    offset: float | None = setting(None, "Offset: add this after scaling.", "VALUE")
    mask: str | Path | None = setting(
        None,
        "Mask: a raster whose non-zero pixels are left out, or 'none' to ignore the product's.",
        "FILE|none",
        check=checks.name_or_path,
    )
    mask_layer: str | int | None = setting(
        None,
        "Mask layer: a name, or a number from 1. Without a mask file, a layer of the input.",
        "NAME|N",
        check=checks.text_or_whole_numbers,
    )
    mask_bits: str | int | Sequence[int] | None = setting(
        None,
        "Mask bits: leave out pixels with any of these set, counted from 0, such as 1-4.",
        "LIST",
        check=checks.text_or_whole_numbers,
    )
    mask_classes: str | int | Sequence[int] | None = setting(
        None,
        "Mask classes to leave out: values such as 3,8-10.",
        "LIST",
        check=checks.text_or_whole_numbers,
    )
    mask_keep: str | int | Sequence[int] | None = setting(
        None,
        "Mask classes to keep: values such as 1 for clear.",
        "LIST",
        check=checks.text_or_whole_numbers,
    )
    bands: str | Sequence[str | int] | None = setting(
        None,
        "Use only these bands: names, patterns, numbers or wavelengths, such as B02,B1*,"
        " 1-40 or 400-1000nm. Those after ! are left out.",
        "LIST",
        check=checks.band_choice,
    )
    date: str | int | datetime.date | None = setting(
        None,
        "Use only this date, of several: 2024-06-12, or its number from 1.",
        "DATE|N",
        check=checks.date_choice,
    )

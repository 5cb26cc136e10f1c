"""The settings of one input."""
# ruff: noqa: RUF009 (`setting` returns a dataclass field)

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from cmlptr_geo.settings import checks
from cmlptr_geo.settings.base import Settings, setting


@dataclass(frozen=True, kw_only=True)
class ReadSettings(Settings):
    """What to assume about one input, in place of what its files say."""

    python_place = "give it when you open that input, as in open_raster(path, {name}=...)"

    wavelengths: str | Path | Sequence[float] | None = setting(
        None,
        "Band centres: a comma list in nm, or a table of centres and widths.",
        "LIST|FILE",
        check=checks.wavelengths,
    )
    crs: str | None = setting(
        None, "Coordinate system, such as EPSG:32633.", "CRS", check=checks.crs
    )
    nodata: float | None = setting(None, "Stored value that means no data.", "VALUE", finite=False)
    scale: float | None = setting(None, "Multiply stored values by this.", "FACTOR", above=0)
    offset: float | None = setting(None, "Add this after scaling.", "VALUE")
    mask: str | Path | None = setting(
        None,
        "A raster whose non-zero pixels are left out, or 'none' to ignore the product's masks.",
        "FILE|none",
        check=checks.name_or_path,
    )

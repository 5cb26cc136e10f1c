"""The settings of a fusion."""
# ruff: noqa: RUF009 (`setting` returns a dataclass field)

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from cmlptr_geo.settings import checks
from cmlptr_geo.settings.base import Settings, setting


def _area(value: Any) -> str | Path:
    """A path, or a geometry as GeoJSON text, with the `crs` of the object that holds it."""
    if hasattr(value, "crs"):
        value = getattr(value, "geometry", value)  # A GeoDataFrame's columns stay out of the tags.
    geometry = getattr(value, "__geo_interface__", value)
    if not isinstance(geometry, Mapping):
        return checks.name_or_path(value)
    if crs := getattr(value, "crs", None):
        geometry = {**geometry, "crs": checks.crs(crs)}
    return json.dumps(geometry, default=lambda item: getattr(item, "tolist", item.__str__)())


@dataclass(frozen=True, kw_only=True)
class FuseSettings(Settings):
    """How a pair is fused. What is left at None is estimated from the pair."""

    title = "Grid and method"
    python_place = "give it to fuse()"

    method: Literal["guided", "paper"] = setting(
        "guided", "Method: guided is for real pairs, and paper is CMlpTR as published."
    )
    rank: int | None = setting(
        None, "Spectral components to solve for; by default estimated.", "N", least=1
    )
    gamma: float = setting(0.1, "Curvature of the low-rank prior: the paper's gamma.", "G", above=0)
    srf: str | Path | None = setting(
        None,
        "Spectral responses (SRF) of the fine bands: a sensor's name or a table.",
        "SENSOR|FILE.csv",
        check=checks.name_or_path,
    )
    psf_fwhm: float | None = setting(
        None,
        "FWHM of the cube's PSF, in coarse pixels; by default estimated.",
        "COARSE_PIXELS",
        above=0,
        most=8,
    )
    register: bool = setting(True, "Co-register the cube to the fine image.")
    repair: bool = setting(True, "Remove the cube's spikes, dead columns and stripes.")
    tile: int | None = setting(
        None,
        "Side of a tile, in fine pixels. By default it follows the memory limit.",
        "FINE_PIXELS",
        least=16,
    )
    overlap: int | None = setting(
        None, "Overlap of tiles, in fine pixels: solved, then trimmed.", "FINE_PIXELS", least=0
    )
    bounds: tuple[float, float, float, float] | None = setting(
        None,
        "Fuse only this box: left, bottom, right, top, in the fine image's CRS.",
        "L B R T",
        check=checks.box,
    )
    aoi: str | Path | None = setting(
        None,
        "Fuse only inside these polygons: GeoPackage, Shapefile, GeoJSON, KML or WKT.",
        "FILE|WKT",
        check=_area,
    )
    res: float | None = setting(
        None, "Pixel size of the output, in the fine image's units.", "SIZE", above=0
    )
    fill_gaps: bool = setting(False, "Fill gaps in the fine images from the cube alone.")

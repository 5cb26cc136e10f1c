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
    geometry = getattr(value, "__geo_interface__", value)
    if not isinstance(geometry, Mapping):
        return checks.name_or_path(value)
    if crs := getattr(value, "crs", None):
        geometry = {**geometry, "crs": checks.crs(crs)}
    return json.dumps(geometry, default=lambda item: getattr(item, "tolist", item.__str__)())


@dataclass(frozen=True, kw_only=True)
class FuseSettings(Settings):
    """How a pair is fused. What is left at None is estimated from the pair."""

    python_place = "give it to fuse()"

    method: Literal["guided", "paper"] = setting(
        "guided", "The guided model, or the paper's Algorithm 1."
    )
    rank: int | None = setting(None, "Spectral components to solve for.", "N", least=1)
    gamma: float = setting(0.1, "Curvature of the prior's log surrogate.", "G", above=0)
    srf: str | Path | None = setting(
        None,
        "Responses of the fine bands: a sensor's name or a table.",
        "SENSOR|FILE.csv",
        check=checks.name_or_path,
    )
    psf_fwhm: float | None = setting(
        None, "Width of the cube's Gaussian blur.", "COARSE_PIXELS", above=0, most=8
    )
    register: bool = setting(True, "Estimate the shift between the two images.")
    tile: int | None = setting(
        None, "Side of a tile. By default it follows the memory limit.", "FINE_PIXELS", least=16
    )
    overlap: int | None = setting(
        None, "Margin solved around each tile, then trimmed.", "FINE_PIXELS", least=0
    )
    bounds: tuple[float, float, float, float] | None = setting(
        None, "Fuse only this box, in the fine image's coordinates.", "L B R T", check=checks.box
    )
    aoi: str | Path | None = setting(
        None, "Fuse only inside these polygons.", "FILE.geojson", check=_area
    )
    res: float | None = setting(
        None, "Pixel size of the output, in the fine image's units.", "SIZE", above=0
    )
    fill_gaps: bool = setting(False, "Fill what no fine image covers from the cube alone.")

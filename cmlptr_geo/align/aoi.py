"""The area of interest: reading it, and masking a tile's result with it."""

from __future__ import annotations

import json
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cmlptr_geo.core.factors import Factors
from cmlptr_geo.core.polygons import Polygons
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.storage.files import File
from cmlptr_geo.readers.storage.text import read_text


def aoi_file(aoi: str | Path | None) -> Path | None:
    """The file that the setting names; it may hold GeoJSON text instead."""
    if aoi is None or str(aoi).lstrip().startswith("{"):
        return None
    return Path(aoi).expanduser().absolute()


def read_aoi(aoi: str | Path) -> Polygons:
    path = aoi_file(aoi)
    name = f"--aoi {aoi!s:.200}" if path else "the area of interest"
    remedy = "give a GeoJSON file, as from 'ogr2ogr area.geojson FILE'"
    if path and not os.path.isfile(path):  # noqa: PTH113 (it bears any text)
        raise CmlptrError(f"{name} is not a file; {remedy}")
    if path and path.suffix.lower() in (".shp", ".gpkg", ".kml", ".kmz", ".zip", ".fgb"):
        raise CmlptrError(f"{name} is not GeoJSON; {remedy}")
    try:
        document = json.loads(read_text(File.at(path)) if path else str(aoi))
    except (json.JSONDecodeError, RecursionError) as error:
        raise CmlptrError(f"{name} is not JSON ({error}); {remedy}") from None
    return Polygons.from_geojson(document, name)


def masked(result: Any, inside: np.ndarray) -> Any:
    """A tile's bands or factors, with no data outside. The values inside stay as they are."""
    if result is None or inside.all():
        return result
    if isinstance(result, Factors):
        maps = result.maps.copy()
        maps[-1, ~inside] = np.nan
        return replace(result, maps=maps)
    return np.where(inside, result, np.float32(np.nan))

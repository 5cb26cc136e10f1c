"""The area of interest, read from a file or from text."""

from __future__ import annotations

import json
import os
import re
import zipfile
from pathlib import Path, PurePosixPath

import numpy as np
import shapely
from rasterio.crs import CRS
from rasterio.errors import CRSError
from shapely.errors import ShapelyError

from cmlptr_geo.core.polygons import Polygons
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.storage.files import File
from cmlptr_geo.readers.storage.text import read_text

_LAYER = "|layername="  # as QGIS writes a layer's source
_GIS_SUFFIXES = (".gpkg", ".shp", ".kml", ".fgb")
_ZIP_SUFFIXES = (".zip", ".kmz")
_WKT = re.compile(r"(SRID=\d+;)?\s*(MULTI|GEOM|POLYGON|POINT|LINE)[A-Z ]*\(.*\)", re.I | re.S)
_REMEDY = "give a GeoPackage, Shapefile, GeoJSON, KML or WKT"


def aoi_file(aoi: str | Path | None) -> Path | None:
    """The file that the setting names; it may hold GeoJSON or WKT text instead."""
    text = str(aoi).strip()
    if aoi is None or text.startswith("{") or _WKT.fullmatch(text):
        return None
    return Path(str(aoi).partition(_LAYER)[0]).expanduser().absolute()


def read_aoi(aoi: str | Path) -> Polygons:
    path = aoi_file(aoi)
    if path is None:
        return _from_text(str(aoi), "the area of interest")
    name = f"--aoi {aoi!s:.200}"
    if not os.path.isfile(path):  # noqa: PTH113 (it bears any text)
        raise CmlptrError(f"{name} is not a file; {_REMEDY}")
    if path.suffix.lower() in (*_GIS_SUFFIXES, *_ZIP_SUFFIXES):
        return _from_gis_file(path, str(aoi).partition(_LAYER)[2], name)
    return _from_text(read_text(File.at(path)), name)


def _from_text(text: str, name: str) -> Polygons:
    text = text.strip()
    if text.startswith(("{", "[")):
        try:
            return Polygons.from_geojson(json.loads(text), name)
        except (json.JSONDecodeError, RecursionError) as error:
            raise CmlptrError(f"{name} is not JSON ({error}); {_REMEDY}") from None
    if not _WKT.fullmatch(text):
        raise CmlptrError(f"{name} is neither GeoJSON nor WKT; {_REMEDY}")
    # A file may list several geometries, each with PostGIS's prefix for its CRS.
    codes = set(re.findall(r"SRID=(\d+);", text, re.I))
    if len(codes) > 1:
        raise CmlptrError(f"{name} mixes the SRIDs {', '.join(sorted(codes))}; use just one")
    listed = re.split(r"(?<=\))\s+(?=[A-Z])", re.sub(r"(?i)SRID=\d+;", "", text).upper())
    try:
        crs = CRS.from_epsg(int(codes.pop())) if codes else None
        with np.errstate(invalid="ignore"):
            return Polygons.of(shapely.from_wkt(listed), crs, name)
    except (ShapelyError, CRSError) as error:
        raise CmlptrError(f"{name} is not valid WKT ({error}); export it again") from None


def _from_gis_file(path: Path, layer: str, name: str) -> Polygons:
    """A KML's layers are the folders of one drawing, so all count. Other files must have one layer
    of polygons, or be told which."""
    from pyogrio import errors, list_layers, raw  # It loads a GDAL of its own.

    try:
        layers = [
            (source, title)
            for source in _sources(path)
            for title, kind in list_layers(source)
            if re.search("Polygon|Surface|Collection|Unknown", kind or "")
        ]
        chosen = [(source, title) for source, title in layers if layer in ("", title)]
        is_drawing = all(source.lower().endswith(".kml") for source, _ in chosen)
        if (layers and not chosen) or (len(chosen) > 1 and not is_drawing):
            titles = [title for _, title in layers]
            raise CmlptrError(
                f"{name} has polygons in the layers {', '.join(titles)}; choose one, as in"
                f" '{path.name}{_LAYER}{titles[0]}'"
            )
        geometries, crs = [], None
        for source, title in chosen:
            meta, _, binary, _ = raw.read(source, layer=title, columns=[])
            geometries += list(shapely.from_wkb(binary))
            crs = CRS.from_user_input(meta["crs"]) if meta["crs"] else None
    except (
        errors.DataSourceError,
        errors.DataLayerError,
        ShapelyError,
        zipfile.BadZipFile,
    ) as error:
        reason = re.split(r"\.(?:\s|;|$)", str(error))[0]
        raise CmlptrError(f"{name} cannot be read ({reason}); export it again") from None
    on_earth = crs and (crs.is_projected or crs.is_geographic)
    return Polygons.of(geometries, crs if on_earth else None, name)


def _sources(path: Path) -> list[str]:
    """What GDAL is to open. Not every build of it looks into a ZIP's folders, or into a KMZ."""
    if path.suffix.lower() not in _ZIP_SUFFIXES:
        # pyogrio splits a path at "!", unless it is one of GDAL's own; this one is the whole file.
        return [f"/vsisubfile/0,{path}" if "!" in str(path) else str(path)]
    with zipfile.ZipFile(path) as archive:
        members = map(PurePosixPath, archive.namelist())
    return [
        f"/vsizip/{path}/{member}"
        for member in members
        if member.suffix.lower() in _GIS_SUFFIXES and not member.name.startswith(".")
    ]

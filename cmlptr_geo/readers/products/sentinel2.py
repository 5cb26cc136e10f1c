"""Sentinel-2: a SAFE folder or ZIP, or loose band files."""

from __future__ import annotations

from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from cmlptr_geo.core.account import warn
from cmlptr_geo.core.arrays.times import parse_time
from cmlptr_geo.core.bands import Curve
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.bands.sensors import (
    SENTINEL2_60M,
    SENTINEL2_BANDS,
    band_key,
    bands_from_curves,
    named_bands,
    sentinel2_satellite,
)
from cmlptr_geo.readers.product import Product, option
from cmlptr_geo.readers.products.band_files import Family, Scene, open_scene, wanted
from cmlptr_geo.readers.storage.files import File
from cmlptr_geo.readers.storage.text import number, read_xml
from cmlptr_geo.settings import ReadSettings

METADATA = r"MTD_MSIL(2A|1C)\.xml"
SATURATED = 65535


@dataclass(frozen=True)
class _Metadata:
    file: File
    kind: str
    listed: list[str]
    quantification: float
    offsets: dict[str, float]
    curves: dict[str, Curve]
    satellite: str
    time: datetime | None


def open_safe(file: File, settings: ReadSettings) -> Product:
    metadata = _read_metadata(file)
    listed = _listed(metadata)
    scenes = FAMILY.scenes(listed)
    if len(scenes) != 1:
        remedy = "list the band files that you need" if scenes else "get the original product"
        raise CmlptrError(f"{file} lists the bands of {len(scenes)} granules; {remedy}")
    layers = FAMILY.finest(scenes[0])
    files = []
    for band in wanted([b for b in SENTINEL2_BANDS if b in layers], SENTINEL2_60M, settings):
        if not (found := _present(layers[band], file)):
            raise CmlptrError(
                f"{layers[band]} is missing; download the product again, or list the band files"
                " that you have"
            )
        files.append(found)
    mask = layers["SCL"].name if "SCL" in layers else "MSK_CLASSI_B00.jp2"
    family = replace(FAMILY, cloud_mask=mask)
    return open_scene(family, files, settings, listed=False, scene=_scene(metadata, files[0]))


def _describe(file: File, scene: str) -> Scene:
    if metadata := _metadata_above(file):
        return _scene(metadata, file)
    return Scene(
        "Sentinel-2 band files",
        named_bands(sentinel2_satellite(str(file)), SENTINEL2_BANDS),
        dict.fromkeys(SENTINEL2_BANDS, (1e-4, 0.0)),
        nodata=0,
        other_fills=(SATURATED,),
        optional=SENTINEL2_60M,
        caveat=f"{file} comes without its MTD_MSIL2A.xml, so its offset is taken as 0; ESA's files"
        f" of baseline 04.00 and later need -0.1, given to {option('offset')}",
    )


FAMILY = Family(
    # Other sensors number their files alike, so a prefix must hold a tile or the mission's name.
    r"(?!HLS\.[LS]30)"
    r"(?P<scene>|(?:.*[^a-z])?(?:T\d\d[a-z]{3}|S2[a-d]?|sentinel.?2[a-d]?)(?:[_. -].*)?[_. -])"
    r"(?P<layer>B0[1-9]|B1[0-2]|B8A|SCL|QA60|AOT|WVP|TCI|PVI)(?:_\d0m)?\.(?:jp2|tiff?)",
    _describe,
    cloud_mask="SCL",
)


def _scene(metadata: _Metadata, band: File) -> Scene:
    usual = named_bands(sentinel2_satellite(metadata.satellite), SENTINEL2_BANDS)
    curves = [metadata.curves.get(n, c) for n, c in zip(usual.names, usual.curves, strict=True)]
    steps = metadata.quantification
    classes = (_present(file, metadata.file) for file in _listed(metadata) if "SCL" in file.name)
    masks = [file for file in classes if file]
    if "L1C" in metadata.kind and (clouds := band.beside("../QI_DATA/MSK_CLASSI_B00.jp2")).exists():
        masks.append(clouds)
    return Scene(
        metadata.kind,
        bands_from_curves(SENTINEL2_BANDS, curves),
        {name: (1 / steps, metadata.offsets.get(name, 0) / steps) for name in SENTINEL2_BANDS},
        nodata=0,
        other_fills=(SATURATED,),
        optional=SENTINEL2_60M,
        exact=True,
        masks=tuple(masks),
        metadata=metadata.file,
        time=metadata.time,
    )


def _listed(metadata: _Metadata) -> list[File]:
    return [metadata.file.listed(f"{name}.jp2") for name in metadata.listed]


def _present(listed: File, metadata: File) -> File | None:
    """Providers turn bands into GeoTIFF, and people move them next to the metadata."""
    names = [listed.stem + suffix for suffix in (".jp2", ".tif", ".tiff")]
    bare = [FAMILY.part(listed, "layer") + suffix for suffix in (".jp2", ".tif")]
    return listed if listed.exists() else listed.sibling(*names) or metadata.sibling(*names, *bare)


def _metadata_above(file: File) -> _Metadata | None:
    """The metadata beside a band file or at the top of its SAFE, if it is that scene's."""
    for depth in range(5 if file.is_local else 0):
        for level in ("2A", "1C"):
            candidate = file.beside("../" * depth + f"MTD_MSIL{level}.xml")
            if candidate.exists():
                metadata = _read_metadata(candidate)
                bare = depth == 0 and file.stem.upper().startswith(("B", "SCL"))
                if bare or any(name.endswith(f"/{file.stem}") for name in metadata.listed):
                    return metadata
    return None


def _read_metadata(file: File) -> _Metadata:
    root = read_xml(file)
    level = "L1C" if "1C" in file.name.upper() else "L2A"
    if level == "L1C":
        warn(f"{file} is L1C, at the top of the atmosphere; order L2A for surface reflectance")
    steps = next(root.iterfind(".//BOA_QUANTIFICATION_VALUE"), None)
    steps = root.find(".//L2A_BOA_QUANTIFICATION_VALUE") if steps is None else steps
    text = root.findtext(".//QUANTIFICATION_VALUE") if steps is None else steps.text
    quantification = number(text, file, "quantification value")
    if quantification <= 0:
        raise CmlptrError(f"{file} has a quantification value of {text}; get the original file")
    # band_id counts from 0, with B8A between B08 and B09. Only the offsets tell the baseline:
    # old scenes have been reprocessed.
    by_id = {str(index): band for index, band in enumerate(SENTINEL2_BANDS)}
    offsets = {
        by_id.get(item.get("band_id", ""), ""): number(item.text, file, "offset")
        for tag in ("BOA_ADD_OFFSET", "RADIO_ADD_OFFSET")
        for item in root.iter(tag)
    }
    by_key = {band_key(band): band for band in SENTINEL2_BANDS}
    curves = {}
    for item in root.iter("Spectral_Information"):
        response = np.array(item.findtext(".//VALUES", "").split(), float).clip(0)
        band = by_key.get(band_key(item.get("physicalBand", "")))
        if band and len(response) > 1 and response.max() > 0:
            start, step = (number(item.findtext(f".//{k}"), file, k) for k in ("MIN", "STEP"))
            curves[band] = Curve(start + step * np.arange(len(response)), response)
    listed = [(e.text or "").strip() for e in root.iter() if e.tag.startswith("IMAGE_FILE")]
    satellite = root.findtext(".//SPACECRAFT_NAME", "Sentinel-2").strip()
    baseline = root.findtext(".//PROCESSING_BASELINE", "unknown").strip()
    kind = f"{satellite} {level}, baseline {baseline}"
    time = parse_time(root.findtext(".//PRODUCT_START_TIME"))
    return _Metadata(file, kind, listed, quantification, offsets, curves, satellite, time)

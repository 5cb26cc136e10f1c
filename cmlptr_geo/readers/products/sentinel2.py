"""Sentinel-2: a SAFE folder or ZIP, or loose band files."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import PurePosixPath

import numpy as np

from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.imagery.bands import Bands, Curve
from cmlptr_geo.readers.files import File
from cmlptr_geo.readers.gdal import holds_counts, open_gdal, open_mask, with_image
from cmlptr_geo.readers.masks import coded_layer
from cmlptr_geo.readers.product import (
    Product,
    join_products,
    option,
    uses_masks,
    warn,
    warn_unmasked,
)
from cmlptr_geo.readers.sensors import (
    SENTINEL2_60M,
    SENTINEL2_BANDS,
    band_key,
    bands_from_curves,
    named_bands,
)
from cmlptr_geo.readers.text import number, read_xml
from cmlptr_geo.settings import ReadSettings

METADATA = r"MTD_MSIL(2A|1C)\.xml"
# Other sensors number their files alike, so a prefix must hold a tile or the mission's name.
_BAND_FILE = re.compile(
    r"(?!HLS\.L30)"
    r"(?P<scene>|(?:.*[^a-z])?(?:T\d\d[a-z]{3}|S2[a-d]?|sentinel.?2[a-d]?)(?:[_. -].*)?[_. -])"
    r"(?P<band>B0[1-9]|B1[0-2]|B8A|SCL)(?:_(?P<metres>\d0)m)?\.(?:jp2|tiff?)",
    re.IGNORECASE,
)
_DEFAULT_BANDS = tuple(band for band in SENTINEL2_BANDS if band not in SENTINEL2_60M)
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


def are_band_files(files: Sequence[File]) -> bool:
    bands = {_band(file) for file in files}
    return None not in bands and bands != {"SCL"}


def default_band_files(files: Sequence[File]) -> list[File]:
    """Of a folder's files, the 10 and 20 m bands and the SCL, each at its own resolution."""
    matches = {file: match for file in files if (match := _BAND_FILE.fullmatch(file.name))}
    best: dict[str, File] = {}
    for file, match in sorted(matches.items(), key=lambda item: item[1]["metres"] or ""):
        first = best.setdefault(match["band"].upper(), file)
        scenes = (matches[first]["scene"], match["scene"])
        if scenes[0] != scenes[1] or (first.name == file.name and first != file):
            raise CmlptrError(
                f"{first} and {file} belong to different scenes; list the band files of one"
            )
    chosen = [best[band] for band in (*_DEFAULT_BANDS, "SCL") if band in best]
    return chosen if chosen and are_band_files(chosen) else []


def open_safe(file: File, settings: ReadSettings) -> Product:
    metadata = _read_metadata(file)
    listed = []
    for name in metadata.listed:
        if PurePosixPath(name).is_absolute() or ".." in PurePosixPath(name).parts:
            raise CmlptrError(f"{file} lists {name!r}, outside the product; get the original")
        listed.append(file.beside(f"{name}.jp2"))
    found = []
    for wanted in default_band_files(listed):
        if _band(wanted) == "SCL" and not uses_masks(settings):
            continue
        names = [wanted.stem + suffix for suffix in (".jp2", ".tif", ".tiff")]
        present = wanted if wanted.exists() else wanted.sibling(*names) or file.sibling(*names)
        if present:
            found.append(present)
        elif _band(wanted) == "SCL":
            warn_unmasked(wanted, "missing")
        else:
            raise CmlptrError(
                f"{wanted} is missing; download the product again, or list the band files that"
                " you have"
            )
    if not found:
        raise CmlptrError(f"{file} lists no band files; get the original product")
    return _open_bands(found, metadata, settings)


def open_band_files(files: Sequence[File], settings: ReadSettings) -> Product:
    """The files in the order given, with the product's metadata and SCL if they lie near."""
    metadata = _metadata_above(files[0])
    if metadata and uses_masks(settings) and not any(_band(file) == "SCL" for file in files):
        listed = (metadata.file.beside(f"{n}.jp2") for n in sorted(metadata.listed) if "SCL" in n)
        files = [*files, *[file for file in listed if file.exists()][:1]]
    return _open_bands(files, metadata, settings)


def _open_bands(
    files: Sequence[File], metadata: _Metadata | None, settings: ReadSettings
) -> Product:
    products, masks, undeclared = [], [], False
    for file in files:
        band = _band(file) or ""
        if layer := coded_layer(band):
            masks.append(open_mask(file, *layer))
            continue
        product = open_gdal(file, settings)
        (image,) = product.images
        if len(image.bands) != 1:
            raise CmlptrError(
                f"{file} is named as one band but holds {len(image.bands)}; rename it"
            )
        if metadata or np.isnan(image.bands.wavelength[0]):
            image = replace(image, bands=_bands(band, file, metadata))
        if holds_counts(image):
            steps = metadata.quantification if metadata else 10_000
            offset = metadata.offsets.get(band, 0) if metadata else 0
            nodata = 0 if image.nodata is None else image.nodata
            image = replace(
                image,
                scale=1 / steps,
                offset=offset / steps,
                nodata=nodata,
                other_fills=(SATURATED,),
            )
            undeclared = metadata is None
        kind = metadata.kind if metadata else "Sentinel-2 band files"
        products.append(with_image(product, kind, **vars(image)))
    if undeclared and settings.offset is None:
        warn(
            f"{files[0]} comes without its MTD_MSIL2A.xml, so its offset is taken as 0; ESA's"
            f" files of baseline 04.00 and later need -0.1, given to {option('offset')}"
        )
    product = join_products(products)
    sidecars = (*product.sidecars, *([metadata.file] if metadata else []))
    return replace(product, masks=(*product.masks, *masks), sidecars=sidecars)


def _band(file: File) -> str | None:
    match = _BAND_FILE.fullmatch(file.name)
    return match["band"].upper() if match else None


def _bands(band: str, file: File, metadata: _Metadata | None) -> Bands:
    if metadata and band in metadata.curves:
        return bands_from_curves([band], [metadata.curves[band]])
    second = metadata.satellite.endswith("2B") if metadata else "S2B_" in str(file)
    return named_bands("sentinel2b" if second else "sentinel2a", [band])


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
    return _Metadata(file, kind, listed, quantification, offsets, curves, satellite)

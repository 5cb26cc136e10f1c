"""EnMAP and DESIS, which DLR ships alike: an image, its metadata as XML, and quality layers."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from xml.etree.ElementTree import Element

import numpy as np

from cmlptr_geo.core.account import warn
from cmlptr_geo.core.arrays.times import parse_time
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.drivers.envi import find_header, open_envi
from cmlptr_geo.readers.drivers.gdal import open_gdal, with_image
from cmlptr_geo.readers.masks.quality_files import open_quality
from cmlptr_geo.readers.product import Product, check_length, make_bands, swath_error, warn_unmasked
from cmlptr_geo.readers.storage.files import File, matching
from cmlptr_geo.readers.storage.text import number, read_xml
from cmlptr_geo.settings import ReadSettings

METADATA = r"(ENMAP|DESIS).*-METADATA(\.xml){1,2}"  # some downloads double the suffix
_RASTER = r"(_COG)?\.(tiff?|geotiff|jp2|bsq|bil|bip)"
IMAGE = rf".*-SPECTRAL_IMAGE{_RASTER}"
_NODATA = -32768
_EMPTY_BAND_MEAN = -1_000_000
# The first is the cloud mask. DLR's Geoservice serves each as a download of its own.
_MASKS = {
    "EnMAP": ("QL_QUALITY_CLOUD", "QL_QUALITY_CLOUDSHADOW", "QL_QUALITY_CIRRUS"),
    "DESIS": ("QL_QUALITY-2",),
}


def find_metadata(file: File) -> File | None:
    """The XML of the product that this file is, or is the image or image header of."""
    if matching([file], METADATA):
        return file
    found = re.fullmatch(r"(.*)-SPECTRAL_IMAGE\w*\.\w+", file.name, re.IGNORECASE)
    names = (f"{found[1]}-METADATA.XML", f"{found[1]}-METADATA.XML.XML") if found else ()
    return file.sibling(*names) if names else None


def open_scene(metadata: File, settings: ReadSettings, assets: Sequence[File] = ()) -> Product:
    """The image and masks are among a STAC item's `assets`, or else beside the metadata."""
    root = read_xml(metadata)
    # The same element names occur elsewhere in the file, so the full path matters.
    entries = root.findall("specific/bandCharacterisation/*")
    desis = metadata.name.upper().startswith("DESIS") or any(e.tag == "band" for e in entries)
    sensor = "DESIS" if desis else "EnMAP"
    in_name = re.search(r"L[12][A-C]", metadata.name)
    level = root.findtext("base/level") or (in_name[0] if in_name else "L2A")
    if level == "L1B":
        raise swath_error(metadata, f"{sensor} L1B", "L2A")
    if level != "L2A":
        warn(f"{metadata} is {level}, which holds radiance; order L2A for reflectance")
    prefix = metadata.name[: metadata.name.upper().rfind("METADATA.XML")]
    files = assets or metadata.siblings()
    images = matching(files, f"{re.escape(prefix)}SPECTRAL_IMAGE{_RASTER}")
    if not images:
        raise CmlptrError(f"{metadata} has no {prefix}SPECTRAL_IMAGE file beside it; get that too")
    header = find_header(images[0]) if images[0].suffix in (".bsq", ".bil", ".bip") else None
    product = open_envi(images[0], header, settings) if header else open_gdal(images[0], settings)
    (image,) = product.images
    count = len(image.bands)
    check_length(metadata, "band entries", len(entries), count)
    numbers, centres, widths, gains, offsets = np.array(
        sorted(_band_facts(metadata, entry, i) for i, entry in enumerate(entries, 1))
    ).T
    empty = {
        number(entry.get("number"), metadata, "band number")
        for entry in root.iterfind("product/bandStatistics/bandID")
        if float(entry.findtext("mean") or 0) <= _EMPTY_BAND_MEAN
    }
    detectors = {
        float(band): f" ({detector.upper()})"
        for detector in ("vnir", "swir")
        for listed in root.iterfind(f"specific/{detector}ProductQuality/expectedChannelsList")
        for band in re.findall(r"\d+", listed.text or "")
    }
    bands = make_bands(
        count,
        names=[f"band {band:g}{detectors.get(band, '')}" for band in numbers],
        wavelength=centres,
        fwhm=widths,
        good=image.bands.good & ~np.isin(numbers, list(empty)),
    )
    layers = [matching(files, re.escape(prefix + name) + _RASTER)[:1] for name in _MASKS[sensor]]
    if not layers[0]:
        warn_unmasked(prefix + _MASKS[sensor][0], f"missing beside {metadata}", settings)
    product = replace(
        product,
        masks=open_quality((file for found in layers for file in found), settings),
        sidecars=(*product.sidecars, metadata),
        time=parse_time(root.findtext("base/temporalCoverage/startTime")),
    )
    return with_image(
        product,
        f"{sensor} {level}",
        bands=bands,
        scale=gains,
        offset=offsets,
        other_fills=(_NODATA,),
    )


def _band_facts(metadata: File, entry: Element, position: int) -> tuple[float, ...]:
    """Number, centre, width, gain and offset. The two missions spell them differently."""
    fields = {child.tag.lower(): child.text for child in entry}
    texts = {
        "number": entry.get("number") or fields.get("bandnumber") or position,
        "centre": fields.get("wavelengthcenterofband"),
        "width": fields.get("fwhmofband") or fields.get("wavelengthwidthofband"),
        "gain": fields.get("gainofband"),
        "offset": fields.get("offsetofband"),
    }
    return tuple(number(text, metadata, f"{k} of band {position}") for k, text in texts.items())

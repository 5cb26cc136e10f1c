"""SNAP's BEAM-DIMAP: a `.dim` header that lists one ENVI image for each band."""

from __future__ import annotations

from dataclasses import replace
from xml.etree.ElementTree import Element

import numpy as np

from cmlptr_geo.core.arrays.times import parse_time
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.drivers.envi import find_data, open_envi
from cmlptr_geo.readers.masks.codes import coded_layer
from cmlptr_geo.readers.product import Image, Product, join_products, make_bands, warn_unmasked
from cmlptr_geo.readers.storage.files import File
from cmlptr_geo.readers.storage.limits import check_shape
from cmlptr_geo.readers.storage.text import number, read_xml
from cmlptr_geo.settings import ReadSettings

HEADER = r".*\.dim"


def recognises(file: File) -> bool:
    """SPOT's headers share the suffix, and go to GDAL."""
    return file.suffix == ".dim" and b"SPOTSCENE" not in file.head(4096).upper()


def open_scene(file: File, settings: ReadSettings) -> Product:
    root = read_xml(file)
    entries = root.findall("Data_Access/Data_File")
    check_shape(file, (len(entries), 1, 1))
    facts = {info.findtext("BAND_INDEX"): info for info in root.iter("Spectral_Band_Info")}
    layers = []
    for entry in entries:
        link = entry.find("DATA_FILE_PATH")
        header = file.listed("" if link is None else link.get("href", ""))
        if not header.exists():
            raise CmlptrError(f"{file} lists {header}, which is missing; copy its .data folder too")
        product = open_envi(find_data(header), header, settings)
        info = facts.get(entry.findtext("BAND_INDEX"), Element("none"))
        layers.append(replace(product, images=(_described(product.images[0], info, file),)))
    # Beside spectra, a layer without a wavelength is an angle or the like, unless it is a mask.
    spectral = [bool(np.isfinite(layer.images[0].bands.wavelength).any()) for layer in layers]
    coded = [coded_layer(layer.images[0].bands.names[0], settings) for layer in layers]
    kinds = zip(layers, spectral, coded, strict=True)
    kept = [layer for layer, band, code in kinds if band or code or not any(spectral)]
    if "MSI" in root.findtext("Production/PRODUCT_TYPE", "") and not any(coded):
        warn_unmasked("quality_scene_classification", f"missing from {file}", settings)
    product = join_products(kept)
    time = parse_time(root.findtext("Production/PRODUCT_SCENE_RASTER_START_TIME"))
    return replace(product, kind="SNAP BEAM-DIMAP", sidecars=(*product.sidecars, file), time=time)


def _described(image: Image, info: Element, file: File) -> Image:
    """The `.dim` holds the widths and nodata that the ENVI headers lack."""

    def value(key: str, default: float) -> float:
        return number(info.findtext(key), file, key) if info.findtext(key) else default

    own = image.bands
    name = info.findtext("BAND_NAME") or image.source.file.stem
    centre, width = value("BAND_WAVELEN", own.wavelength[0]), value("BANDWIDTH", own.fwhm[0])
    if info.findtext("LOG10_SCALED") == "true" and centre > 0:
        raise CmlptrError(f"{file} stores {name} as logarithms; export it to GeoTIFF in SNAP")
    if info.findtext("NO_DATA_VALUE_USED") == "true":
        image = replace(image, nodata=float(info.findtext("NO_DATA_VALUE", "nan")))
    if info.findtext("SCALING_FACTOR"):
        image = replace(image, scale=value("SCALING_FACTOR", 1), offset=value("SCALING_OFFSET", 0))
    return replace(image, bands=make_bands(1, names=[name], wavelength=centre, fwhm=width))

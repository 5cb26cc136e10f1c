"""The VRT of a compact output. Each band is GDAL's built-in sum of scaled maps."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from cmlptr_geo.writers.compact.transform_code import TransformCode
from cmlptr_geo.writers.metadata.tags import band_labels, dataset_tags
from cmlptr_geo.writers.quantise import INT16_NODATA
from cmlptr_geo.writers.raster import Raster

COMPACT_VERSION = 1


def vrt_text(
    raster: Raster,
    code: TransformCode,
    files: Mapping[str, str],
    extras: Collection[int],
) -> str:
    """`files` names the "maps", and the "extras" of the bands listed, in the VRT's folder.

    It lists no overviews, on which GDAL 3.6 would recurse. Reduced reads find those of the maps.
    """
    _, height, width = raster.data.shape
    root = Element("VRTDataset", rasterXSize=str(width), rasterYSize=str(height))
    if raster.crs:
        _add(root, "SRS", raster.crs.to_wkt())
    if not raster.transform.is_identity:
        _add(root, "GeoTransform", ", ".join(map(repr, map(float, raster.transform.to_gdal()))))
    _add_tags(root, dataset_tags(raster))
    _add_tags(root, {"compact_version": str(COMPACT_VERSION)}, domain="cmlptr")
    for index, label in enumerate(band_labels(raster.bands)):
        band = _add(root, "VRTRasterBand", dataType="Float32", band=str(index + 1))
        _add(band, "Description", label.description)
        _add(band, "NoDataValue", "nan")
        _add(band, "ColorInterp", label.colour.name.title())
        _add_tags(band, label.tags)
        _add_tags(band, label.imagery, domain="IMAGERY")
        if code.used[index]:
            terms = [(files["maps"], k, weight) for k, weight in enumerate(code.weights[index])]
            if index in extras:
                terms.append((files["extras"], index, code.tolerance[index]))
            _add_sum(band, terms, code.offset[index])
    return tostring(root, "unicode") + "\n"


def _add_sum(band: Element, terms: list[tuple[str, int, np.float32]], offset: np.float32) -> None:
    # GDAL's sum of one term is nodata, and a plain source would lose it in a complex type.
    if len(terms) == 1:
        terms = [*terms, (*terms[0][:2], np.float32(0))]
    band.set("subClass", "VRTDerivedRasterBand")
    _add(band, "PixelFunctionType", "sum")
    _add(band, "PixelFunctionArguments", propagateNoData="true")  # GDAL 3.12 must be told
    # Otherwise the sum has the caller's type, and gdallocationinfo's is complex.
    _add(band, "SourceTransferType", "Float32")
    first, *_ = (_add_source(band, *term) for term in terms)
    _add(first, "ScaleOffset", _number(offset))
    _add(first, "NODATA", str(INT16_NODATA))  # one NaN makes the sum NaN


def _add_source(band: Element, file: str, index: int, weight: np.float32) -> Element:
    source = _add(band, "ComplexSource")
    _add(source, "SourceFilename", file, relativeToVRT="1")
    _add(source, "SourceBand", str(index + 1))
    _add(source, "ScaleRatio", _number(weight))
    return source


def _add_tags(parent: Element, tags: Mapping[str, str], **domain: str) -> None:
    if tags:
        metadata = _add(parent, "Metadata", **domain)
        for key, text in tags.items():
            _add(metadata, "MDI", text, key=key)


def _add(parent: Element, tag: str, text: str | None = None, /, **attributes: str) -> Element:
    """Short of indentation, which would take a fifth of the file."""
    element = SubElement(parent, tag, attributes)
    element.text = text
    if parent.tag in ("VRTDataset", "VRTRasterBand"):
        element.tail = "\n"
    return element


def _number(value: np.float32) -> str:
    return f"{value:.7g}"

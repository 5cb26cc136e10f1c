"""Our own compact output. GDAL would read the maps once for each band; this reads them once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast
from xml.etree.ElementTree import Element

import numpy as np
from defusedxml.ElementTree import fromstring

from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.drivers.gdal import GdalSource, open_gdal, with_image
from cmlptr_geo.readers.product import Product
from cmlptr_geo.readers.storage.files import File
from cmlptr_geo.resources import one_blas_thread
from cmlptr_geo.settings import ReadSettings

_VERSION = "1"
_MOST_BYTES = 2**27
_NODATA = -32768
_SOURCE_FIELDS = {"SourceFilename", "SourceBand", "SourceProperties", "ScaleRatio", "ScaleOffset"}


@dataclass(frozen=True, eq=False)
class CompactSource:
    """Band b is `offset[b] + weights[b] @ maps`, plus `gains` times the extras of `patched`."""

    file: File
    shape: tuple[int, int, int]
    maps: GdalSource
    weights: np.ndarray
    offset: np.ndarray
    extras: GdalSource | None
    patched: list[int]
    gains: list[float]

    def read(self, rows: slice, cols: slice, bands: Sequence[int] | None = None) -> np.ndarray:
        wanted = list(range(self.shape[0]) if bands is None else bands)
        stored = self.maps.read(rows, cols)
        maps = stored.astype(np.float32)
        maps[0, stored[0] == _NODATA] = np.nan
        with one_blas_thread():
            values = np.tensordot(self.weights[wanted], maps, 1)
        values += self.offset[wanted, None, None]
        layers = [layer for layer, band in enumerate(self.patched) if band in wanted]
        if self.extras and layers:
            for layer, extra in zip(layers, self.extras.read(rows, cols, layers), strict=True):
                for place in np.flatnonzero(np.equal(wanted, self.patched[layer])):
                    values[place] += np.float32(self.gains[layer]) * extra
        return values


def open_compact(file: File, settings: ReadSettings) -> Product | None:
    """None for any other file, and for one of ours whose sums were edited: GDAL reads those."""
    if file.suffix != ".vrt" or not file.is_local:
        return None
    text = file.head(_MOST_BYTES)
    if b'"compact_version"' not in text or len(text) == _MOST_BYTES:
        return None
    try:
        root = fromstring(text)
    except SyntaxError:
        raise CmlptrError(f"{file} is cut short or damaged; copy it again") from None
    version = root.findtext("Metadata[@domain='cmlptr']/MDI[@key='compact_version']")
    if version not in (_VERSION, None):
        raise CmlptrError(
            f"{file} is a compact output of format {version[:20]}, and this program reads"
            f" {_VERSION}; upgrade cmlptr-geo"
        )
    source = _source(file, root)
    if source is None:
        return None
    product = open_gdal(file, settings)
    if product.images[0].source.shape != source.shape:
        return product
    parts = [part.file for part in (source.maps, source.extras) if part]
    product = replace(product, sidecars=(*product.sidecars, *parts))
    return with_image(product, "compact output", source=source)


def _source(file: File, root: Element) -> CompactSource | None:
    bands = root.findall("VRTRasterBand")
    size = int(root.get("rasterYSize", 0)), int(root.get("rasterXSize", 0))
    terms: dict[str, dict[tuple[int, int], float]] = {}
    offset = np.full(len(bands), np.nan, np.float32)
    for row, band in enumerate(bands):
        sources = [child for child in band if child.tag.endswith("Source")]
        if not sources:
            continue
        function = "sum" if len(sources) > 1 else None
        if band.findtext("PixelFunctionType") != function or not all(map(_is_plain, sources)):
            return None
        offset[row] = sum(float(source.findtext("ScaleOffset", "0")) for source in sources)
        for source in sources:
            own = terms.setdefault(source.findtext("SourceFilename", ""), {})
            place = row, int(source.findtext("SourceBand", "1"))
            own[place] = own.get(place, 0) + float(source.findtext("ScaleRatio", "1"))
    names = sorted(terms, reverse=True)
    if [name.rsplit(".", 2)[-2:][0] for name in names] not in (["maps"], ["maps", "extras"]):
        return None

    def layers(name: str, numbers: list[int]) -> GdalSource:
        part = file.sibling(name)
        if part is None:
            raise CmlptrError(f"{file} keeps its pixels in {name}; put that file beside it")
        whole = cast(GdalSource, open_gdal(part, ReadSettings()).images[0].source)
        if whole.shape[1:] != size or not set(numbers) <= set(whole.indexes):
            raise CmlptrError(f"{part} is not the file that {file.name} describes; copy both again")
        return replace(whole, shape=(len(numbers), *size), indexes=tuple(numbers))

    numbers = sorted({number for _, number in terms[names[0]]})
    weights = [[terms[names[0]].get((row, k), 0) for k in numbers] for row in range(len(bands))]
    patches = terms[names[1]] if names[1:] else {}
    return CompactSource(
        file,
        (len(bands), *size),
        layers(names[0], numbers),
        np.array(weights, np.float32),
        offset,
        layers(names[1], [number for _, number in patches]) if patches else None,
        [row for row, _ in patches],
        list(patches.values()),
    )


def _is_plain(source: Element) -> bool:
    """Whether it only scales a whole band of a file in the same folder."""
    name = source.find("SourceFilename[@relativeToVRT='1']")
    in_folder = name is not None and not set(name.text or "/") & set("/\\")
    return in_folder and {child.tag for child in source} <= {*_SOURCE_FIELDS, "NODATA"}

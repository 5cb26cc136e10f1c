"""EO-1 Hyperion Level 1T and 1Gst: radiance, in one GeoTIFF for each of 242 bands."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from cmlptr_geo.readers.product import Image, Product, make_bands
from cmlptr_geo.readers.products.band_files import Family, Scene
from cmlptr_geo.readers.products.landsat import parse_mtl
from cmlptr_geo.readers.storage.files import File, matching
from cmlptr_geo.readers.storage.text import number, read_text

# Each spectrometer's bands are evenly spaced, to 0.1 nm. No scene carries centres of its own.
_CENTRES = {"VNIR": np.linspace(355.59, 1057.68, 70), "SWIR": np.linspace(851.92, 2577.08, 172)}
_FWHM = 11.0


def _describe(file: File, scene: str) -> Scene:
    detectors = [name for name, centres in _CENTRES.items() for _ in centres]
    names = [f"B{n:03}" for n in range(1, len(detectors) + 1)]
    centres = np.concatenate(list(_CENTRES.values())).round(2)
    bands = make_bands(len(names), names=names, wavelength=centres, fwhm=[_FWHM] * len(names))
    metadata = next(iter(matching(file.siblings(), rf"{re.escape(scene)}_MTL.*")), None)
    factors = parse_mtl(read_text(metadata)).get("RADIANCE_SCALING") if metadata else None
    scaling = {}
    for name, detector in zip(names, detectors, strict=True) if metadata and factors else ():
        key = f"SCALING_FACTOR_{detector}"
        scaling[name] = (1 / (number((factors or {}).get(key), metadata or file, key) or 1), 0.0)
    kind = f"Hyperion {'radiance' if scaling else 'counts'}"
    return Scene(kind, bands, scaling, metadata=metadata)


def _without_empty_bands(product: Product) -> Product:
    """The bands that were never calibrated are delivered all the same, as zeros."""
    seen = [_middle_row(image).any() for image in product.images]
    images = (
        replace(image, bands=replace(image.bands, good=image.bands.good & (lit or not any(seen))))
        for image, lit in zip(product.images, seen, strict=True)
    )
    return replace(product, images=tuple(images))


def _middle_row(image: Image) -> np.ndarray:
    _, height, width = image.source.shape
    return image.source.read(slice(height // 2, height // 2 + 1), slice(0, width))


FAMILY = Family(
    r"(?P<scene>EO1H\w+?)_(?P<layer>B\d{3})(_L1\w+)?\.tiff?", _describe, amend=_without_empty_bands
)

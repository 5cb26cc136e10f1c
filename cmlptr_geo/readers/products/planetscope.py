"""PlanetScope analytic scenes of four or eight bands, with their usable data mask (UDM2)."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from cmlptr_geo.imagery.bands import Bands
from cmlptr_geo.readers.files import File, matching
from cmlptr_geo.readers.gdal import holds_counts, open_mask, with_image
from cmlptr_geo.readers.product import Mask, Product, uses_masks
from cmlptr_geo.readers.sensors import PLANETSCOPE_EDGES, planetscope_bands
from cmlptr_geo.settings import ReadSettings

IMAGE = r"(?!.*udm).*_AnalyticMS.*\.tiff?"
MASK = r".*udm2.*\.tiff?"
_NAMES = {4: ["blue", "green", "red", "nir"], 8: list(PLANETSCOPE_EDGES)}


def is_scene(file: File, bands: Bands) -> bool:
    if len(bands) not in _NAMES:
        return False
    return bool(matching([file], IMAGE)) or [name.lower() for name in bands.names] == _NAMES[8]


def as_scene(product: Product, settings: ReadSettings) -> Product:
    """Add what Planet leaves out of the GeoTIFF."""
    (image,) = product.images
    file = image.source.file
    if np.isnan(image.bands.wavelength).all():
        names = [name.lower() for name in image.bands.names]
        known = set(names) <= set(PLANETSCOPE_EDGES)
        image = replace(image, bands=planetscope_bands(names if known else _NAMES[len(names)]))
    radiance = matching([file], IMAGE) and "_SR" not in file.name.upper()
    if holds_counts(image) and not radiance:
        image = replace(image, scale=1e-4)
    scene = re.split("(?i)_AnalyticMS", file.stem)[0]
    udm2 = matching(file.siblings(), rf"{re.escape(scene)}_udm2.*\.tiff?")
    udm2.sort(key=lambda mask: ("clip" in mask.name) != ("clip" in file.name))
    if udm2 and uses_masks(settings):
        product = replace(product, masks=(*product.masks, open_udm2(udm2[0])))
    return with_image(product, "PlanetScope", **vars(image))


def open_udm2(file: File) -> Mask:
    return open_mask(file, "UDM2: shadow, heavy haze, cloud", layers=(3, 5, 6))

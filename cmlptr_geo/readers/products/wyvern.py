"""Wyvern's Dragonette cubes, where the GeoTIFF comes without its STAC item."""

from __future__ import annotations

import re
from dataclasses import replace

from cmlptr_geo.readers.drivers.gdal import holds_counts, with_image
from cmlptr_geo.readers.masks.quality_files import cloud_mask_beside
from cmlptr_geo.readers.product import Product
from cmlptr_geo.settings import ReadSettings

IMAGE = r"wyvern_(?!.*(mask|preview|thumbnail)).*\.tiff?"


def as_scene(product: Product, settings: ReadSettings) -> Product:
    """Level 2A's integers are ten-thousandths of reflectance; Level 1B's floats are radiance."""
    (image,) = product.images
    file, name = image.source.file, f"{image.source.file.stem}_data_mask"
    masks = cloud_mask_beside(file, rf"{re.escape(name)}\.tiff?", name + file.suffix, settings)
    product = replace(product, masks=(*product.masks, *masks))
    return with_image(product, "Wyvern", scale=1e-4 if holds_counts(image) else image.scale)

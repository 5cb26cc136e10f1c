"""What rasters that belong to no known product tell by their names, and by lying together."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile

import numpy as np

from cmlptr_geo.readers import envi
from cmlptr_geo.readers.band_tags import wavelengths_in_names
from cmlptr_geo.readers.files import File
from cmlptr_geo.readers.gdal import with_image
from cmlptr_geo.readers.product import Product
from cmlptr_geo.readers.quality_files import open_quality
from cmlptr_geo.readers.sensors import nominal_bands
from cmlptr_geo.settings import ReadSettings


def named_after_files(products: list[Product]) -> list[Product]:
    """Call single bands after their files, and know 'red.tif' and 'nir.tif' for what they are."""
    lone = {
        index: product.images[0].source.file.stem
        for index, product in enumerate(products)
        if len(products) > 1 and [image.bands.names for image in product.images] == [("band 1",)]
    }
    words = {i: re.findall(r"(?i)(?:SR_)?[^_. -]*$", stem)[0] for i, stem in lone.items()}
    distinct = list(dict.fromkeys(words.values()))
    nominal = nominal_bands(distinct)
    named = list(products)
    for index, stem in lone.items():
        bands = replace(products[index].images[0].bands, names=(stem,))
        if np.isnan(bands.wavelength[0]):
            bands = replace(bands, wavelength=wavelengths_in_names([stem]))
            bands = nominal.take([distinct.index(words[index])]) if nominal else bands
        named[index] = with_image(products[index], products[index].kind, bands=bands)
    return named


def with_listed_masks(
    products: list[Product], files: Sequence[File], settings: ReadSettings
) -> list[Product]:
    """Each mask goes to the products whose paths agree with its own for the most whole words."""
    products = list(products)
    for given in files:
        file = envi.find_data(given) if given.suffix == ".hdr" else given
        if any(mask.source.file == file for product in products for mask in product.masks):
            continue
        masks = open_quality([file], settings)
        shared = [_shared_words(file, product.images[0].source.file) for product in products]
        for index in np.flatnonzero(np.equal(shared, max(shared))):
            products[index] = replace(products[index], masks=(*products[index].masks, *masks))
    return products


def _shared_words(one: File, other: File) -> int:
    words = [re.split(r"[/\\_. -]", str(file)) for file in (one, other)]
    return sum(1 for _ in takewhile(lambda pair: pair[0] == pair[1], zip(*words, strict=False)))

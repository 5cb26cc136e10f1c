"""What rasters that belong to no known product tell by their names, and by lying together."""

from __future__ import annotations

import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile

import numpy as np

from cmlptr_geo.core.account import warn
from cmlptr_geo.readers.bands.sensors import nominal_bands
from cmlptr_geo.readers.bands.tags import wavelengths_in_names
from cmlptr_geo.readers.drivers import envi
from cmlptr_geo.readers.drivers.gdal import with_image
from cmlptr_geo.readers.masks.quality_files import open_quality
from cmlptr_geo.readers.product import Product, option
from cmlptr_geo.readers.storage.files import File
from cmlptr_geo.settings import ReadSettings

logger = logging.getLogger(__name__)


def named_after_files(products: list[Product]) -> list[Product]:
    """Call single bands after their files, and know 'red.tif' and 'nir.tif' for what they are."""
    lone = {
        index: product.images[0].source.file.stem
        for index, product in enumerate(products)
        if len(products) > 1 and [image.bands.names for image in product.images] == [("band 1",)]
    }
    words = dict(zip(lone, _last_telling_words(list(lone.values())), strict=True))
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


def report_unused(files: Sequence[File], settings: ReadSettings) -> None:
    if files:
        logger.info("Not used as bands: %s", ", ".join(file.name for file in files))
    masks = [file for file in files if re.search(r"(?i)(?<!quality_)mask$", file.stem)]
    if masks and settings.mask is None:
        warn(
            f"{masks[0]} is named as a mask, but its codes are not known, so it is not applied;"
            f" give it, or 'none', to {option('mask')}"
        )


def _last_telling_words(stems: Sequence[str]) -> list[str]:
    """Each name's last word before the ending that all share: B04 in 'S2_B04_(Raw)'."""
    names = [re.findall(r"(?i)(?:SR_)?[^_. -]+", stem) or [""] for stem in stems]
    while len({words[-1] for words in names}) == 1 < min(map(len, names)):
        names = [words[:-1] for words in names]
    return [words[-1] for words in names]


def _shared_words(one: File, other: File) -> int:
    words = [re.split(r"[/\\_. -]", str(file)) for file in (one, other)]
    return sum(1 for _ in takewhile(lambda pair: pair[0] == pair[1], zip(*words, strict=False)))

"""Landsat Collection 2 Level 2: a scene's MTL file, or loose band files."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from dataclasses import replace

from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.files import File, matching
from cmlptr_geo.readers.gdal import holds_counts, open_gdal, open_mask, with_image
from cmlptr_geo.readers.masks import coded_layer
from cmlptr_geo.readers.product import Product, join_products, uses_masks, warn_unmasked
from cmlptr_geo.readers.sensors import named_bands
from cmlptr_geo.readers.text import number, read_text, read_xml
from cmlptr_geo.settings import ReadSettings

METADATA = r".*_MTL\.(txt|xml|json)"
_SCENE = r"(L[COTE]0([45789])_L2S[PR]_\w+?)"
_BAND_FILE = rf"{_SCENE}_(?:SR_B([1-7])|QA_PIXEL|QA_RADSAT)\.tiff?"
_SCALE, _OFFSET = 2.75e-5, -0.2
Groups = dict[str, dict[str, str]]


def are_band_files(files: Sequence[File]) -> bool:
    return len(matching(files, _BAND_FILE)) == len(files) and bool(matching(files, r".*_SR_B.*"))


def default_band_files(files: Sequence[File]) -> list[File]:
    found = matching(files, rf"{_SCENE}_SR_B[1-7]\.tiff?")
    scenes = sorted({file.name.upper().rpartition("_SR_")[0] for file in found})
    if len(scenes) > 1:
        raise CmlptrError(f"{scenes[0]} and {scenes[1]} lie together; list the band files of one")
    return found


def open_scene(file: File, settings: ReadSettings) -> Product:
    contents = _read_mtl(file).get("PRODUCT_CONTENTS", {})
    level = contents.get("PROCESSING_LEVEL", "not Collection 2")
    if not level.startswith("L2"):
        raise CmlptrError(f"{file} is {level}; order Collection 2 Level 2 (surface reflectance)")
    names = [name for name in contents.values() if re.fullmatch(r"(?i)\w+_SR_B\d\.tiff?", name)]
    if uses_masks(settings) and "FILE_NAME_QUALITY_L1_PIXEL" in contents:
        names.append(contents["FILE_NAME_QUALITY_L1_PIXEL"])
    files = []
    for name in names:
        if found := file.sibling(name):
            files.append(found)
        elif "QA_" in name:
            warn_unmasked(file.beside(name), "missing")
        else:
            raise CmlptrError(
                f"{file} lists {name}, which is missing; download it, or list the band files that"
                " you have"
            )
    if not are_band_files(files):
        raise CmlptrError(f"{file} lists no surface reflectance bands; get the original file")
    return open_band_files(files, settings, file)


def open_band_files(
    files: Sequence[File], settings: ReadSettings, metadata: File | None = None
) -> Product:
    """The files in the order given, with the scene's MTL and quality bands if they lie beside."""
    matches = [match for file in files if (match := re.fullmatch(_BAND_FILE, file.name, re.I))]
    scene = matches[0][1]
    metadata = metadata or files[0].sibling(*(f"{scene}_MTL.{e}" for e in ("txt", "xml", "json")))
    # The same keys recur in the Level 1 group, with other values.
    factors = _read_mtl(metadata).get("LEVEL2_SURFACE_REFLECTANCE_PARAMETERS") if metadata else None
    products = []
    for file, match in zip(files, matches, strict=True):
        satellite, band = match[2], match[3]
        if band is None:
            continue
        product = open_gdal(file, settings)
        (image,) = product.images
        if len(image.bands) != 1 or (band == "6" and satellite in "457"):
            raise CmlptrError(f"{file} is not one reflective band; leave it out")
        image = replace(image, bands=named_bands(f"landsat{satellite}", [f"B{band}"]))
        if holds_counts(image):
            scale, offset = _SCALE, _OFFSET
            if metadata and factors:
                keys = (f"REFLECTANCE_{term}_BAND_{band}" for term in ("MULT", "ADD"))
                scale, offset = (number(factors.get(key), metadata, key) for key in keys)
            image = replace(image, scale=scale, offset=offset, nodata=0)
        products.append(with_image(product, f"Landsat {satellite} Level 2", **vars(image)))
    beside = (files[0].sibling(f"{scene}_QA_{layer}.TIF") for layer in ("PIXEL", "RADSAT"))
    masks = [
        open_mask(file, *layer)
        for file in dict.fromkeys([*files, *beside])
        if file and uses_masks(settings) and (layer := coded_layer(file.stem))
    ]
    product = join_products(products)
    sidecars = (*product.sidecars, *([metadata] if metadata else []))
    return replace(product, masks=tuple(masks), sidecars=sidecars)


def parse_mtl(text: str) -> Groups:
    """Each group's own keys and values."""
    groups: Groups = {}
    opened: list[str] = []
    for line in text.split("\n"):
        key, equals, value = (part.strip().strip('"') for part in line.partition("="))
        if key.upper() == "GROUP":
            opened.append(value.upper())
        elif key.upper() == "END_GROUP":
            del opened[-1:]
        elif equals and opened:
            groups.setdefault(opened[-1], {})[key.upper()] = value
    return groups


def _read_mtl(file: File) -> Groups:
    if file.suffix == ".xml":
        return {group.tag: {e.tag: e.text or "" for e in group} for group in read_xml(file)}
    if file.suffix == ".txt":
        return parse_mtl(read_text(file))
    try:
        groups = json.loads(read_text(file))["LANDSAT_METADATA_FILE"]
        return {name: {k: str(v) for k, v in group.items()} for name, group in groups.items()}
    except (TypeError, AttributeError, KeyError):
        raise CmlptrError(f"{file} is no Collection 2 MTL file; get the original") from None

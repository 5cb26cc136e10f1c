"""A STAC item on disk, with its bands in the form of STAC 1.1 or of the older extensions."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any
from urllib.parse import unquote

import numpy as np

from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.imagery.bands import Bands
from cmlptr_geo.readers.files import File
from cmlptr_geo.readers.gdal import holds_counts, open_gdal, open_mask, with_image
from cmlptr_geo.readers.limits import MAX_TEXT_BYTES
from cmlptr_geo.readers.masks import coded_layer
from cmlptr_geo.readers.product import (
    Product,
    check_length,
    join_products,
    make_bands,
    option,
    uses_masks,
    warn,
)
from cmlptr_geo.readers.products.sentinel2 import SATURATED
from cmlptr_geo.readers.sensors import (
    SENTINEL2_60M,
    SENTINEL2_BANDS,
    band_key,
    named_bands,
    nominal_bands,
)
from cmlptr_geo.readers.text import read_text
from cmlptr_geo.settings import ReadSettings

Json = Mapping[str, Any]
_NOT_DATA = {"thumbnail", "overview", "visual", "metadata", "temperature"}
_RASTER = r"(?i)\.(tiff?|jp2|vrt)(\?.*)?$"


def is_item(file: File) -> bool:
    return file.size() <= MAX_TEXT_BYTES and '"stac_version"' in read_text(file)


def open_item(file: File, settings: ReadSettings) -> Product:
    try:
        item = json.loads(read_text(file))
        if item.get("type") != "Feature" or "assets" not in item:
            raise CmlptrError(f"{file} is no STAC item; give the JSON file of one scene")
        return _open_assets(file, item, settings)
    except (AttributeError, TypeError, KeyError, json.JSONDecodeError) as error:
        raise CmlptrError(f"{file} is no valid STAC item ({error}); mend it") from None


def _open_assets(file: File, item: Json, settings: ReadSettings) -> Product:
    properties = item.get("properties") or {}
    platform = str(properties.get("platform") or properties.get("constellation") or "").lower()
    sentinel = re.sub(r"\W", "", platform).startswith("sentinel2")
    rasters = {
        key: asset
        for key, asset in item["assets"].items()
        if (re.search(_RASTER, asset["href"]) or re.search("tiff|jp2", asset.get("type") or ""))
        and not _NOT_DATA & {key, *asset.get("roles", ())}
    }
    coded = {key: layer for key in rasters if (layer := coded_layer(key))}
    data = {key: asset for key, asset in rasters.items() if key not in coded}
    listed = {
        key: _band_entries(asset) or (_band_entries(properties) if len(data) == 1 else [])
        for key, asset in data.items()
    }
    for key, entries in listed.items():
        if len(entries) <= 1:
            listed[key] = [{"name": key, **(entries[0] if entries else {})}]
    described = {key: _bands(entries, sentinel) for key, entries in listed.items()}
    spectral = [key for key in data if (described[key].wavelength < 2600).any()] or list(data)
    # Catalogues offer one band in several formats and sizes: take the finest, and COG before JP2.
    spectral.sort(key=lambda key: (data[key].get("gsd") or 0, "jp2" in key))
    distinct = {described[key].names: key for key in reversed(spectral)}
    keys = [key for key in data if key in distinct.values()]
    if sentinel:
        keys = [key for key in keys if described[key].names[0] not in SENTINEL2_60M] or keys
    if not keys:
        raise CmlptrError(f"{file} has no GeoTIFF or JPEG 2000 data asset; give the image itself")
    keys.sort(key=lambda key: np.nan_to_num(described[key].wavelength[0], nan=np.inf))
    products = []
    for key in keys:
        product = open_gdal(_asset_file(file, data[key]), settings)
        product = _described(file, product, listed[key], described[key])
        if sentinel:
            product = _with_sentinel_offset(file, product, properties, settings)
        products.append(product)
    masks = {}
    for key in sorted(coded, key=lambda key: "jp2" in key) if uses_masks(settings) else ():
        if coded[key][0] not in masks:
            masks[coded[key][0]] = open_mask(_asset_file(file, rasters[key]), *coded[key])
    product = join_products(products)
    return replace(
        product, masks=(*product.masks, *masks.values()), sidecars=(*product.sidecars, file)
    )


def _band_entries(holder: Json) -> list[dict[str, Any]]:
    """One mapping a band, without prefixes. An asset's own fields hold for all its bands."""

    def plain(fields: Json) -> dict[str, Any]:
        return {key.rpartition(":")[2]: value for key, value in fields.items()}

    shared = plain({k: v for k, v in holder.items() if re.match("nodata|raster:|eo:", k)})
    shared.pop("bands", None)
    lists = [holder.get(key) or [] for key in ("raster:bands", "eo:bands", "bands")]
    entries = [
        dict(shared) for _ in range(max(*map(len, lists), "href" in holder and bool(shared)))
    ]
    for listed in lists:
        for entry, fields in zip(entries, listed, strict=False):
            entry.update(plain(fields))
    return entries


def _bands(entries: list[dict[str, Any]], sentinel: bool) -> Bands:
    names = [entry.get("name") and str(entry["name"]) for entry in entries]
    bands = make_bands(
        len(entries),
        names=names,
        wavelength=[entry.get("center_wavelength") for entry in entries],
        fwhm=[entry.get("full_width_half_max") for entry in entries],
        units="um",
    )
    if sentinel and (centres := _or_nominal(bands, entries, True).wavelength).min() > 0:
        # Catalogues give Sentinel-2 widths that are far too wide, so its curves are used.
        known = named_bands("sentinel2", SENTINEL2_BANDS)
        keys = [band_key(name) for name in SENTINEL2_BANDS]
        return known.take(
            [
                keys.index(key) if key in keys else int(np.abs(known.wavelength - centre).argmin())
                for key, centre in zip(map(band_key, bands.names), centres, strict=True)
            ]
        )
    return _or_nominal(bands, entries, False)


def _or_nominal(bands: Bands, entries: list[dict[str, Any]], numbered: bool) -> Bands:
    if np.isfinite(bands.wavelength).any():
        return bands
    names = [str(entry.get("common_name") or entry.get("name")) for entry in entries]
    return nominal_bands(names, numbered=numbered) or bands


def _described(
    file: File, product: Product, entries: list[dict[str, Any]], bands: Bands
) -> Product:
    """The raster with what the item says about it. The item outranks the raster's own tags."""
    (image,) = product.images
    own, count = image.bands, len(image.bands)
    if np.isfinite(bands.wavelength).any():
        check_length(file, f"band entries of {image.source.file.name}", len(bands), count)
        widths = np.where(np.isnan(bands.fwhm), own.fwhm, bands.fwhm)
        image = replace(image, bands=replace(bands, fwhm=widths, good=own.good))
    changes: dict[str, Any] = vars(image).copy()
    for key in ("scale", "offset", "nodata"):
        if all(entry.get(key) is not None for entry in entries) and len(entries) in (1, count):
            changes[key] = np.array([float(entry[key]) for entry in entries])
    return with_image(product, "STAC item", **changes)


def _with_sentinel_offset(
    file: File, product: Product, properties: Json, settings: ReadSettings
) -> Product:
    (image,) = product.images
    if holds_counts(image):  # the offset is in the pixels, and only the baseline says so
        raised = float(properties.get("s2:processing_baseline") or 0) >= 4
        image = replace(image, scale=1e-4, offset=-0.1 if raised else 0.0)
    if properties.get("earthsearch:boa_offset_applied") and np.any(image.offset):
        image = replace(image, offset=0.0)
        if settings.offset is None:
            warn(
                f"{file} declares an offset but says that it has been applied, so 0 is used;"
                f" if values are 0.1 too high, give -0.1 to {option('offset')}"
            )
    nodata = 0 if image.nodata is None else image.nodata
    image = replace(image, nodata=nodata, other_fills=(SATURATED,))
    return with_image(product, product.kind, **vars(image))


def _asset_file(item: File, asset: Json) -> File:
    href = asset["href"]
    if re.match(r"\w+://|/", href):
        return File.at(href)
    for name in (href, unquote(href)):
        if item.beside(name).exists():
            return item.beside(name)
    raise CmlptrError(f"{item} lists {href}, which is missing; download it, or drop that asset")

"""A STAC item's scene: its reflective assets, scaled and masked."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from cmlptr_geo.core.account import warn
from cmlptr_geo.core.bands import Bands
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.bands.sensors import SENTINEL2_60M
from cmlptr_geo.readers.drivers.gdal import holds_counts, open_gdal, open_mask
from cmlptr_geo.readers.masks.codes import code_of, coded_layer, is_chosen
from cmlptr_geo.readers.product import (
    Image,
    Mask,
    Product,
    check_length,
    join_products,
    option,
    uses_masks,
    warn_unmasked,
)
from cmlptr_geo.readers.products import eopf, hls, landsat
from cmlptr_geo.readers.products.band_files import wanted
from cmlptr_geo.readers.products.sentinel2 import SATURATED
from cmlptr_geo.readers.stac.bands import Entries, Json, band_entries, bands_in, sensor_of
from cmlptr_geo.readers.stac.items import Item, as_item, is_item
from cmlptr_geo.readers.stacking.times import time_in_tags
from cmlptr_geo.readers.storage.failures import failures_named
from cmlptr_geo.readers.storage.files import File
from cmlptr_geo.readers.storage.remote import Signer
from cmlptr_geo.readers.storage.text import number
from cmlptr_geo.settings import ReadSettings

__all__ = ["Item", "as_item", "faults_named", "is_item", "open_item", "rasters_of"]

_PICTURES = {"thumbnail", "overview", "visual"}
_NOT_DATA = {"metadata", "temperature", "data-mask", "cloud", "snow-ice", "saturation"}
_RASTER = r"(?i)\.(tiff?|jp2|vrt)(\?.*)?$"


def open_item(
    given: Any, settings: ReadSettings, sign: Signer | None = None, remote: bool = False
) -> Product:
    """`given` is a File, an Item, a dict or a pystac.Item. See `Item` for the rest."""
    item = as_item(given)
    item = replace(item, sign=sign or item.sign, remote=remote or item.remote)
    if item.fields.get("type") != "Feature" or "assets" not in item.fields:
        raise CmlptrError(f"{item} is no STAC item; give the JSON file of one scene")
    with faults_named(item):
        product = _open_store(item, settings) or _open_assets(item, settings)
        time = time_in_tags(item.fields.get("properties") or {})
    own = [item.file] if item.file and item.file.is_local and item.file.exists() else []
    return replace(product, sidecars=(*product.sidecars, *own), time=time or product.time)


@contextmanager
def faults_named(item: Item) -> Iterator[None]:
    """Any field of an item may hold the wrong kind of value."""
    try:
        with failures_named(item):
            yield
    except (AttributeError, TypeError) as error:
        raise CmlptrError(f"{item} is no valid STAC item ({error}); mend it") from None


def rasters_of(item: Item) -> dict[str, Json]:
    """The assets that GDAL can read, other than pictures: the finest first, and COG before JP2."""
    rasters = {
        key: asset
        for key, asset in item.fields["assets"].items()
        if re.search(_RASTER, asset.get("href", ""))
        or re.search("tiff|jp2", str(asset.get("type")))
        if not _PICTURES & {key, *(asset.get("roles") or ())}
    }

    def rank(key: str) -> tuple[float, bool]:
        entries = band_entries(rasters[key])
        metres = (entries[0].get("spatial_resolution") if entries else None) or rasters[key].get(
            "gsd"
        )
        in_key = re.search(r"[_-](\d+)m", key)
        return float(metres or (in_key[1] if in_key else 0)), "jp2" in key

    return {key: rasters[key] for key in sorted(rasters, key=rank)}


def _open_store(item: Item, settings: ReadSettings) -> Product | None:
    """EOPF's items name groups of one Zarr store."""
    for asset in () if rasters_of(item) else item.fields["assets"].values():
        if found := re.match(r".*_MSIL.*?\.zarr", asset.get("href", "")):
            store = item.asset_file(found[0])
            if groups := eopf.own_groups(store):
                return eopf.open_scene(store, groups, settings)
    return None


def _open_assets(item: Item, settings: ReadSettings) -> Product:
    properties, sensor = item.fields.get("properties") or {}, sensor_of(item.fields)
    rasters = rasters_of(item)
    quality = {
        key: asset
        for key, asset in rasters.items()
        if code_of(key) or code_of(File(asset["href"]).stem) or is_chosen(settings, key)
    }
    data = [
        key
        for key, asset in rasters.items()
        if key not in quality and not _NOT_DATA & {key, *(asset.get("roles") or ())}
    ]
    listed = {}
    for key in data:
        entries = band_entries(rasters[key]) or (band_entries(properties) if len(data) == 1 else [])
        listed[key] = entries if len(entries) > 1 else [{"name": key, **next(iter(entries), {})}]
    described = {key: bands_in(entries, sensor) for key, entries in listed.items()}
    keys = _spectral_keys(described, sensor, settings)
    if not keys:
        raise CmlptrError(f"{item} has no GeoTIFF or JPEG 2000 data asset; give the image itself")
    keys.sort(key=list(item.fields["assets"]).index)
    keys.sort(key=lambda key: np.nan_to_num(described[key].wavelength[0], nan=np.inf))

    products = []
    for key in keys:
        file = item.asset_file(rasters[key]["href"])
        if file.is_local and not file.exists():
            raise CmlptrError(
                f"{item} lists {rasters[key]['href']}, which is missing; download it, or drop that"
                " asset"
            )
        product = open_gdal(file, settings)
        image = _described(item, product.images[0], listed[key], described[key])
        products.append(replace(product, images=(_scaled(item, image, sensor, settings),)))
    product = join_products(products)
    masks = _masks(item, quality, settings) if uses_masks(settings) else []
    if sensor and not quality:
        warn_unmasked("asset", f"missing from {item}", settings)
    return replace(product, kind="STAC item", masks=(*product.masks, *masks))


def _spectral_keys(
    described: dict[str, Bands], sensor: str | None, settings: ReadSettings
) -> list[str]:
    """The first asset of each band: catalogues offer one in several formats and sizes."""
    reflective = [key for key, bands in described.items() if (bands.wavelength < 2600).any()]
    known = [key for key in reflective if any(described[key].curves)]
    first = {described[key].names: key for key in reversed(known or reflective or list(described))}
    optional = () if not sensor else SENTINEL2_60M if "sentinel" in sensor else ("B9",)
    names = wanted([names[0] for names in first], optional, settings)
    return [key for own, key in first.items() if own[0] in names]


def _masks(item: Item, quality: dict[str, Json], settings: ReadSettings) -> list[Mask]:
    masks: dict[str, Mask] = {}
    for key, asset in quality.items():
        code = code_of(key) or code_of(File(asset["href"]).stem)
        if code and code.name in masks:
            continue
        file = item.asset_file(asset["href"])
        if file.is_local and not file.exists():
            warn_unmasked(file, "missing", settings)
        elif chosen := is_chosen(settings, key) and coded_layer(key, settings):
            masks[code.name if code else key] = open_mask(file, *chosen)
        elif code:
            masks[code.name] = open_mask(file, code.description, code.rule, code.layers)
    return list(masks.values())


def _described(item: Item, image: Image, entries: Entries, bands: Bands) -> Image:
    """The raster with what the item says about it. The item outranks the raster's own tags."""
    own, count = image.bands, len(image.bands)
    if np.isfinite(bands.wavelength).any():
        check_length(item, f"band entries of {image.source.file.name}", len(bands), count)
        widths = np.where(np.isnan(bands.fwhm), own.fwhm, bands.fwhm)
        image = replace(image, bands=replace(bands, fwhm=widths, good=own.good))
    elif len(bands) == count and own.names == tuple(f"band {i + 1}" for i in range(count)):
        image = replace(image, bands=replace(own, names=bands.names))
    changes: dict[str, Any] = {}
    for key in ("scale", "offset", "nodata") if len(entries) in (1, count) else ():
        if None not in (given := [entry.get(key) for entry in entries]):
            numbers = given if key == "nodata" else [number(value, item, key) for value in given]
            changes[key] = np.array(numbers, float)
    return replace(image, **changes)


def _scaled(item: Item, image: Image, sensor: str | None, settings: ReadSettings) -> Image:
    """With the producer's own scale, where the catalogue leaves it out or has it wrong."""
    name = image.source.file.name
    if landsat.is_level2(image.source.file):
        scaling, nodata = landsat.SCALING, 0
    elif hls.FAMILY.match(image.source.file):
        scaling, nodata = hls.SCALING, hls.NODATA
    elif "_nbar" in name:  # Digital Earth Australia
        scaling, nodata = (1e-4, 0.0), -999
    elif sensor and "sentinel" in sensor:
        return _with_sentinel_offset(item, image, settings)
    else:
        return image
    if holds_counts(image):
        image = replace(image, scale=scaling[0], offset=scaling[1])
    return replace(image, nodata=nodata) if image.nodata is None else image


def _with_sentinel_offset(item: Item, image: Image, settings: ReadSettings) -> Image:
    properties = item.fields.get("properties") or {}
    doubt = None
    if holds_counts(image):  # the offset is in the pixels, and only the baseline says so
        in_name = re.search(r"_N(\d\d)\d\d_", f"{item.fields.get('id')} {image.source.file}")
        baseline = properties.get("s2:processing_baseline") or (in_name and in_name[1])
        image = replace(image, scale=1e-4, offset=-0.1 if float(baseline or 0) >= 4 else 0.0)
        doubt = None if baseline else "gives neither an offset nor a processing baseline"
    if properties.get("earthsearch:boa_offset_applied") and np.any(image.offset):
        image = replace(image, offset=0.0)
        doubt = "declares an offset but says that it has been applied"
    if doubt and settings.offset is None:
        warn(
            f"{item} {doubt}, so 0 is used; if values are 0.1 too high, give -0.1 to"
            f" {option('offset')}"
        )
    nodata = 0 if image.nodata is None else image.nodata
    return replace(image, nodata=nodata, other_fills=(SATURATED,))

"""Open a STAC item's scene: its reflective assets, scaled and masked."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from cmlptr_geo.core import account
from cmlptr_geo.core.arrays.times import time_in_tags
from cmlptr_geo.core.bands import Bands
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.drivers.gdal import open_gdal, open_mask
from cmlptr_geo.readers.masks.codes import coded_layer, is_chosen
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
from cmlptr_geo.readers.products import dlr, eopf
from cmlptr_geo.readers.stac.assets import (
    AssetChoice,
    Entries,
    mask_code,
    rasters_of,
    select,
    sensor_of,
)
from cmlptr_geo.readers.stac.items import Item, Json, as_item, is_item
from cmlptr_geo.readers.stac.scaling import scaled
from cmlptr_geo.readers.storage.failures import failures_named
from cmlptr_geo.readers.storage.files import File, matching
from cmlptr_geo.readers.storage.text import number
from cmlptr_geo.settings import ReadSettings

__all__ = ["Item", "as_item", "is_item", "open_item", "rasters_of"]

T = TypeVar("T")


def open_item(given: Any, settings: ReadSettings) -> Product:
    """`given` is a File, an Item, a dict or a pystac.Item."""
    item = as_item(given)
    if item.fields.get("type") != "Feature" or "assets" not in item.fields:
        raise CmlptrError(f"{item} is no STAC item; give the JSON file of one scene")
    with failures_named(item):
        product = (
            _open_eopf(item, settings) or _open_dlr(item, settings) or _open_assets(item, settings)
        )
    own = [item.file] if item.file and item.file.is_local and item.file.exists() else []
    time = time_in_tags(item.properties) or product.time
    return replace(product, sidecars=(*product.sidecars, *own), time=time)


def _open_eopf(item: Item, settings: ReadSettings) -> Product | None:
    """EOPF's items name groups of one Zarr store."""
    for asset in () if rasters_of(item) else item.assets.values():
        if found := re.match(r".*_MSIL.*?\.zarr", asset["href"]):
            store = item.asset_files({**asset, "href": found[0], "alternate": None})[0]
            if groups := eopf.own_groups(store):
                return eopf.open_scene(store, groups, settings, item.properties)
    return None


def _open_dlr(item: Item, settings: ReadSettings) -> Product | None:
    """EnMAP's and DESIS's wavelengths, gains and empty bands are in the asset METADATA.XML."""
    listed = [a for a in item.assets.values() if matching([File(a["href"])], dlr.METADATA)]
    if not listed:
        return None
    files = [item.asset_files(asset)[0] for asset in (listed[0], *rasters_of(item).values())]
    if files[0].is_local and not files[0].exists():
        account.warn(f"{item} lists {files[0].name}, which has its scale, but that is missing")
        return None
    present = [file for file in files if not file.is_local or file.exists()]
    return dlr.open_scene(files[0], settings, present)


def _open_assets(item: Item, settings: ReadSettings) -> Product:
    selection = select(item, settings)
    if not selection.bands:
        raise CmlptrError(f"{item} has no GeoTIFF or JPEG 2000 data asset; give the image itself")
    products, images = [], []
    for key, (entries, bands) in selection.bands.items():
        product = _opened(item, item.assets[key], partial(open_gdal, settings=settings))
        products.append(product)
        images.append(_described(item, product.images[0], entries, bands))
    product = replace(join_products(products), images=tuple(scaled(item, images, settings)))
    masks = _masks(item, selection.masks, settings) if uses_masks(settings) else []
    if sensor_of(item) and not selection.masks:
        warn_unmasked("asset", f"missing from {item}", settings)
    _account_for(item, selection)
    return replace(product, kind="STAC item", masks=(*product.masks, *masks))


def _opened(item: Item, asset: Json, open_file: Callable[[File], T]) -> T:
    """The first of an asset's copies that opens, or else the first one's error."""
    errors = []
    for file in item.asset_files(asset):
        if file.is_local and not file.exists():
            raise CmlptrError(
                f"{item} lists {asset['href']}, which is missing; download it, or drop that asset"
            )
        try:
            return open_file(file)
        except CmlptrError as error:
            errors.append(error)
    raise errors[0]


def _account_for(item: Item, selection: AssetChoice) -> None:
    if selection.shortfall:
        account.warn(f"{item} {selection.shortfall}; use another item of that day, if there is one")
    remedy = f"name them in {option('bands')} to use them"
    reason = "they are for atmospheric correction"
    account.left_out("layer", selection.optional, reason, remedy=remedy, image=str(item))
    reason = "they are pictures, copies of a band, or not reflectance"
    account.left_out("layer", selection.others, reason, image=str(item))


def _masks(item: Item, assets: Mapping[str, Json], settings: ReadSettings) -> list[Mask]:
    """One for each kind: an item may have its mask at several resolutions."""
    masks: dict[str, Mask] = {}
    for key, asset in assets.items():
        code = mask_code(key, asset)
        if code and code.name in masks:
            continue
        file = item.asset_files(asset)[0]
        if file.is_local and not file.exists():
            warn_unmasked(file, "missing", settings)
        elif chosen := is_chosen(settings, key) and coded_layer(key, settings):
            opener = partial(open_mask, description=chosen[0], rule=chosen[1])
            masks[code.name if code else key] = _opened(item, asset, opener)
        elif code:
            opener = partial(
                open_mask, description=code.description, rule=code.rule, layers=code.layers
            )
            masks[code.name] = _opened(item, asset, opener)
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

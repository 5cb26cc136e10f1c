"""Sentinel-2 as ESA's EOPF Zarr store, with its bands in a group for each resolution."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from rasterio.crs import CRS

from cmlptr_geo.core.account import left_out
from cmlptr_geo.core.arrays.times import time_in_tags
from cmlptr_geo.core.bands import Bands, Curve
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.bands.sensors import (
    SENTINEL2_60M,
    SENTINEL2_BANDS,
    bands_from_curves,
    named_bands,
    sentinel2_satellite,
)
from cmlptr_geo.readers.drivers.cf import finest_of_each, layers_of, product_of
from cmlptr_geo.readers.drivers.groups import group_names, open_tree
from cmlptr_geo.readers.masks.codes import coded_layer
from cmlptr_geo.readers.product import Product, option, warn_unmasked
from cmlptr_geo.readers.products.band_files import wanted
from cmlptr_geo.readers.products.sentinel2 import SATURATED
from cmlptr_geo.readers.storage.files import File
from cmlptr_geo.settings import ReadSettings

_BANDS = [f"measurements/reflectance/r{metres}m" for metres in (10, 20, 60)]
_CLASSES = "conditions/mask/l2a_classification/r20m"


def own_groups(file: File) -> list[str]:
    """The groups to read, or none if this is another kind of store."""
    if file.part:
        return []
    present = group_names(file, "zarr", (*_BANDS, _CLASSES))
    found = [group for group in (*_BANDS, _CLASSES) if group in present]
    return found if set(found) & set(_BANDS) else []


def open_scene(
    file: File, groups: list[str], settings: ReadSettings, listed: Mapping[str, Any] | None = None
) -> Product:
    """`listed` are the properties of the store's STAC item, which a store need not repeat."""
    with open_tree(file, "zarr", ["", *groups]) as tree:
        layers = {layer.name.upper(): layer for layer in finest_of_each(layers_of(file, tree))}
        names = wanted(
            [name for name in SENTINEL2_BANDS if name in layers], SENTINEL2_60M, settings
        )
        if not names:
            raise CmlptrError(f"{file} has no Sentinel-2 band in {groups[0]}; download it again")
        masks = [layer for layer in layers.values() if coded_layer(layer.name, settings)]
        product = product_of(file, "zarr", [layers[name] for name in names], masks, settings)
        properties = listed or tree[""].attrs.get("stac_discovery", {}).get("properties", {})
        other = tree[""].attrs.get("other_metadata", {})
    if not masks:
        warn_unmasked(f"{_CLASSES}/scl", f"missing from {file}", settings)
    code = other.get("horizontal_CRS_code")
    crs = product.images[0].crs or (CRS.from_user_input(code) if code else None)
    satellite = sentinel2_satellite(f"{file.path} {properties.get('platform')}")
    unused = [name for name in SENTINEL2_BANDS if name in layers and name not in names]
    remedy = f"name them in {option('bands')} to use them"
    left_out("layer", unused, "they are for atmospheric correction", remedy=remedy, image=str(file))
    images = (
        replace(
            image,
            crs=crs,
            bands=_band(name, other.get("band_description", {}), satellite),
            # Without a declared value, the scene's edges would be fetched in search of a fill.
            nodata=0 if np.any(image.scale != 1) else np.nan,
            other_fills=(SATURATED,) if np.any(image.scale != 1) else (),
        )
        for name, image in zip(names, product.images, strict=True)
    )
    return Product(
        "Sentinel-2 EOPF Zarr",
        tuple(images),
        tuple(replace(mask, crs=crs) for mask in product.masks),
        time=time_in_tags(properties),
    )


def _band(name: str, described: Mapping[str, Any], satellite: str) -> Bands:
    """With the satellite's own response curve, where the store has it."""
    with suppress(KeyError, TypeError, ValueError):
        facts = described[name.lower()]
        response = np.array(str(facts["spectral_response_values"]).split(), float).clip(0)
        steps = float(facts["spectral_response_step"]) * np.arange(len(response))
        if len(response) > 1 and response.max() > 0:
            curve = Curve(float(facts["wavelength_min"]) + steps, response)
            return bands_from_curves([name], [curve])
    return named_bands(satellite, [name])

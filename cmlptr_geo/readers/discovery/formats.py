"""Find the products in files, folders and archives, and tell which reader each needs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cmlptr_geo.core.account import warn
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.discovery.deliveries import FAMILIES, is_auxiliary, leads_in
from cmlptr_geo.readers.discovery.loose_files import (
    named_after_files,
    report_unused,
    with_listed_masks,
)
from cmlptr_geo.readers.drivers import envi, matrices
from cmlptr_geo.readers.drivers.cf import engine_of, open_cf
from cmlptr_geo.readers.drivers.gdal import open_gdal
from cmlptr_geo.readers.drivers.groups import array_shapes
from cmlptr_geo.readers.drivers.hdf5 import has_dimension_scales, open_hdf5
from cmlptr_geo.readers.masks.codes import code_of
from cmlptr_geo.readers.product import Product, Source, option
from cmlptr_geo.readers.products import (
    band_files,
    dlr,
    emit,
    eopf,
    landsat,
    neon,
    planetscope,
    prisma,
    sentinel2,
    snap,
    tanager,
    wyvern,
)
from cmlptr_geo.readers.products.compact import open_compact
from cmlptr_geo.readers.stac import items as stac_items
from cmlptr_geo.readers.stac import scene as stac
from cmlptr_geo.readers.stacking.times import time_in_file_name
from cmlptr_geo.readers.storage.archives import is_archive
from cmlptr_geo.readers.storage.failures import failures_named
from cmlptr_geo.readers.storage.files import File, matching
from cmlptr_geo.settings import ReadSettings

_SELF_DESCRIBING = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", b"\0\0\0\x0c", b"\x89PNG")


def find_products(inputs: Sequence[Any], settings: ReadSettings) -> list[Product]:
    """One product for each tile, scene or date, in the order given.

    `inputs` are Files, or STAC items in memory. The band files of a known product come back as
    one; any other raster is a product of its own.
    """
    return _open_all(inputs, settings, listed=True)


def _open_all(inputs: Sequence[Any], settings: ReadSettings, listed: bool) -> list[Product]:
    files = [given for given in inputs if isinstance(given, File) and not given.is_folder]
    scenes = {
        file: (f, scene) for f in FAMILIES[::-1] for scene in f.scenes(files) for file in scene
    }
    loose = [file for file in files if file not in scenes]
    masks = [file for file in loose if code_of(file.stem)]
    aside = {*masks, *filter(is_auxiliary, loose)}
    if len(aside) == len(inputs):
        masks, aside = [], set()
    report_unused([file for file in loose if file in aside and file not in masks], settings)

    products: list[Product] = []
    leads: dict[Source, int] = {}
    for position, given in enumerate(inputs):
        if not isinstance(given, File):
            found = [stac.open_item(given, settings)]
        elif given in aside or (given in scenes and given != scenes[given][1][0]):
            continue
        else:
            with failures_named(given):
                if given in scenes:
                    found = [band_files.open_scene(*scenes[given], settings, listed=listed)]
                else:
                    found = _open_file(given, settings)
        for product in found:
            # A pattern may catch a header and its data, which lead to the same product.
            first = leads.setdefault(product.images[0].source, position)
            if inputs[first] == given or not isinstance(given, File):
                products.append(_with_time(product))
    return with_listed_masks(named_after_files(products), masks, settings)


def _with_time(product: Product) -> Product:
    return replace(product, time=product.time or time_in_file_name(product.images[0].source.file))


def _open_file(file: File, settings: ReadSettings) -> list[Product]:
    if file.is_store:
        if groups := eopf.own_groups(file):
            return [eopf.open_scene(file, groups, settings)]
        return open_cf(file, "zarr", settings)
    if file.is_folder:
        return _open_container(file, settings)
    if file.is_local and not (file.member or Path(file.path).is_file()):
        raise CmlptrError(f"{file} is a pipe or a device; give a file, as it is read by window")
    if matching([file], landsat.METADATA) and file.is_local:
        return [landsat.open_scene(file, settings)]
    if stac_items.is_json(file):
        return [stac.open_item(item, settings) for item in stac_items.items_in(file)]
    if not file.is_local:
        return [_open_raster(file, settings)]
    if matrices.is_matrix(file):
        return [matrices.open_matrix(file, settings)]
    if is_archive(file.name, file.head(4)):
        if file.member:
            raise CmlptrError(f"{file} is one archive inside another; unpack the outer one")
        return _open_container(file, settings)
    if (engine := engine_of(file)) == "h5netcdf":
        return _open_hdf5(file, settings)
    return open_cf(file, engine, settings) if engine else [_open_image(file, settings)]


def _open_image(file: File, settings: ReadSettings) -> Product:
    """A local image, or the header that stands for one."""
    if matching([file], sentinel2.METADATA):
        return sentinel2.open_safe(file, settings)
    if metadata := dlr.find_metadata(file):
        return dlr.open_scene(metadata, settings)
    if snap.recognises(file):
        return snap.open_scene(file, settings)
    if file.head(4) == b"\x0e\x03\x13\x01":
        raise CmlptrError(f"{file} is HDF4, which cannot be read; order the GeoTIFF level")
    if file.suffix in (".tgz", ".7z", ".rar") or file.name.lower().endswith(".tar.gz"):
        raise CmlptrError(
            f"{file} is an archive other than ZIP or plain tar; unpack it and give the folder"
        )
    header = file if file.suffix == ".hdr" else None
    if header:
        file = envi.find_data(header)
    if file.head(4) not in _SELF_DESCRIBING and file.suffix not in (".vrt", ".jpg", ".jpeg"):
        if header := header or envi.find_header(file):
            return envi.open_envi(file, header, settings)
        if file.suffix in (".bsq", ".bil", ".bip", ".dat", ".raw", "") and not file.sibling(
            f"{file.stem}.hdr"
        ):
            raise CmlptrError(f"{file} has no header; put its {file.stem}.hdr beside it")
    return _open_raster(file, settings)


def _open_raster(file: File, settings: ReadSettings) -> Product:
    """A raster through GDAL, with what its header or its name adds."""
    if matching([file], wyvern.IMAGE) and (item := file.sibling(f"{file.stem}.json")):
        return stac.open_item(stac_items.downloaded(stac.as_item(item), alone=True), settings)
    product = open_compact(file, settings) or open_gdal(file, settings)
    bands = product.images[0].bands
    unknown = np.isnan(bands.wavelength).all()
    if unknown and (header := envi.find_header(file)):
        return envi.with_header(product, header, settings)
    if planetscope.is_scene(file, bands):
        return planetscope.as_scene(product, settings)
    if matching([file], wyvern.IMAGE):
        return wyvern.as_scene(product, settings)
    if unknown and settings.wavelengths is None and matching([file], dlr.IMAGE):
        warn(
            f"{file} comes without its METADATA.XML, which has its wavelengths and scale; put that"
            f" beside it, or give {option('wavelengths')}"
        )
    return product


def _open_hdf5(file: File, settings: ReadSettings) -> list[Product]:
    with open_hdf5(file) as root:
        for family in (prisma, tanager, emit, neon):
            if family.recognises(root):
                return [family.open_scene(file, root, settings)]
        labelled = has_dimension_scales(root, array_shapes(file, "h5netcdf"))
    return (
        open_cf(file, "h5netcdf", settings) if labelled else [matrices.open_matrix(file, settings)]
    )


def _open_container(container: File, settings: ReadSettings) -> list[Product]:
    """Every product in a folder or an archive."""
    products = _open_all(leads_in(container), settings, listed=False)
    # A VRT stands for the tiles that it lists.
    parts = {f for p in products for f in p.sidecars if f != p.images[0].source.file}
    return [p for p in products if p.images[0].source.file not in parts] or products

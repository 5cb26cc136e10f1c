"""Tell from a path which reader it needs."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers import envi
from cmlptr_geo.readers.archives import is_archive
from cmlptr_geo.readers.cf import open_cf
from cmlptr_geo.readers.files import File, matching
from cmlptr_geo.readers.gdal import open_gdal, open_mask, with_image
from cmlptr_geo.readers.hdf5 import open_hdf5
from cmlptr_geo.readers.masks import any_set, coded_layer
from cmlptr_geo.readers.product import Mask, Product, join_products, option
from cmlptr_geo.readers.products import (
    dlr,
    emit,
    landsat,
    neon,
    planetscope,
    prisma,
    sentinel2,
    tanager,
)
from cmlptr_geo.readers.products.stac import is_item, open_item
from cmlptr_geo.readers.sensors import nominal_bands
from cmlptr_geo.readers.windows import failures_named
from cmlptr_geo.settings import ReadSettings

_SELF_DESCRIBING = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", b"\0\0\0\x0c", b"\x89PNG")
# What marks a product in a folder or ZIP, the most telling first.
_LEADS = (
    "|".join((sentinel2.METADATA, dlr.METADATA, landsat.METADATA, planetscope.IMAGE)),
    dlr.IMAGE,
    r"(?!EMIT_L2A_(MASK|RFLUNCERT)).*\.(he5|h5|hdf5|nc|nc4)",
    r".*\.hdr",
    r".*\.(tiff?|jp2|vrt)",
    r".*\.(zip|tar)",
)


def find_products(files: Sequence[File], settings: ReadSettings) -> list[Product]:
    """One product for each tile or scene in these files, folders and archives."""
    return [open_product(files, settings)]


def open_product(files: Sequence[File], settings: ReadSettings) -> Product:
    """One product, or the bands of several files in the order given."""
    if not any(file.is_folder for file in files):
        for family in (sentinel2, landsat):
            if family.are_band_files(files):
                return family.open_band_files(files, settings)
    masks = [file for file in files if len(files) > 1 and coded_layer(file.stem)]
    products = []
    for file in files:
        if file not in masks or len(masks) == len(files):
            with failures_named(file):
                products.append(_open_file(file, settings))
    if len(products) > 1:
        products = _named_after_files(products)
    product = join_products(products)
    return replace(product, masks=(*product.masks, *(_open_mask(file) for file in masks)))


def open_user_mask(location: str | Path) -> Mask:
    try:
        file = File.at(location)
    except CmlptrError as error:
        raise CmlptrError(f"{error} given to {option('mask')}") from None
    with failures_named(file):
        return _open_mask(file)


def _open_mask(file: File) -> Mask:
    if matching([file], emit.MASK):
        return emit.open_mask(file)
    if matching([file], planetscope.MASK):
        return planetscope.open_udm2(file)
    if file.suffix == ".hdr":
        file = envi.find_data(file)
    return open_mask(file, *(coded_layer(file.stem) or ("non-zero pixels", any_set)))


def _open_file(file: File, settings: ReadSettings) -> Product:
    if not file.is_local:
        return open_cf(file, "zarr") if file.suffix == ".zarr" else _open_raster(file, settings)
    if file.is_folder:
        if any(Path(file.path, name).exists() for name in ("zarr.json", ".zgroup")):
            return open_cf(file, "zarr")
        return _open_container(file, settings)
    if not (file.member or Path(file.path).is_file()):
        raise CmlptrError(f"{file} is a pipe or a device; give a file, as it is read by window")
    start = file.head(8)
    if is_archive(file.name, start):
        if file.member:
            raise CmlptrError(f"{file} is one archive inside another; unpack the outer one")
        return _open_container(file, settings)
    if matching([file], sentinel2.METADATA):
        return sentinel2.open_safe(file, settings)
    if matching([file], landsat.METADATA):
        return landsat.open_scene(file, settings)
    if metadata := dlr.find_metadata(file):
        return dlr.open_scene(metadata, settings)
    if start == b"\x89HDF\r\n\x1a\n":
        return _open_hdf5(file, settings)
    if start[:4] in (b"CDF\x01", b"CDF\x02"):
        return open_cf(file, "scipy")
    if start[:4] == b"\x0e\x03\x13\x01":
        raise CmlptrError(f"{file} is HDF4, which cannot be read; order the GeoTIFF level")
    if file.suffix in (".tgz", ".7z", ".rar") or file.name.lower().endswith(".tar.gz"):
        raise CmlptrError(
            f"{file} is an archive other than ZIP or plain tar; unpack it and give the folder"
        )
    if file.suffix in (".json", ".geojson"):
        return open_item(file, settings)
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
    """A raster through GDAL, with what its header, its name or its band names add."""
    product = open_gdal(file, settings)
    bands = product.images[0].bands
    if np.isnan(bands.wavelength).all() and (header := envi.find_header(file)):
        return envi.with_header(product, header, settings)
    if planetscope.is_scene(file, bands):
        return planetscope.as_scene(product, settings)
    if np.isnan(bands.wavelength).all() and (nominal := nominal_bands(bands.names)):
        return with_image(product, product.kind, bands=replace(nominal, good=bands.good))
    return product


def _open_hdf5(file: File, settings: ReadSettings) -> Product:
    with open_hdf5(file) as root:
        for family in (prisma, tanager, emit, neon):
            if family.recognises(root):
                return family.open_scene(file, root, settings)
    return open_cf(file, "h5netcdf")


def _open_container(container: File, settings: ReadSettings) -> Product:
    """The one product in a folder or an archive."""
    files = container.contents()
    for rank, pattern in enumerate(_LEADS):
        leads = _one_per_scene(matching(files, pattern))
        if rank == 1 and not leads:
            leads = [file for file in matching(files, r".*\.json")[:20] if is_item(file)]
            for family in (sentinel2, landsat):
                if not leads and (bands := family.default_band_files(files)):
                    return family.open_band_files(bands, settings)
        if leads:
            break
    else:
        raise CmlptrError(f"{container} holds no product that can be read; give the image itself")
    if len(leads) > 1:
        raise CmlptrError(
            f"{container} holds {len(leads)} images, such as {leads[0].name} and {leads[1].name};"
            " unpack it if need be, and give one, or list the files that are bands of one scene"
        )
    with failures_named(leads[0]):
        return _open_file(replace(leads[0], part=container.part), settings)


def _one_per_scene(leads: list[File]) -> list[File]:
    """Landsat ships its metadata as text, XML and JSON; one of them is enough."""
    scenes = {str(file).rpartition(".")[0]: file for file in leads if "_MTL." in file.name.upper()}
    return [file for file in leads if scenes.get(str(file).rpartition(".")[0], file) == file]


def _named_after_files(products: list[Product]) -> list[Product]:
    """Call single bands after their files, and know 'red.tif' and 'nir.tif' for what they are."""
    images = [product.images[0] for product in products]
    lone = [len(p.images) == 1 and p.images[0].bands.names == ("band 1",) for p in products]
    stems = [image.source.file.stem for image in images]
    nominal = None
    if all(lone) and all(np.isnan(image.bands.wavelength[0]) for image in images):
        nominal = nominal_bands([re.split(r"[_. -]", stem)[-1] for stem in stems])
    named = []
    for i, (product, image) in enumerate(zip(products, images, strict=True)):
        bands = nominal.take([i]) if nominal else replace(image.bands, names=(stems[i],))
        named.append(with_image(product, product.kind, bands=bands) if lone[i] else product)
    return named

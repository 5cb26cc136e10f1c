"""Find the products in files, folders and archives, and tell which reader each needs."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence, Set
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cmlptr_geo.core import account
from cmlptr_geo.core.account import Entry, warn
from cmlptr_geo.core.arrays.times import time_in_file_name
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.discovery.deliveries import FAMILIES, Contents, cube_files
from cmlptr_geo.readers.discovery.loose_files import (
    is_named_companion,
    is_users_mask,
    named_after_files,
    sort_companions,
    with_listed_masks,
    without_other_quantities,
)
from cmlptr_geo.readers.drivers import envi, matrices
from cmlptr_geo.readers.drivers.cf import engine_of, open_cf
from cmlptr_geo.readers.drivers.gdal import open_gdal
from cmlptr_geo.readers.drivers.groups import array_shapes
from cmlptr_geo.readers.drivers.hdf5 import has_dimension_scales, open_hdf5
from cmlptr_geo.readers.product import Product, Source, SwathError, option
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
from cmlptr_geo.readers.storage.archives import is_archive
from cmlptr_geo.readers.storage.failures import failures_named
from cmlptr_geo.readers.storage.files import File, listing_once, matching, natural_order
from cmlptr_geo.settings import ReadSettings

_SELF_DESCRIBING = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", b"\0\0\0\x0c", b"\x89PNG")


_opened: ContextVar[dict[object, tuple[list[Product], list[Entry]]] | None] = ContextVar(
    "opened_files", default=None
)


def find_products(inputs: Sequence[Any], settings: ReadSettings) -> list[Product]:
    """One product for each tile, scene or date, in the order given.

    `inputs` are Files, or STAC items in memory. The band files of a known product come back as
    one; any other raster is a product of its own. Every file that is not used is accounted for.
    """
    with listing_once():
        return _open_all(inputs, settings, listed=True)


@contextmanager
def opening_once() -> Iterator[None]:
    """Within this, a file that is asked for again with the same settings is not opened again."""
    token = _opened.set({})
    try:
        yield
    finally:
        _opened.reset(token)


def _open_all(inputs: Sequence[Any], settings: ReadSettings, listed: bool) -> list[Product]:
    """`listed` says that the user has named these, and not a folder that holds them."""
    files = [given for given in inputs if isinstance(given, File) and not given.is_folder]
    found = _open_band_files(files, settings, listed)
    suspects = [file for file in files if file not in found and is_named_companion(file)]
    aside = set(suspects) if len(suspects) < len(inputs) else set()

    opened: dict[int, list[Product]] = {}
    swaths: list[tuple[File, SwathError]] = []
    for position, given in enumerate(inputs):
        if not isinstance(given, File):
            opened[position] = _open_item(given, settings)
        elif given in found:
            opened[position] = found[given]
        elif given not in aside:
            try:
                opened[position] = _open_once(given, settings)
            except SwathError as error:
                if listed:
                    raise
                swaths.append((given, error))
    images = [product for products in opened.values() for product in products]
    if swaths and not images:
        raise swaths[0][1]
    account.left_out("file", (file for file, _ in swaths), "a swath with no map grid")
    open_file = partial(_open_once, settings=settings)
    kept, masks = sort_companions(suspects if aside else [], images, open_file, settings)
    opened.update({n: kept[x] for n, x in enumerate(inputs) if isinstance(x, File) and x in kept})

    products: list[Product] = []
    leads: dict[Source, Any] = {}
    for position, own in sorted(opened.items()):
        given = inputs[position]
        for product in own:
            # A pattern may catch a header and its data, which lead to the same product.
            first = leads.setdefault(product.images[0].source, given)
            if not isinstance(given, File) or first == given:
                products.append(_with_time(product))
    products = named_after_files(without_other_quantities(products), listed, settings)
    return with_listed_masks(products, masks, settings)


def _open_band_files(
    files: Sequence[File], settings: ReadSettings, listed: bool
) -> dict[File, list[Product]]:
    """The files of known products. A scene's first file has its product, and the others none."""
    found: dict[File, list[Product]] = {}
    for family in FAMILIES:
        for scene in family.scenes([file for file in files if file not in found]):
            with failures_named(scene[0]):
                product = band_files.open_if_agreed(family, scene, settings, listed=listed)
            if product:
                found.update({file: [product] if file == scene[0] else [] for file in scene})
                _note_unneeded(set(scene), [product], scene[0].folder, settings)
    return found


def _with_time(product: Product) -> Product:
    if product.time or not (time := time_in_file_name(product.file.name)):
        return product
    return replace(product, time=time, dated_by_name=True)


def _open_once(file: File, settings: ReadSettings) -> list[Product]:
    opened, key = _opened.get(), (file, repr(settings))
    if opened is not None and key in opened:
        account.record(opened[key][1])
        return opened[key][0]
    with account.collecting() as entries, failures_named(file):
        products = _open_file(file, settings)
    if opened is not None:
        opened[key] = products, entries
    return products


def _open_item(item: stac.Item, settings: ReadSettings) -> list[Product]:
    """An item's cube may be an HDF5 or netCDF file beside it, which describes itself."""
    if cubes := cube_files(item):
        return _open_all(cubes, settings, listed=False)
    return [stac.open_item(item, settings)]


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
        return [p for item in stac_items.items_in(file) for p in _open_item(item, settings)]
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
    contents = Contents.of(container)
    with account.collecting() as entries:
        products = _open_all(contents.leads, settings, listed=False)
    # A VRT stands for the tiles that it lists.
    parts = {file for product in products for file in product.sidecars if file != product.file}
    products = [product for product in products if product.file not in parts] or products

    explained = {name for entry in entries if entry.kind == "file" for name in entry.names}
    explained |= {str(lead) for lead in contents.leads if isinstance(lead, File)}
    account.left_out(
        "file",
        _unused(contents.strays, products, settings),
        f"a raster beside the product that was found in {container}",
        remedy="to use it, list it as an input",
        warning=True,
    )
    rest = {file for file in contents.files if str(file) not in explained} - set(contents.strays)
    _note_unneeded(rest, products, str(container), settings)
    return products


def _unused(
    files: Iterable[File], products: Sequence[Product], settings: ReadSettings
) -> list[File]:
    read = {str(layer.source.file) for product in products for layer in product.layers}
    read |= {str(file) for product in products for file in product.sidecars}
    unused = (file for file in files if str(file) not in read and not is_users_mask(file, settings))
    return sorted(unused, key=natural_order)


def _note_unneeded(
    files: Set[File], products: Sequence[Product], folder: str, settings: ReadSettings
) -> None:
    names = (
        str(file).removeprefix(folder)[1:] or file.name
        for file in _unused(files, products, settings)
    )
    account.left_out("file", names, "no band, mask or metadata that is needed", image=folder)

"""The one way in: from paths, STAC items and arrays to an image for each date.

Each input becomes products. Those of one scene are stacked, their layers are sorted into bands,
masks and the rest, and the scenes of one date are mosaicked.
"""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterator, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, groupby
from pathlib import PurePath
from typing import Any, Protocol, runtime_checkable

import numpy as np
import xarray as xr

from cmlptr_geo.core import account
from cmlptr_geo.core.account import Account
from cmlptr_geo.core.bands import Bands
from cmlptr_geo.core.stamps import FileStamps
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.arrays import name_of
from cmlptr_geo.readers.bands.wavelengths import given_bands
from cmlptr_geo.readers.discovery.formats import find_products, opening_once
from cmlptr_geo.readers.discovery.grouping import Piece, product_piece, repeats_bands, scenes
from cmlptr_geo.readers.discovery.loose_files import is_named_companion
from cmlptr_geo.readers.image import InputImage
from cmlptr_geo.readers.masks.user import with_user_masks
from cmlptr_geo.readers.overrides import layer_values, with_crs, with_layers
from cmlptr_geo.readers.product import Product, join_products
from cmlptr_geo.readers.stac import scene as stac
from cmlptr_geo.readers.stacking import dates
from cmlptr_geo.readers.stacking.layers import MULTISPECTRAL_BANDS, Layers, sort_layers
from cmlptr_geo.readers.storage.failures import failures_named
from cmlptr_geo.readers.storage.files import File, expand
from cmlptr_geo.readers.storage.limits import check_shape
from cmlptr_geo.readers.windows import WindowReader
from cmlptr_geo.readers.xarray_inputs import LABELLED, array_products, opened_product
from cmlptr_geo.settings import ReadSettings, shows_keywords


@runtime_checkable
class StacItem(Protocol):
    """A `pystac.Item`."""

    def get_self_href(self) -> str | None: ...


Location = str | os.PathLike[str] | StacItem | stac.Item
ImageLike = xr.DataArray | xr.Dataset | InputImage | Location | Sequence["ImageLike"]
_Input = File | stac.Item | xr.DataArray | xr.Dataset | InputImage
_Found = Piece[Any]
"""Its content is a product, or an image that is open already."""


@shows_keywords(ReadSettings)
def open_raster(path: Location | Sequence[Location], **settings: Any) -> xr.DataArray:
    """Open a product without reading its pixels.

    Parameters
    ----------
    path
        A file, header, folder, archive, URL, pattern or `pystac.Item`, or a list of them. Band
        files are stacked, and tiles of one date are mosaicked.
    **settings
        `wavelengths`, `crs`, `nodata`, `scale`, `offset` and the `mask` settings supply or override
        what the files say. `bands` and `date` choose among what they hold.

    Returns
    -------
    xarray.DataArray
        Dask-backed float32 with dimensions (band, y, x), scaled, and NaN where there are no data
        or a mask applies. Its band coordinates are `wavelength` and `fwhm` (nm, NaN where
        unknown), `good` and `band_name`, and it has a `time` if that is known. Several dates give
        (time, band, y, x).
    """
    reading = ReadSettings.from_keywords(settings)
    return dates.along_time(open_images(_paths(path), reading))


def open_pair(
    paths: Sequence[Location], cube: ReadSettings, fine: ReadSettings
) -> tuple[xr.DataArray, list[xr.DataArray]]:
    """The cube, and each date of the fine image; none if there is only one path.

    The paths that follow the first and go with it, as when a shell has expanded `cube_*.tif`, are
    further tiles, bands or masks of the cube.
    """
    with opening_once():
        count = _cube_paths(paths, cube) if len(paths) > 2 else 1
        hsi = open_cube(_paths(paths[:count]), cube)
        images = open_images(_paths(paths[count:]), fine) if paths[count:] else []
    return hsi.to_array(), [image.to_array() for image in images]


def open_cube(
    given: ImageLike,
    settings: ReadSettings | None = None,
    role: str = "the cube",
    prefix: str = "hsi",
) -> InputImage:
    """An image of one date, or of tiles side by side. `prefix` is that of its flags."""
    return dates.one_image(open_images(given, settings, role), role, prefix)


def open_images(
    given: ImageLike, settings: ReadSettings | None = None, role: str = "an array"
) -> list[InputImage]:
    """An image for each date of anything that a user may give. An image that is open already is
    not opened again. `role` stands in for the name of what has none."""
    settings = settings or ReadSettings()
    inputs = list(_flattened(given, role))
    for image in inputs:
        if isinstance(image, InputImage):
            image.stamps.check()  # or new pixels would be read by the old metadata
    name = dates.summed_up([_name(item, role) for item in inputs])
    with account.collecting() as entries, failures_named(name):
        pieces = _pieces(inputs, settings, role)
        images = dates.mosaicked(_scenes(pieces, inputs, name, settings))
        images = dates.chosen(images, settings.date, name)
    images = [replace(image, stamps=FileStamps.of(image.files)) for image in images]
    placed = {entry for image in images for entry in image.entries}
    return [images[0].with_entries(e for e in entries if e not in placed), *images[1:]]


def _paths(path: Any) -> list[Location]:
    lone = _is_location(path) or isinstance(path, bytes | xr.DataArray | xr.Dataset)
    paths = list(path) if not lone and hasattr(path, "__iter__") else [path]
    if not paths or not all(_is_location(item) and item for item in paths):
        raise CmlptrError(f"expected a path or a list of paths, not {repr(path)[:60].split()[0]}")
    return paths


def _is_location(given: object) -> bool:
    return isinstance(given, str | os.PathLike) or stac.is_item(given)


def _flattened(given: Any, role: str) -> Iterator[_Input]:
    if isinstance(given, str | os.PathLike):
        yield from expand(_paths(given)[0])  # type: ignore[arg-type]
    elif stac.is_item(given):
        yield stac.as_item(given)
    elif isinstance(given, xr.DataArray):
        if series := dates.dates_behind(given):
            yield from series
        else:
            yield InputImage.behind(given, role) or given
    elif isinstance(given, xr.Dataset | InputImage):
        yield given
    elif isinstance(given, Sequence) and given and not isinstance(given, bytes):
        for part in given:
            yield from _flattened(part, role)
    elif isinstance(getattr(given, "items", None), list):  # a pystac.ItemCollection
        yield from _flattened(given.items, role)
    else:
        found = "an empty list" if isinstance(given, list | tuple) else f"a {type(given).__name__}"
        raise CmlptrError(
            f"{role} is {found}; give a DataArray, a Dataset, a path, a STAC item or a list of them"
        )


def _name(given: _Input, role: str) -> str:
    if isinstance(given, xr.DataArray | xr.Dataset):
        return name_of(given, role)
    return given.name if isinstance(given, InputImage) else str(given)


def _pieces(inputs: Sequence[_Input], settings: ReadSettings, role: str) -> list[_Found]:
    """Each product, step of a time axis and open image, in the order given."""

    def form(given: _Input) -> type:
        if isinstance(given, xr.DataArray | xr.Dataset):
            return xr.DataArray
        return InputImage if isinstance(given, InputImage) else File

    pieces: list[_Found] = []
    for kind, run in groupby(inputs, form):
        found: list[Any] = list(run)
        if kind is InputImage:
            pieces += [Piece(i.grid, i.bands, i.time, object(), i) for i in found]
        elif kind is File:
            products = (with_crs(product, settings) for product in find_products(found, settings))
            pieces += [product_piece(product) for product in products]
        else:
            for steps in array_products(found, role):
                origin = object()
                pieces += [replace(product_piece(step), origin=origin) for step in steps]
    return pieces


@dataclass(frozen=True)
class _Stack:
    """One date's share of some pieces' layers, before the user's mask is added."""

    name: str
    product: Product
    layers: Layers
    origin: Hashable
    entries: Account


def _scenes(
    pieces: Sequence[_Found], inputs: Sequence[_Input], name: str, settings: ReadSettings
) -> list[Piece[InputImage]]:
    """Stack the pieces of each scene, sort its layers, and apply the user's settings."""
    given, table = (None, None)
    if settings.wavelengths is not None:
        given, table = given_bands(settings.wavelengths)
    # Wavelengths for all bands of all files say that those are the bands of one scene.
    listed = given is not None and len(given) == sum(len(piece.bands) for piece in pieces)
    groups = [list(pieces)] if listed else scenes(pieces)
    folders = {str(item) for item in inputs if isinstance(item, File) and len(inputs) > 1}

    found: list[InputImage | _Stack] = []
    for group in groups:
        parts = [piece.content for piece in group]
        opened = [part for part in parts if isinstance(part, InputImage)]
        if len(parts) == len(opened) == 1:
            found += opened
            continue
        product = join_products(
            [opened_product(p) if isinstance(p, InputImage) else p for p in parts]
        )
        product = replace(product, sidecars=(*product.sidecars, *filter(None, [table])))
        own = name if len(groups) == 1 else _scene_name(product, folders)
        with account.collecting() as entries:
            series = _sorted(product, own, settings, given)
        said = (*chain(*(image.entries for image in opened)), *entries)
        found += [
            _Stack(own, with_layers(product, layers, settings), layers, group[0].origin, said)
            for layers in series
        ]
    new = [scene.product for scene in found if isinstance(scene, _Stack)]
    masked = iter(with_user_masks(new, settings, name))
    return [
        _opened(replace(scene, product=next(masked)), settings)
        if isinstance(scene, _Stack)
        else dates.piece_of(scene)
        for scene in found
    ]


def _sorted(
    product: Product, name: str, settings: ReadSettings, given: Bands | None
) -> list[Layers]:
    bands = product.bands
    if product.kind == LABELLED and len(product.images) == 1:
        return [Layers(tuple(range(len(bands))), bands, (), None)]
    if "cmlptr_format" in product.tags and settings.bands is None:
        settings = replace(settings, bands=f"1-{len(bands)}")  # all that we write is meant
    return sort_layers(bands, name, settings, given, partial(layer_values, product))


def _opened(scene: _Stack, settings: ReadSettings) -> Piece[InputImage]:
    product = scene.product
    reader = WindowReader(product, settings)
    check_shape(scene.name, reader.shape)
    image = InputImage(
        scene.name,
        reader,
        reader.base.grid,
        scene.layers.bands,
        tuple(native for own in product.images for native in own.natives),
        product.time,
        tuple(index + 1 for index in scene.layers.indices),
        product.tags,
        scene.entries,
    )
    return dates.piece_of(image, scene.origin, product.dated_by_name)


def _scene_name(product: Product, given: Set[str]) -> str:
    """The folder or archive that the user gave for a scene, or else its files."""
    files = list(dict.fromkeys(str(image.source.file) for image in product.images))
    for folder in map(str, PurePath(files[0]).parents):
        if folder in given and all(PurePath(file).is_relative_to(folder) for file in files):
            return folder
    return dates.summed_up(files)


def _cube_paths(paths: Sequence[Location], settings: ReadSettings) -> int:
    """How many of the first paths are the cube's. At least one is left for the fine image."""

    def first_piece(path: Location) -> _Found | None:
        # What is said or refused here is so again when the path is opened for good.
        with account.collecting(silent=True), suppress(CmlptrError), failures_named(path):
            return _pieces(list(_flattened(path, "")), settings, "")[0]
        return None

    first, count = first_piece(paths[0]), 1
    while first and count < len(paths) and _goes_with(first, first_piece(paths[count])):
        count += 1
    return count if count < len(paths) else 1


def _goes_with(cube: _Found, other: _Found | None) -> bool:
    """Whether another file has the cube's pixel size, and is a tile, more bands or a mask of it."""
    if other is None:
        return False
    if not cube.is_placed:
        same_size = cube.grid == other.grid
    else:
        same_size = np.allclose(cube.grid.pixel_size, other.grid.pixel_size, rtol=0.2, atol=0)
    count = len(other.bands)
    more_bands = count > 1 and other.centres.size > 0 and not repeats_bands(cube, other)
    companion = isinstance(other.content, Product) and is_named_companion(other.content.file)
    alike = count == len(cube.bands) or count > MULTISPECTRAL_BANDS
    return bool(same_size) and (alike or more_bands or companion)

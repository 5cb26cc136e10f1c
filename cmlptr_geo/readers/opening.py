"""From paths to lazy, labelled DataArrays."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
import xarray as xr

from cmlptr_geo.core.arrays.labelled import label
from cmlptr_geo.core.bands import Bands
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.bands.wavelengths import given_bands
from cmlptr_geo.readers.discovery.formats import find_products
from cmlptr_geo.readers.discovery.grouping import Piece, scenes
from cmlptr_geo.readers.masks.user import with_user_masks
from cmlptr_geo.readers.overrides import with_crs, with_layers
from cmlptr_geo.readers.product import Product, join_bands, join_products
from cmlptr_geo.readers.stac import scene as stac
from cmlptr_geo.readers.stacking import dates
from cmlptr_geo.readers.stacking.layers import Layers, sort_layers
from cmlptr_geo.readers.stacking.placement import Part, finest, with_own_grids
from cmlptr_geo.readers.storage.failures import failures_named
from cmlptr_geo.readers.storage.files import File, expand
from cmlptr_geo.readers.storage.limits import check_shape
from cmlptr_geo.readers.windows import WindowReader
from cmlptr_geo.settings import ReadSettings, shows_keywords


@runtime_checkable
class StacItem(Protocol):
    """A `pystac.Item`."""

    def get_self_href(self) -> str | None: ...


Location = str | os.PathLike[str] | StacItem | stac.Item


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
    return dates.along_time(open_dates(path, ReadSettings.from_keywords(settings)))


def open_dates(path: Location | Sequence[Location], settings: ReadSettings) -> list[xr.DataArray]:
    """A (band, y, x) array for each date."""
    files = _files(path)
    name = dates.summed_up(list(map(str, files)))
    given, table = (
        (None, None) if settings.wavelengths is None else given_bands(settings.wavelengths)
    )
    with failures_named(name):
        pieces = _pieces(files, settings)
        # Wavelengths for all bands of all files say that those are the bands of one scene.
        listed = given is not None and len(given) == sum(len(piece.bands) for piece in pieces)
        groups = [pieces] if listed else scenes(pieces)
        found: list[tuple[Product, Layers, str]] = []
        for group in groups:
            product = join_products([piece.content for piece in group])
            product = replace(product, sidecars=(*product.sidecars, *filter(None, [table])))
            own = name if len(groups) == 1 else _scene_name(product, files)
            for layers in _sorted(product, own, settings, given):
                found.append((with_layers(product, layers, settings), layers, own))
        products = with_user_masks([product for product, _, _ in found], settings, name)
        images = [
            _labelled(product, layers, own, settings)
            for product, (_, layers, own) in zip(products, found, strict=True)
        ]
    return dates.chosen(dates.mosaicked(images), settings.date, name)


def open_pair(
    paths: Sequence[Location], cube: ReadSettings, fine: ReadSettings
) -> tuple[xr.DataArray, list[xr.DataArray]]:
    """The cube, and each date of the fine image.

    The paths that follow the first and are like it, as when a shell has expanded `cube_*.tif`,
    are further tiles or bands of the cube.
    """
    count = 1
    if len(paths) > 2:
        first = _glance(paths[0], cube)
        while first and count < len(paths) and _is_alike(first, _glance(paths[count], cube)):
            count += 1
        count = count if count < len(paths) else 1
    hsi = dates.one_image(open_dates(paths[:count], cube), "the cube", "hsi")
    return hsi, open_dates(paths[count:], fine)


def is_location(given: object) -> bool:
    return isinstance(given, str | os.PathLike) or stac.is_item(given)


def _files(path: Any) -> list[Any]:
    lone = is_location(path) or isinstance(path, bytes | xr.DataArray | xr.Dataset)
    paths = list(path) if not lone and hasattr(path, "__iter__") else [path]
    if not paths or not all(is_location(item) and item for item in paths):
        raise CmlptrError(f"expected a path or a list of paths, not {repr(path)[:60].split()[0]}")
    return [
        file
        for item in paths
        for file in (expand(item) if isinstance(item, str | os.PathLike) else [stac.as_item(item)])
    ]


def _pieces(files: Sequence[File], settings: ReadSettings) -> list[Piece[Product]]:
    products = [with_crs(product, settings) for product in find_products(files, settings)]
    return [
        Piece(_base(product).grid, _bands(product), product.time, _file(product), product)
        for product in products
    ]


def _sorted(
    product: Product, name: str, settings: ReadSettings, given: Bands | None
) -> list[Layers]:
    bands = _bands(product)
    if "cmlptr_format" in product.tags and settings.bands is None:
        settings = replace(settings, bands=f"1-{len(bands)}")  # all that we write is meant
    return sort_layers(bands, name, settings, given)


def _labelled(product: Product, layers: Layers, name: str, settings: ReadSettings) -> xr.DataArray:
    reader = WindowReader(product, settings)
    check_shape(name, reader.shape)
    transform, attrs = reader.grid.transform, {"source": name, **product.tags}
    array = label(reader.lazy(), layers.bands, transform, reader.grid.crs, attrs, time=product.time)
    grids = [part.transform for part in reader.parts for _ in range(part.shape[0])]
    array = with_own_grids(array, grids, transform)
    array.encoding.update(input_files=reader.files, window_reader=reader, layers=layers)
    return array


def _scene_name(product: Product, given: Sequence[File]) -> str:
    """What the user gave for a scene, or else the files that it was found in."""
    files = list(dict.fromkeys(str(image.source.file) for image in product.images))
    for file in map(str, given):
        if len(given) > 1 and all(own.startswith((f"{file}/", file + os.sep)) for own in files):
            return file
    return dates.summed_up(files)


def _glance(path: Location, settings: ReadSettings) -> Piece[Product] | None:
    """What a path starts with. The settings leave no reader anything to warn of."""
    quiet = ReadSettings(wavelengths=settings.wavelengths, offset=0, mask="none", date=1)
    try:
        with failures_named(path):
            return _pieces(_files(path), quiet)[0]
    except CmlptrError:  # it is refused when it is opened
        return None


def _is_alike(one: Piece[Product], other: Piece[Product] | None) -> bool:
    if other is None or len(one.bands) != len(other.bands):
        return False
    if one.grid.transform.is_identity:
        return one.grid == other.grid
    return np.allclose(one.grid.pixel_size, other.grid.pixel_size, rtol=0.2, atol=0)


def _base(product: Product) -> Part:
    return finest(
        [Part(str(i.source.file), i.source.shape, i.transform, i.crs) for i in product.images]
    )


def _bands(product: Product) -> Bands:
    return join_bands([image.bands for image in product.images])


def _file(product: Product) -> File:
    return product.images[0].source.file

"""Whatever a Python user gives for an image: paths, items, arrays, Datasets, and lists of them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from cmlptr_geo.core.arrays.labelled import bands_of, relabelled
from cmlptr_geo.core.arrays.times import as_datetime64, time_dim, time_of
from cmlptr_geo.core.grid import Grid
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.arrays import (
    as_image,
    decoding_of,
    layers_of,
    name_of,
    named_bands,
    part_of,
    stack,
)
from cmlptr_geo.readers.discovery.formats import find_products
from cmlptr_geo.readers.discovery.grouping import Piece, scenes, share_covered
from cmlptr_geo.readers.drivers.gdal import ALPHA
from cmlptr_geo.readers.opening import is_location, open_dates
from cmlptr_geo.readers.product import Product, join_bands, make_bands
from cmlptr_geo.readers.stacking import dates
from cmlptr_geo.readers.stacking.placement import finest
from cmlptr_geo.readers.storage.failures import failures_named
from cmlptr_geo.readers.storage.files import File
from cmlptr_geo.settings import ReadSettings


def dates_of(image: Any, role: str) -> list[xr.DataArray]:
    """A (band, y, x) array for each date. `role` stands in for the name of what has none."""
    items = list(_flattened(image, role))
    if all(map(is_location, items)):
        return open_dates(items, ReadSettings())
    pieces, opened = [], _Files()
    for origin, item in enumerate(items):
        for step in (steps := _steps(item)):
            name = name_of(step, role)
            found = (
                layers_of(step, name) if isinstance(step, xr.Dataset) else [as_image(step, role)]
            )
            images = [opened.restored(layer, len(steps) == 1) for layer in found]
            grid = finest([part_of(layer, name) for layer in images]).grid
            bands = join_bands([named_bands(layer) for layer in images])
            time = next(filter(None, map(time_of, images)), None)
            pieces.append(Piece(grid, bands, time, origin, (name, images)))
    stacks = []
    for scene in scenes(pieces):
        name = dates.summed_up([piece.content[0] for piece in scene])
        stacks += stack([layer for piece in scene for layer in piece.content[1]], name)
    return dates.mosaicked(stacks, role)


def _flattened(image: Any, role: str) -> Iterator[Any]:
    if isinstance(image, xr.DataArray | xr.Dataset) or is_location(image):
        yield image
    elif isinstance(image, Sequence) and image and not isinstance(image, bytes):
        for part in image:
            yield from _flattened(part, role)
    elif isinstance(getattr(image, "items", None), list):  # a pystac.ItemCollection
        yield from _flattened(image.items, role)
    else:
        found = "an empty list" if isinstance(image, list | tuple) else f"a {type(image).__name__}"
        raise CmlptrError(
            f"{role} is {found}; give a DataArray, a Dataset, a path, a STAC item or a list of them"
        )


def _steps(item: Any) -> Sequence[xr.DataArray | xr.Dataset]:
    if is_location(item):
        return open_dates(item, ReadSettings())
    if isinstance(item, xr.DataArray) and (originals := dates.dates_behind(item)):
        return originals
    dim = time_dim(item)
    if dim is None or not item.sizes[dim]:
        return [item]
    if dim in item.coords and "time" not in item.coords:
        item = item.assign_coords(time=item[dim].variable)
    return [item.isel({dim: step}) for step in range(item.sizes[dim])]


class _Files:
    """Gives an array from rioxarray what its file says, since rioxarray keeps little of that."""

    def __init__(self) -> None:
        self._products: dict[str, Product | None] = {}

    def restored(self, image: xr.DataArray, alone: bool) -> xr.DataArray:
        """Arrays that were joined keep the first one's file, whose time and masks are not theirs.
        `alone` says that the image is no step of a time axis."""
        source = image.encoding.get("source")
        if not source or "rasterio_dtype" not in image.encoding:
            return image
        product, numbers = self._product(source), _band_numbers(image)
        if product is None or numbers is None:
            return image
        (stored,) = product.images
        known = stored.bands
        if any(mask.description == ALPHA for mask in product.masks):
            known = known.joined(make_bands(1, names=["alpha"]))
        if len({*numbers} & {*range(1, len(known) + 1)}) < len(numbers):
            return image
        bands, own = known.take(numbers - 1), bands_of(image)
        bands = replace(bands, good=bands.good & own.good)
        typed = np.abs(own.wavelength - bands.wavelength) < 1e-3
        if np.isfinite(own.wavelength).any() and not typed.all():  # the user has put them right
            bands = own
        restored = relabelled(image, bands)
        decoding = decoding_of(image)
        unscaled = set(decoding.scales) == {1} and not any(decoding.offsets)
        if (
            image.dtype.kind in "iu"
            and unscaled
            and np.ptp(stored.scale) == np.ptp(stored.offset) == 0
        ):
            scale, offset = (float(np.ravel(value)[0]) for value in (stored.scale, stored.offset))
            restored = restored.assign_attrs(scales=(scale,), offsets=(offset,))
        whole = Grid(stored.crs, stored.transform, stored.source.shape[1:])
        if not alone or share_covered(part_of(image).grid, whole) < 1:
            return restored
        if product.time and time_of(image) is None:
            restored = restored.assign_coords(time=as_datetime64(product.time))
        restored.encoding = {**image.encoding, "masks": product.masks}
        return restored

    def _product(self, source: str) -> Product | None:
        """The file's, if it is the whole of one."""
        if source not in self._products:
            self._products[source] = None
            with suppress(CmlptrError), failures_named(source):  # it may be gone, or in memory
                file = File.at(source)
                products = find_products([file], ReadSettings())
                if [image.source.file for p in products for image in p.images] == [file]:
                    self._products[source] = products[0]
        return self._products[source]


def _band_numbers(image: xr.DataArray) -> np.ndarray | None:
    """From the coordinate, or from the name that `band_as_variable` gives."""
    if "band" in image.coords:
        return image["band"].values if image["band"].dtype.kind in "iu" else None
    number = str(image.name).removeprefix("band_")
    return np.array([int(number)]) if number.isdecimal() and len(image) == 1 else None

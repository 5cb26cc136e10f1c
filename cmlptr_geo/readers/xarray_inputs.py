"""A user's DataArrays and Datasets as products, which are then read as those of files are."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import xarray as xr

from cmlptr_geo.core import account
from cmlptr_geo.core.arrays.decoding import Decoding
from cmlptr_geo.core.arrays.labelled import bands_of, relabelled
from cmlptr_geo.core.arrays.times import time_dim, time_in_tags, time_of
from cmlptr_geo.core.bands import Bands
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.arrays import (
    as_image,
    name_of,
    part_of,
    spatial_dims,
    spatial_variables,
    spectral_variables,
    variable_bands,
)
from cmlptr_geo.readers.discovery.formats import find_products
from cmlptr_geo.readers.discovery.grouping import share_covered
from cmlptr_geo.readers.image import InputImage, input_files
from cmlptr_geo.readers.lazy import ArrayReader
from cmlptr_geo.readers.masks.codes import coded_layer
from cmlptr_geo.readers.product import ALPHA, Image, Product, ReaderSource, make_bands
from cmlptr_geo.readers.stacking.placement import native_transforms
from cmlptr_geo.readers.storage.failures import failures_named
from cmlptr_geo.readers.storage.files import File
from cmlptr_geo.settings import ReadSettings

LABELLED = "array from open_raster"
"""The kind of a product whose layers were sorted when it was opened."""

_CHUNK_SIDE = 512


def array_products(inputs: Sequence[xr.DataArray | xr.Dataset], role: str) -> list[list[Product]]:
    """For each input, a product for each step of its time axis."""
    file_product = cache(_file_product)
    steps = [_steps(given) for given in inputs]
    layers = [[_layers(step, role) for step in own] for own in steps]
    # Single bands are described together with the others of their step.
    together: dict[int, list[xr.DataArray]] = defaultdict(list)
    for own in layers:
        for number, found in enumerate(own):
            found[:] = [_with_file_bands(layer, file_product) for layer in found]
            together[number] += found
    described = {number: iter(variable_bands(found)) for number, found in together.items()}

    products: list[list[Product]] = []
    for own_steps, own_layers in zip(steps, layers, strict=True):
        products.append([])
        for number, (step, found) in enumerate(zip(own_steps, own_layers, strict=True)):
            name = name_of(step, role)
            times = (time_of(layer) or time_in_tags(layer.attrs) for layer in found)
            product = Product(
                LABELLED if {"band_name", "good"} <= set(step.coords) else type(step).__name__,
                tuple(_image(layer, next(described[number]), name) for layer in found),
                time=time_in_tags(step.attrs if isinstance(step, xr.Dataset) else {})
                or next(filter(None, times), None),
            )
            products[-1].append(_completed(product, found, file_product, len(own_steps) == 1))
    return products


def opened_product(image: InputImage) -> Product:
    """An open image as a product, so that it can be stacked with further bands."""
    source = ReaderSource(
        File(image.name), image.reader, (*range(len(image.bands)),), image.natives
    )
    stack = Image(source, image.grid.transform, image.grid.crs, image.bands)
    return Product(LABELLED, (stack,), time=image.time)


def _steps(given: xr.DataArray | xr.Dataset) -> Sequence[xr.DataArray | xr.Dataset]:
    dim = time_dim(given)
    if dim is None or not given.sizes[dim]:
        return [given]
    if dim in given.coords and "time" not in given.coords:
        given = given.assign_coords(time=given[dim].variable)
    return [given.isel({dim: step}) for step in range(given.sizes[dim])]


def _layers(step: xr.DataArray | xr.Dataset, role: str) -> list[xr.DataArray]:
    """The bands and masks of one date, as (band, y, x) arrays."""
    if isinstance(step, xr.DataArray):
        return [as_image(_in_chunks(step), role)]
    name = name_of(step, role)
    layers = [as_image(_in_chunks(variable)) for variable in spatial_variables(step)]
    spectral = {layer.name for layer in spectral_variables(layers)}
    if not spectral:
        raise CmlptrError(f"{name} has no bands; give it variables with y and x dimensions")
    kept = spectral | {layer.name for layer in layers if coded_layer(str(layer.name))}
    others = (layer.name for layer in layers if layer.name not in kept)
    account.left_out("layer", others, "not the image's spectral bands", image=name)
    return [layer for layer in layers if layer.name in kept]


def _in_chunks(array: xr.DataArray) -> xr.DataArray:
    """One that was opened without chunks would be loaded whole at its first use."""
    if array.chunks is not None or array.variable._in_memory:
        return array
    return array.chunk(dict.fromkeys(spatial_dims(array) or array.dims, _CHUNK_SIDE))


def _image(layer: xr.DataArray, bands: Bands, name: str) -> Image:
    part, decoding = part_of(layer, name), Decoding.of(layer, name)
    reader = ArrayReader(layer.data, input_files(layer))
    natives = tuple(native_transforms(layer, part.transform))
    return Image(
        ReaderSource(File(name), reader, tuple(range(len(layer))), natives),
        part.transform,
        part.crs,
        bands,
        np.array(decoding.scales),
        np.array(decoding.offsets),
        next(iter(decoding.fills), None),
        decoding.fills[1:],
    )


def _file_product(source: str) -> Product | None:
    """The product of the file that rioxarray has read, if that file is the whole of one."""
    # The file may be gone, or in memory.
    with suppress(CmlptrError), failures_named(source):
        file = File.at(source)
        products = find_products([file], ReadSettings())
        if [image.source.file for product in products for image in product.images] == [file]:
            return products[0]
    return None


def _in_file(layer: xr.DataArray, file_product: Any) -> tuple[Product, Bands] | None:
    """What its file says about an array from rioxarray, which keeps little of that."""
    source, numbers = layer.encoding.get("source"), _band_numbers(layer)
    if not source or "rasterio_dtype" not in layer.encoding or numbers is None:
        return None
    if (product := file_product(source)) is None:
        return None
    known = product.images[0].bands
    if any(mask.description == ALPHA for mask in product.masks):
        known = known.joined(make_bands(1, names=["alpha"]))
    if len({*numbers} & {*range(1, len(known) + 1)}) < len(numbers):
        return None  # joined arrays keep the first one's file
    return product, known.take(numbers - 1)


def _with_file_bands(layer: xr.DataArray, file_product: Any) -> xr.DataArray:
    if (found := _in_file(layer, file_product)) is None:
        return layer
    bands, own = found[1], bands_of(layer)
    same = np.abs(own.wavelength - bands.wavelength) < 1e-3
    if np.isfinite(own.wavelength).any() and not same.all():  # the user has put them right
        return layer
    return relabelled(layer, replace(bands, good=bands.good & own.good))


def _completed(
    product: Product, layers: Sequence[xr.DataArray], file_product: Any, alone: bool
) -> Product:
    """With the scale, time and masks of the layers' files. A step of a time axis is not `alone`,
    and may come from another file than the one that it names."""
    images, masks, time = list(product.images), {}, product.time
    for index, (image, layer) in enumerate(zip(product.images, layers, strict=True)):
        if (found := _in_file(layer, file_product)) is None:
            continue
        own, (stored,) = found[0], found[0].images
        unscaled = (
            layer.dtype.kind in "iu" and np.all(image.scale == 1) and not np.any(image.offset)
        )
        if unscaled and np.ptp(stored.scale) == np.ptp(stored.offset) == 0:
            scale, offset = (float(np.ravel(value)[0]) for value in (stored.scale, stored.offset))
            images[index] = replace(image, scale=scale, offset=offset)
        if alone and share_covered(image.part.grid, stored.part.grid) == 1:
            masks.update({(mask.source.file, mask.description): mask for mask in own.masks})
            time = time or own.time
    return replace(product, images=tuple(images), masks=tuple(masks.values()), time=time)


def _band_numbers(layer: xr.DataArray) -> np.ndarray | None:
    """From the coordinate, or from the name that `band_as_variable` gives."""
    if "band" in layer.coords:
        return layer["band"].values if layer["band"].dtype.kind in "iu" else None
    number = str(layer.name).removeprefix("band_")
    return np.array([int(number)]) if number.isdecimal() and len(layer) == 1 else None

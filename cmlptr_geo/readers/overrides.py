"""Put what the user says about an input in place of what its files say."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np
from rasterio.crs import CRS
from rasterio.env import Env
from rasterio.errors import CRSError

from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.drivers.gdal import GdalSource
from cmlptr_geo.readers.lazy import BandIndices
from cmlptr_geo.readers.masks.codes import sample_of
from cmlptr_geo.readers.product import Image, Mask, Product, ReaderSource, Source, option
from cmlptr_geo.readers.stacking.layers import Layers
from cmlptr_geo.readers.storage.files import File
from cmlptr_geo.settings import ReadSettings


def with_crs(product: Product, settings: ReadSettings) -> Product:
    if settings.crs is None:
        return product
    crs, old = _crs(settings.crs), product.images[0].crs
    return replace(
        product,
        images=tuple(replace(image, crs=crs) for image in product.images),
        masks=tuple(replace(m, crs=crs) if m.crs == old else m for m in product.masks),
    )


def with_layers(product: Product, layers: Layers, settings: ReadSettings) -> Product:
    """One date of a product: its bands, with the user's scale and nodata, and its masks."""
    places = [(image, band) for image in product.images for band in range(len(image.bands))]
    images, first = [], 0
    for _, run in groupby((places[index] for index in layers.indices), lambda place: id(place[0])):
        owners, chosen = zip(*run, strict=True)
        bands = layers.bands.take(range(first, first := first + len(chosen)))
        images.append(_rescaled(replace(_taken(owners[0], chosen), bands=bands), settings))
    masks = list(product.masks)
    for index, description, rule in layers.masks:
        image = _taken(places[index][0], (places[index][1],))
        masks.append(Mask(description, image.source, image.transform, image.crs, rule))
    time = layers.time or product.time
    return replace(product, images=tuple(images), masks=tuple(masks), time=time)


@dataclass(frozen=True)
class _SomeBands:
    source: Source
    chosen: tuple[int, ...]

    @property
    def file(self) -> File:
        return self.source.file

    @property
    def shape(self) -> tuple[int, int, int]:
        return (len(self.chosen), *self.source.shape[1:])

    def read(self, rows: slice, cols: slice, bands: BandIndices = None) -> np.ndarray:
        chosen = self.chosen if bands is None else [self.chosen[band] for band in bands]
        return self.source.read(rows, cols, chosen)


def _taken(image: Image, chosen: tuple[int, ...]) -> Image:
    if len(chosen) == len(image.bands):
        return image
    source: Source = _SomeBands(image.source, chosen)
    if isinstance(image.source, GdalSource):
        indexes = tuple(image.source.indexes[band] for band in chosen)
        source = replace(image.source, shape=source.shape, indexes=indexes)
    elif isinstance(image.source, ReaderSource):
        source = image.source.take(chosen)

    def own(value: Any) -> Any:
        return np.asarray(value)[list(chosen)] if np.size(value) > 1 else value

    scale, offset, nodata = map(own, (image.scale, image.offset, image.nodata))
    return replace(image, source=source, scale=scale, offset=offset, nodata=nodata)


def _rescaled(image: Image, settings: ReadSettings) -> Image:
    if settings.scale is not None:
        image = replace(image, scale=np.where(np.isnan(image.scale), np.nan, settings.scale))
    if settings.offset is not None:
        image = replace(image, offset=settings.offset)
    return image if settings.nodata is None else replace(image, nodata=settings.nodata)


def _crs(text: str) -> CRS:
    try:
        with Env():  # or GDAL prints its own complaint as well
            return CRS.from_user_input(int(text) if text.strip().isdigit() else text)
    except (CRSError, ValueError):
        raise CmlptrError(
            f"{text[:80]!r} is no coordinate system; give {option('crs')} one such as EPSG:32633"
        ) from None


def layer_values(product: Product, layer: int) -> np.ndarray:
    """A sample of one of a product's layers, as (1, pixel) stored values."""
    places = [(image, band) for image in product.images for band in range(len(image.bands))]
    image, band = places[layer]
    return sample_of(_taken(image, (band,)).source)

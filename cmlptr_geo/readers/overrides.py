"""Put what the user says about an input in place of what its files say."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from rasterio.crs import CRS
from rasterio.env import Env
from rasterio.errors import CRSError

from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.imagery.bands import Bands
from cmlptr_geo.readers.formats import open_user_mask
from cmlptr_geo.readers.masks import check_overlap
from cmlptr_geo.readers.placement import Part, finest
from cmlptr_geo.readers.product import Image, Product, option, uses_masks
from cmlptr_geo.readers.wavelengths import given_bands
from cmlptr_geo.settings import ReadSettings


def overridden(product: Product, settings: ReadSettings, name: str) -> Product:
    if settings.wavelengths is not None:
        given, table = given_bands(settings.wavelengths)
        product = replace(
            product,
            images=_with_bands(product.images, given, name),
            sidecars=(*product.sidecars, *([table] if table else [])),
        )
    if settings.crs is not None:
        crs, old = _crs(settings.crs), product.images[0].crs
        product = replace(
            product,
            images=tuple(replace(image, crs=crs) for image in product.images),
            masks=tuple(replace(m, crs=crs) if m.crs == old else m for m in product.masks),
        )
    product = replace(product, images=tuple(_rescaled(i, settings) for i in product.images))
    if not uses_masks(settings):
        return replace(product, masks=())
    if settings.mask is None:
        return product
    mask = open_user_mask(settings.mask)
    base = finest([Part(name, i.source.shape, i.transform, i.crs) for i in product.images])
    if mask.transform.is_identity and not base.transform.is_identity:
        if mask.source.shape[1:] != base.shape[1:]:
            raise CmlptrError(
                f"the mask {mask.source.file} has no map position, and not the"
                f" {base.shape[2]} x {base.shape[1]} pixels of {name}; give it one or the other"
            )
        mask = replace(mask, transform=base.transform, crs=base.crs)
    check_overlap(mask, base)
    return replace(product, masks=(*product.masks, mask))


def _rescaled(image: Image, settings: ReadSettings) -> Image:
    if settings.scale is not None:
        image = replace(image, scale=np.where(np.isnan(image.scale), np.nan, settings.scale))
    if settings.offset is not None:
        image = replace(image, offset=settings.offset)
    return image if settings.nodata is None else replace(image, nodata=settings.nodata)


def _with_bands(images: tuple[Image, ...], given: Bands, name: str) -> tuple[Image, ...]:
    ends = np.cumsum([len(image.bands) for image in images])
    if len(given) != ends[-1]:
        raise CmlptrError(
            f"{name} has {ends[-1]} bands but {len(given)} wavelengths were given;"
            f" give {option('wavelengths')} one for each band"
        )
    changed = []
    for image, end in zip(images, ends, strict=True):
        old = image.bands
        new = given.take(np.arange(end - len(old), end))
        fwhm = np.where(np.isnan(new.fwhm), old.fwhm, new.fwhm)
        bands = replace(
            new, names=old.names, fwhm=fwhm, good=old.good & new.good, colours=old.colours
        )
        changed.append(replace(image, bands=bands))
    return tuple(changed)


def _crs(text: str) -> CRS:
    try:
        with Env():  # or GDAL prints its own complaint as well
            return CRS.from_user_input(int(text) if text.strip().isdigit() else text)
    except (CRSError, ValueError):
        raise CmlptrError(
            f"{text[:80]!r} is no coordinate system; give {option('crs')} one such as EPSG:32633"
        ) from None

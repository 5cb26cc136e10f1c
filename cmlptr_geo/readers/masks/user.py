"""The mask that the user gives: a file or a layer, and which of its values mean 'leave out'."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cmlptr_geo.core import account
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.drivers import cf, envi, matrices
from cmlptr_geo.readers.drivers.gdal import open_gdal, open_mask
from cmlptr_geo.readers.masks.codes import (
    Code,
    any_set,
    chosen_layers,
    code_of,
    given_rule,
    is_binary,
    is_chosen,
    layer_label,
    missing_layer,
    sample_of,
)
from cmlptr_geo.readers.masks.overlay import overlaps
from cmlptr_geo.readers.product import Mask, Product, option, uses_masks
from cmlptr_geo.readers.products import emit
from cmlptr_geo.readers.stacking.placement import Part
from cmlptr_geo.readers.storage.failures import failures_named
from cmlptr_geo.readers.storage.files import File, matching
from cmlptr_geo.settings import ReadSettings

_PLAIN = "non-zero pixels"
_SUSPECT_SHARE = 0.8  # a mask that leaves out more than this may well mean the opposite


def with_user_masks(
    products: Sequence[Product], settings: ReadSettings, name: str
) -> list[Product]:
    """The products of one input, with the masks that the settings add, change or take away."""
    if not uses_masks(settings):
        for product in products:
            off = (mask.description.partition(":")[0] for mask in product.masks)
            account.left_out("layer", off, "masks are turned off", image=str(product.file))
        return [replace(product, masks=()) for product in products]
    if settings.mask is None:
        return [_with_own_layer(product, settings, name) for product in products]
    try:
        file = File.at(settings.mask)
    except CmlptrError as error:
        raise CmlptrError(f"{error} given to {option('mask')}") from None
    with failures_named(file):
        mask = _open(file, settings)
    changed, touched = [], False
    for product in products:
        base = replace(product.base, name=name)
        placed = _placed(mask, base)
        if overlaps(placed, base):
            # The user's reading of the product's own mask file takes the place of the usual one.
            inside = any(image.source.file == file for image in product.images)
            others = (own for own in product.masks if inside or own.source.file != file)
            product, touched = replace(product, masks=(*others, placed)), True
        changed.append(product)
    if not touched:  # a mask of another place would silently leave everything in
        raise CmlptrError(
            f"the mask {file} does not overlap {name}; give a mask of that scene, with a map"
            " position or of the same size"
        )
    if mask.description == _PLAIN:
        with failures_named(file):
            _warn_if_nearly_all_set(mask)
    return changed


def _with_own_layer(product: Product, settings: ReadSettings, name: str) -> Product:
    """Layers of a stack are masks by now; what is left is to read a product's own differently."""
    given = given_rule(settings)
    if settings.mask_layer is None:
        if given:
            raise CmlptrError(
                f"bits or classes are given for {name}, but no mask; give its file to"
                f" {option('mask')}, or its layer to {option('mask_layer')}"
            )
        return product
    label = layer_label(settings)
    if any(mask.description.startswith(f"{label}:") for mask in product.masks):
        return product
    names = [mask.description.partition(":")[0] for mask in product.masks]
    bands = [band for image in product.images for band in image.bands.names]
    if not any(is_chosen(settings, own) for own in names):
        raise missing_layer(name, [*names, *bands], settings)
    masks = (
        replace(mask, description=f"{own}: {given[0]}", rule=given[1])
        if given and is_chosen(settings, own)
        else mask
        for own, mask in zip(names, product.masks, strict=True)
    )
    return replace(product, masks=tuple(masks))


def _open(file: File, settings: ReadSettings) -> Mask:
    given = given_rule(settings)
    chosen = None if settings.mask_layer is None else str(settings.mask_layer)
    if file.suffix == ".hdr":
        file = envi.find_data(file)
    if matching([file], emit.MASK):
        mask = emit.open_mask(file, settings)
    elif matrices.is_matrix(file):
        array = replace(file, part=file.part or chosen)
        (image,) = matrices.open_matrix(array, ReadSettings()).images
        mask = Mask(_PLAIN, image.source, image.transform, None, any_set)
    elif (file.part or chosen) and (engine := cf.engine_of(file)):
        name = file.part or str(chosen)
        mask = Mask(_PLAIN, *cf.open_layer(file, engine, name), any_set)
        code = code_of(name.rpartition("/")[2])
        if code and not given and _is_coded(mask, code):
            mask = replace(mask, description=code.description, rule=code.rule)
    else:
        mask = _open_raster(file, settings)
    return replace(mask, description=given[0], rule=given[1]) if given else mask


def _open_raster(file: File, settings: ReadSettings) -> Mask:
    """A layer is read by the codes that its name, or else its file's, stands for."""
    whole, code = open_mask(file, _PLAIN), code_of(file.stem)
    count = whole.source.shape[0]
    layers = code.layers if code else None
    if settings.mask_layer is not None or not code:
        names = list(open_gdal(file, ReadSettings()).images[0].bands.names)
        names += [f"band {i}" for i in range(len(names) + 1, count + 1)]  # taken for alpha
        if settings.mask_layer is None:
            layers = tuple(i for i, name in enumerate(names, 1) if code_of(name))[:1]
        else:
            layers = tuple(i + 1 for i in chosen_layers(file, names, settings))
        code = (code_of(names[layers[0] - 1]) if layers else None) or (code if count == 1 else None)
    if max(layers or (1,)) > count:  # a layer cut out of the producer's file
        return whole
    mask = open_mask(file, _PLAIN, any_set, layers) if layers else whole
    if code is None or given_rule(settings):
        return mask
    # A producer's file of several layers is no mask of the user's own making.
    if (code.layers and count > 1) or _is_coded(mask, code):
        return replace(mask, description=code.description, rule=code.rule)
    return mask


def _is_coded(mask: Mask, code: Code) -> bool:
    """Whether a layer that is named as a producer's holds its codes. Plain flags do not: those are
    read as the user was told they would be."""
    values, file = sample_of(mask.source), mask.source.file
    if not is_binary(values):
        if code.fits(values) or not values.any():
            return bool(values.any()) or not code.rule(values).any()
    elif np.array_equal(code.rule(values), any_set(values)):
        return True
    elif np.array_equal(code.rule(values), ~any_set(values)):  # the producer's 1 means clear
        if (share := any_set(values).mean()) > _SUSPECT_SHARE:
            return True
        if share > 0.5:
            raise CmlptrError(
                f"the mask {file} is set in {share:.0%} of its pixels, which may be those to leave"
                f" out or, by its name, those to keep; give {option('mask_keep')} 0 or 1"
            )
    account.warn(
        f"the mask {file} is named like {code.name}, but its values say otherwise, so its non-zero"
        f" pixels are left out; for another rule, give {option('mask_keep')} the clear values"
    )
    return False


def _placed(mask: Mask, base: Part) -> Mask:
    if not mask.transform.is_identity:
        return mask
    if mask.source.shape[1:] != base.shape[1:]:
        raise CmlptrError(
            f"the mask {mask.source.file} has no map position, and not the"
            f" {base.shape[2]} x {base.shape[1]} pixels of {base.name}; give it one or the other"
        )
    return replace(mask, transform=base.transform, crs=base.crs)


def _warn_if_nearly_all_set(mask: Mask) -> None:
    """Bit-packed masks, class maps and masks with 1 for clear are non-zero nearly everywhere."""
    sample = sample_of(mask.source)
    if (share := any_set(sample).mean()) > _SUSPECT_SHARE:
        values, counts = np.unique(sample, return_counts=True)
        remedy = option("mask_layer") + " its cloud layer, or " if len(sample) > 1 else ""
        account.warn(
            f"the mask {mask.source.file} is non-zero in about {share:.0%} of its pixels, which are"
            f" left out; its commonest value is {values[counts.argmax()]:g}. If that means clear,"
            f" give {remedy}{option('mask_keep')} the clear values; bits go to"
            f" {option('mask_bits')}"
        )

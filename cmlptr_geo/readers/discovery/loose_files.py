"""Rasters that belong to no known product: which are images, bands or masks, and of which scene.

A name only raises a suspicion. The raster's bands, grid and a sample of its values decide.
"""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import combinations

import numpy as np

from cmlptr_geo.core import account
from cmlptr_geo.core.arrays.times import time_in_file_name
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.bands.sensors import nominal_bands
from cmlptr_geo.readers.bands.tags import wavelengths_in_names
from cmlptr_geo.readers.discovery import grouping
from cmlptr_geo.readers.drivers.gdal import with_image
from cmlptr_geo.readers.masks.codes import code_of, is_chosen, is_discrete, sample_of
from cmlptr_geo.readers.masks.overlay import overlaps
from cmlptr_geo.readers.masks.quality_files import open_quality
from cmlptr_geo.readers.product import Mask, Product, option, uses_masks
from cmlptr_geo.readers.stacking.layers import (
    band_word,
    by_name,
    is_spectral,
    note_assumed_centres,
    other_quantities,
)
from cmlptr_geo.readers.storage.files import File, matching
from cmlptr_geo.settings import ReadSettings

# These words tell only at the end of a name: elsewhere they may be the project's.
_AT_END = r"(?i)(^|[_. -])({})(_ort|_img|_clip|_small|_large|_R\d)*$"
_COPY = _AT_END.format("thumb|thumbnail|preview|quicklook|browse|uncert|unc")
_MASK = _AT_END.format("(?<!quality_)mask|udm|clouds?|shadows?|valid")
_OTHER = _AT_END.format("quality|quality_mask|glt|igm|obs|loc|atb")
_PRODUCERS_EXTRA = r"(?i)-QL_|_h2o_v\w+_img$|^EMIT_L\w\w_(MASK|RFLUNCERT|OBS)_|^MSK_"
_SIDECAR = r".*(\.(aux\.xml|ovr|msk|tfw|pgw|jgw|prj|sta|enp|md5|qml)|_ANG\.txt)"
_BAND_FILES = 3  # so many named bands of one place are a sensor's set


def is_named_companion(file: File) -> bool:
    """Whether a file's name says that it goes with an image, rather than being one."""
    patterns = _COPY, _MASK, _OTHER, _PRODUCERS_EXTRA
    named = any(re.search(pattern, file.stem) for pattern in patterns)
    return named or bool(code_of(file.stem) or matching([file], _SIDECAR))


def sort_companions(
    files: Sequence[File],
    images: Sequence[Product],
    open_file: Callable[[File], list[Product]],
    settings: ReadSettings,
) -> tuple[dict[File, list[Product]], list[File]]:
    """Of files that are named as companions: those that are images after all, and the masks with
    known codes. The rest are accounted for."""
    kept, masks = {}, []
    for file in files:
        code, found = code_of(file.stem), []
        is_extra = re.search(_PRODUCERS_EXTRA, file.stem) or matching([file], _SIDECAR)
        if code or not is_extra:
            with account.collecting(silent=True) as entries, suppress(CmlptrError):
                found = open_file(file)
        values = sample_of(found[0].images[0].source) if found else None
        if code and (values is None or code.fits(values)):
            masks.append(found[0].file if found else file)
        elif values is not None and _is_image(found[0], values, images):
            kept[file] = found
            account.record(entries)
        elif code or (re.search(_MASK, file.stem) and not is_extra):
            _note_unknown_mask(found[0].file if found else file, "named as a mask", settings)
        else:
            account.left_out("file", [file], "a preview, a sidecar, or no reflected light")
    return kept, masks


def without_other_quantities(products: list[Product]) -> list[Product]:
    """Of files that hold the same bands as several quantities, only the surface reflectance."""
    by_time = defaultdict(list)
    for index, product in enumerate(products):
        by_time[product.time].append(index)
    dropped = []
    for members in by_time.values():
        names = [products[index].file.stem for index in members]
        shapes = [products[index].images[0].source.shape for index in members]
        dropped += [members[i] for i in other_quantities(names, shapes)]
    account.left_out(
        "file",
        (products[index].file for index in dropped),
        "the same bands are there as surface reflectance",
        remedy="to use these, give them alone",
        warning=True,
    )
    return [product for index, product in enumerate(products) if index not in dropped]


def named_after_files(
    products: list[Product], listed: bool, settings: ReadSettings
) -> list[Product]:
    """Call single bands after their files, and know 'red.tif' and 'nir.tif' for what they are.

    Beside such a set, a folder's other single layers are no bands, unless the user has `listed`
    them or gives wavelengths.
    """
    lone = {
        index: product.file.stem
        for index, product in enumerate(products)
        if len(products) > 1 and product.bands.names == ("band 1",)
    }
    words = dict(zip(lone, _telling_words(list(lone.values())), strict=True))
    if len(set(words.values())) > 1 and not _any_stacked(products):
        return products  # map sheets, with names such as B2 and B3
    # Layers such as NDVI stay for now, as `bands` may ask for them.
    spectral = {i: word for i, word in words.items() if is_spectral(lone[i]) or band_word(word)}
    bands = {i: w for i, w in spectral.items() if band_word(w) or re.fullmatch(r"(?i)b\d+", w)}
    is_set = len(set(bands.values())) >= _BAND_FILES and not listed and settings.wavelengths is None
    distinct = list(dict.fromkeys((bands if is_set else spectral).values()))
    nominal = nominal_bands(distinct)

    named = dict(enumerate(products))
    labelled = any(np.isfinite(by_name(product.bands).wavelength).any() for product in products)
    for index, stem in lone.items():
        product = products[index]
        own = replace(product.bands, names=(stem,))
        if np.isnan(own.wavelength[0]):
            own = replace(own, wavelength=wavelengths_in_names([stem]))
        if np.isnan(own.wavelength[0]) and index in spectral:
            if nominal and words[index] in distinct:
                own = nominal.take([distinct.index(words[index])])
                note_assumed_centres(own.names, "", settings)
            elif (
                (nominal or labelled)
                and index not in bands
                and _is_stranger(product, bool(nominal), settings)
            ):
                del named[index]
                continue
        named[index] = with_image(product, product.kind, bands=own)
    return list(named.values())


def with_listed_masks(
    products: list[Product], files: Sequence[File], settings: ReadSettings
) -> list[Product]:
    """Each mask goes to the images of its place and day whose paths are most like its own."""
    products = list(products)
    known = {mask.source.file for product in products for mask in product.masks}
    for file in dict.fromkeys(files):
        if not uses_masks(settings):
            account.left_out("file", [file], "masks are turned off")
        for mask in () if file in known else open_quality([file], settings):
            for index in _owners(mask, products, settings):
                placed = mask
                if mask.transform.is_identity:
                    base = products[index].base
                    placed = replace(mask, transform=base.transform, crs=base.crs)
                products[index] = replace(products[index], masks=(*products[index].masks, placed))
    return products


def _any_stacked(products: Sequence[Product]) -> bool:
    """Whether any two show the same ground."""
    pieces = [grouping.product_piece(product) for product in products]
    near = grouping.neighbours([piece.grid for piece in pieces])
    pairs = ((piece, pieces[i]) for piece, own in zip(pieces, near, strict=True) for i in own)
    return any(grouping.same_ground(*pair) for pair in pairs)


def _is_stranger(product: Product, in_a_set: bool, settings: ReadSettings) -> bool:
    """Whether an unlabelled layer beside labelled bands is to be left out, which is then recorded.
    Flags are; a picture only beside a sensor's set of band files."""
    file = product.file
    if settings.wavelengths is not None or is_chosen(settings, file.stem):
        return False
    if is_discrete(sample_of(product.images[0].source)):
        _note_unknown_mask(file, "a map of flags or classes", settings)
        return True
    if in_a_set:
        reason, remedy = "not named as one of the sensor's bands", "list it with the bands"
        account.left_out("file", [file], reason, remedy=remedy, warning=True)
    return in_a_set


def _is_image(product: Product, values: np.ndarray, others: Sequence[Product]) -> bool:
    """Whether a raster that is named as a companion is data of its own."""
    piece = grouping.product_piece(product)
    if is_discrete(values):
        return False
    pieces = [grouping.product_piece(other) for other in others]
    under = [other for other in pieces if grouping.same_ground(piece, other)]
    alike = [other for other in pieces if grouping.same_bands(piece.bands, other.bands)]
    if not under:
        return bool(alike)
    if re.search(_COPY, product.file.stem):
        return False
    has_wavelengths = np.isfinite(piece.bands.wavelength).any()
    return bool(has_wavelengths or (alike and len(piece.bands) > 1))


def _note_unknown_mask(file: File, sign: str, settings: ReadSettings) -> None:
    account.left_out(
        "file",
        [] if is_users_mask(file, settings) else [file],
        f"{sign}, but its values are no known codes",
        remedy=f"give it, or 'none', to {option('mask')}",
        warning=settings.mask is None,
    )


def is_users_mask(file: File, settings: ReadSettings) -> bool:
    with suppress(CmlptrError):
        return settings.mask is not None and File.at(settings.mask) == file
    return False


def _owners(mask: Mask, products: Sequence[Product], settings: ReadSettings) -> list[int]:
    file, time = mask.source.file, time_in_file_name(mask.source.file.name)
    if is_users_mask(file, settings):
        return []
    likeness = {
        index: len(_words(file) & _words(product.file))
        for index, product in enumerate(products)
        if not (time and product.time) or time.date() == product.time.date()
        if _lies_on(mask, product)
    }
    if not likeness:
        remedy = f"to apply it all the same, give it to {option('mask')}"
        reason = "a mask of no image's day and place"
        account.left_out("file", [file], reason, remedy=remedy, warning=True)
        return []
    best = max(likeness.values())
    owners = [index for index, value in likeness.items() if value == best]
    exact = [index for index in owners if _words(products[index].file) <= _words(file)]
    owners = exact or owners
    scenes = grouping.scenes([grouping.product_piece(products[index]) for index in owners])
    for (one, *_), (other, *_) in combinations(scenes, 2):
        timed = time and one.time and other.time and grouping.one_pass(one, other)
        if grouping.same_ground(one, other) and grouping.repeats_bands(one, other) and not timed:
            raise CmlptrError(
                f"{file} may be the mask of {one.content.file} or of {other.content.file}; name it"
                f" after its image, or give it to {option('mask')} to apply it to both"
            )
    return owners


def _lies_on(mask: Mask, product: Product) -> bool:
    if mask.transform.is_identity:
        return mask.source.shape[1:] == product.base.shape[1:]
    return overlaps(mask, product.base)


def _words(file: File) -> set[str]:
    return set(re.split(r"[/\\_. ]", f"{file.folder}/{file.stem}".casefold()))


def _telling_words(stems: Sequence[str]) -> list[str]:
    """Each name's last word before the ending that most share: B04 in 'S2_B04_(Raw)'."""
    names = [re.findall(r"(?i)(?:SR_)?[^_. -]+", stem) or [""] for stem in stems]
    while len(names) > 1:
        ((ending, count),) = Counter(words[-1] for words in names).most_common(1)
        shared = [words for words in names if words[-1] == ending]
        is_ending = count == len(names) or (2 * count > len(names) and not band_word(ending))
        if not is_ending or min(map(len, shared)) == 1:
            break
        for words in shared:
            words.pop()
    return [words[-1] for words in names]

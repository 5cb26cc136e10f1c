"""Sort the layers of a stack into dates, and each date's into bands, masks and the rest."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Container, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from cmlptr_geo.core import account
from cmlptr_geo.core.arrays.selection import items_of, select_bands
from cmlptr_geo.core.arrays.times import time_in_name
from cmlptr_geo.core.bands import Bands
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.bands.sensors import nominal_bands
from cmlptr_geo.readers.bands.wavelengths import in_order_of
from cmlptr_geo.readers.masks.codes import (
    Rule,
    chosen_rule,
    code_of,
    coded_layer,
    is_chosen,
    is_discrete,
    none_set,
)
from cmlptr_geo.readers.product import ALPHA, option
from cmlptr_geo.settings import ReadSettings

MULTISPECTRAL_BANDS = 20
"""An image with more is taken for a hyperspectral cube."""

_LONGEST_REFLECTIVE_NM = 3000
# These patterns see a name in lower case, with one underscore between its words.
# Such a layer may have a wavelength, since there is one for each band.
_BESIDE_A_BAND = (
    r"uncert|(^|_)(unc|err|error|std|stdd?ev|sigma|variance|snr|quality|qa|flags?)(_|$)"
    r"|zenith|azimuth|detector_footprint"
)
_AT_START = r"qa\d*|msk|st|tci|lwir\d*|tirs?\d*|thermal|sun|solar|view|sensor|to_sun|to_sensor"
_AT_END = (
    r"\w*mask|bqa|qc|cld|snw|clp|clouds?|snow|shadows?|(light|heavy)_haze|haze_(light|heavy)"
    r"|confidence|probability|class(es|ification)?|valid|nodata|count|alpha|visual|preview"
    r"|[sv][za]a|raa|angles?|lon|lat|longitude|latitude|easting|northing|elev|elevation|height"
    r"|altitude|d[est]m|chm|slope|aspect|aot\d*|aod\d*|wvp|cwv|h2o|opacity|aerosol_qa"
    r"|atran|cdist|[dut]rad|emis|emsd|emissivity|lst|temperature|thermal|lwir\d*|b6_vcid_[12]"
    r"|nd[vwsbmr][ie]|[mg]nd[vw]i|evi2?|m?savi|nbr2?|lai|fapar|date|time|doy|year|obs|loc|igm|glt"
)
_NOT_A_BAND = rf"^({_AT_START})(_|$)|(^|_)({_AT_END})(_\d+m)?$"
# What Earth Engine's toBands() leaves of a scene's name, once the date is gone.
_SCENE_NAME = r"^.*(T\d\d[A-Z]{3}|L[CETO]0\d_\d{6})_+"


# One set of bands may be offered as several quantities. The earlier is the better to fuse.
_QUANTITIES = (
    "fre|rhos|sr|boa|surface|refl|reflectance|rfl",
    "sre",
    "rhow",
    "rrs",
    "rhorc",
    "rhot|toa",
    "rad|radiance|rdn|lt",
)
_MASK_LIKE = r"(?i)(mask|clouds?|shadows?|valid)$"


@dataclass(frozen=True)
class Layers:
    """One date's share of a stack. Indices count all of the stack's layers, from 0."""

    indices: tuple[int, ...]
    bands: Bands
    masks: tuple[tuple[int, str, Rule], ...]
    time: datetime | None


def sort_layers(
    bands: Bands,
    name: str,
    settings: ReadSettings,
    given: Bands | None,
    sample: Callable[[int], np.ndarray],
) -> list[Layers]:
    """Each date's layers. `given` are the user's wavelengths, for all layers or for those kept, and
    `sample` gives some values of a layer."""
    count = len(bands)
    if given is not None and len(given) == count:
        bands, given = _with_given(bands, range(count), given), None
    stated = np.isfinite(bands.wavelength) | (given is not None)
    bands, dates = _dates_among(bands, _of_one_quantity(bands, name, settings))
    masks, uncoded = _masks(bands, settings, sample)
    spectral = np.zeros(count, bool)
    for members, _ in dates:
        layers = [i for i in members if i not in masks and i not in uncoded] or members
        bands = _with_nominal(bands, _spectral(bands, layers))
        for subset in (layers, _spectral(bands, layers)):
            if given is not None and len(given) == len(subset):
                bands = _with_given(bands, subset, given)
                break
        spectral[_spectral(bands, layers)] = True
    kept = spectral if settings.bands is None else _chosen(bands, spectral, name, settings.bands)

    found, unused = [], []
    for members, time in dates:
        layers = [i for i in members if i not in masks]
        unused += [i for i in layers if not kept[i]]
        if not (indices := [i for i in members if kept[i]]):
            continue
        if given is not None and len(given) == len(indices):
            bands = _with_given(bands, indices, given)
        elif given is not None and len(given) not in (len(layers), spectral[members].sum()):
            raise CmlptrError(
                f"{name} has {len(indices)} bands but {len(given)} wavelengths were given;"
                f" give {option('wavelengths')} one for each band"
            )
        bands = _with_nominal(bands, indices)
        own = tuple((i, *masks[i]) for i in members if i in masks and not kept[i])
        found.append(Layers(tuple(indices), bands.take(indices), own, time))

    assumed = np.flatnonzero(kept & ~stated & np.isfinite(bands.wavelength))
    note_assumed_centres(bands.take(assumed).names, name, settings)
    unchosen = [bands.names[i] for i in unused if spectral[i]]
    account.left_out("layer", unchosen, f"not among {option('bands')}", image=name)
    others = {bands.names[i]: i in uncoded for i in unused if not spectral[i]}
    _note_other_layers(others, name, settings, has_mask=bool(masks))
    if len(found) > 1:
        account.used("file", [name], f"{len(found)} dates, stacked as bands")
    return found


def note_assumed_centres(names: Sequence[str], image: str, settings: ReadSettings) -> None:
    if settings.wavelengths is None:
        reason = "at the usual wavelengths for those names"
        remedy = f"for others, give {option('wavelengths')}"
        account.used("layer", names, reason, remedy=remedy, image=image)


def other_quantities(
    names: Sequence[str], kinds: Sequence[Hashable] | None = None, wanted: Container[int] = ()
) -> list[int]:
    """Where the same thing is offered as several quantities, as in 'rhos_443' and 'rhot_443': the
    indices of all but the best quantity, or the best of those `wanted`. Only names of equal
    `kinds` can be the same thing."""
    ranks, offers = {}, defaultdict(set)
    for index, name in enumerate(names):
        words = re.split(r"[\W_]+", name.lower())
        found = {
            w: n for n, known in enumerate(_QUANTITIES) for w in words if re.fullmatch(known, w)
        }
        if found:
            ranks[index] = max(found.values())
            rest = tuple(word for word in words if word not in found)
            offers[rest, kinds[index] if kinds else None].add(ranks[index])
    rivals = {rank for offered in offers.values() if len(offered) > 1 for rank in offered}
    asked = {rank for index, rank in ranks.items() if index in wanted} & rivals
    return [i for i, rank in ranks.items() if rank in rivals and rank != min(asked or rivals)]


def is_spectral(name: str, has_wavelength: bool = False) -> bool:
    """Whether a layer's name leaves it free to be a band of reflected light."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", "_", name[:200])
    words = re.sub(r"[\W_]+", "_", spaced).lower().strip("_")
    if re.search(_BESIDE_A_BAND, words.replace("std_dev", "stddev")):
        return False
    return has_wavelength or bool(band_word(name)) or not re.search(_NOT_A_BAND, words)


def band_word(name: str) -> str | None:
    """The last word of a name, if sensors call a band so: 'red' in 'june_red', or 'b4'."""
    word = re.sub(r"^b0", "b", _last_word(name).lower())
    if word == "aerosol" or re.match(r"(?i)(st|msk|tci)_", name):
        return None
    return word if nominal_bands([word], numbered=True) else None


def by_name(bands: Bands) -> Bands:
    """The spectral layers of a stack, with the wavelengths that their names tell."""
    spectral = _spectral(bands, [i for i, n in enumerate(bands.names) if not coded_layer(n)])
    return _with_nominal(bands, spectral).take(spectral)


def _last_word(name: str) -> str:
    return re.split(r"[_. -]", re.sub(r"_\d0m$", "", name))[-1]


def _of_one_quantity(bands: Bands, name: str, settings: ReadSettings) -> list[int]:
    wanted: Container[int] = ()
    if settings.bands is not None:
        with suppress(CmlptrError):  # it may count on wavelengths that are not known yet
            wanted = set(select_bands(bands, settings.bands, name, "").tolist())
    others = other_quantities(bands.names, wanted=wanted)
    account.left_out(
        "layer",
        bands.take(others).names,
        "the same bands are there as another quantity",
        remedy=f"to use these, name them in {option('bands')}",
        image=name,
        warning=settings.bands is None,
    )
    return [index for index in range(len(bands)) if index not in others]


def _dates_among(
    bands: Bands, layers: list[int]
) -> tuple[Bands, list[tuple[list[int], datetime | None]]]:
    renamed, dates = _dates(bands.take(layers))
    found = [([layers[i] for i in members], time) for members, time in dates]
    return _replaced(bands, layers, renamed), found


def _masks(
    bands: Bands, settings: ReadSettings, sample: Callable[[int], np.ndarray]
) -> tuple[dict[int, tuple[str, Rule]], set[int]]:
    """The layers that are masks, and those that are named as a producer's but hold other values."""
    masks, uncoded = {}, set()
    for index, label in enumerate(bands.names if len(bands) > 1 else ()):
        mask, code = coded_layer(label, settings, index + 1), code_of(label)
        if mask and code and not code.fits(values := sample(index)):
            # The user's choice stands, and is then read as a layer with no known name.
            chosen = settings.mask is None and is_chosen(settings, label, index + 1)
            mask = chosen_rule(settings, None) if chosen else None
            if not chosen and (is_discrete(values) or np.isnan(bands.wavelength[index])):
                uncoded.add(index)
        if mask or label.lower() == "alpha":
            masks[index] = mask or (ALPHA, none_set)
    return (masks, uncoded) if len(masks) < len(bands) else ({}, set())


def _note_other_layers(
    layers: Mapping[str, bool], name: str, settings: ReadSettings, has_mask: bool
) -> None:
    """`layers` says of each whether it is named as a producer's mask, with other values."""
    masks = [label for label, named in layers.items() if named or re.search(_MASK_LIKE, label)]
    account.left_out(
        "layer",
        masks,
        "named as a mask, but its values are no known codes",
        remedy=f"to apply it, give {option('mask_layer')} its name",
        image=name,
        warning=settings.mask is None and (not has_mask or any(layers.values())),
    )
    account.left_out(
        "layer",
        (label for label in layers if label not in masks),
        "no reflected light",
        remedy=f"to use one, name it in {option('bands')}",
        image=name,
    )


def _spectral(bands: Bands, layers: Sequence[int]) -> list[int]:
    """Those of the layers that are bands of reflected light; all of them, if none is."""
    known = np.isfinite(bands.wavelength)
    found = [i for i in layers if is_spectral(bands.names[i], known[i])]
    if len(found) > MULTISPECTRAL_BANDS and known[found].mean() > 0.9:
        # A cube's own bands have wavelengths, or at least no other name.
        plain = r"(?i)((band|b|vnir|swir)[ _]?)?\d+"
        found = [i for i in found if known[i] or re.fullmatch(plain, bands.names[i])]
    words = {band_word(bands.names[i]): i for i in found if not known[i]}
    if {"b10", "b11"} <= set(words) and not {"b8a", "b12"} & set(words):  # Landsat's thermal pair
        found = [i for i in found if i not in (words["b10"], words["b11"])]
    reflective = [i for i in found if not bands.wavelength[i] > _LONGEST_REFLECTIVE_NM]
    return reflective or found or list(layers)


def _chosen(
    bands: Bands, spectral: np.ndarray, name: str, choice: str | Sequence[str | int]
) -> np.ndarray:
    """The user's choice. A layer that is no band has to be named or numbered to count."""
    chosen, allowed = np.zeros(len(bands), bool), spectral.copy()
    chosen[select_bands(bands, choice, name, option("bands"))] = True
    if named := [item for item in items_of(bands, choice) if not re.search(r"^!|[*?[]", item)]:
        allowed[select_bands(bands, named, name, option("bands"))] = True
    return chosen & allowed if (chosen & allowed).any() else chosen


def _dates(bands: Bands) -> tuple[Bands, list[tuple[list[int], datetime | None]]]:
    """The bands without the parts of their names that tell dates, and each date's layers."""
    times, names = zip(*map(time_in_name, bands.names), strict=True)
    if all(times) and len(set(times)) > 1:
        bare = [re.sub(_SCENE_NAME, "", name) or "band 1" for name in names]
        return replace(bands, names=tuple(bare)), [(m, times[m[0]]) for m in _grouped(times)]
    # Earth Engine numbers its images as 0_B2 and 1_B2, or as B2 and B2_1.
    for pattern in (r"(?P<step>\d{1,2})_(?P<name>.+)", r"(?P<name>.+?)(_(?P<step>\d{1,2}))?"):
        parts = [match for name in bands.names if (match := re.fullmatch(pattern, name))]
        groups = _grouped([part["step"] for part in parts])
        bare = [part["name"] for part in parts]
        in_turn = [i for members in groups for i in members] == list(range(len(bands)))
        alike = {(*(bare[i] for i in m), bands.wavelength[m].tobytes()) for m in groups}
        if in_turn and len(alike) == 1 and 1 < len(groups) < len(bands):
            return replace(bands, names=tuple(bare)), [(members, None) for members in groups]
    return bands, [(members, None) for members in _repeats(bands)]


def _repeats(bands: Bands) -> list[list[int]]:
    """Layers grouped by the turn of their wavelength or name, if each comes equally often."""
    keys = [
        (centre, is_spectral(name, True)) if centre > 0 else name
        for centre, name in zip(bands.wavelength.tolist(), bands.names, strict=True)
    ]
    totals = Counter(keys)
    if len(totals) == 1 or len(set(totals.values())) > 1:
        return [list(range(len(bands)))]
    return _grouped([keys[:i].count(key) for i, key in enumerate(keys)])


def _grouped(keys: Sequence[Hashable]) -> list[list[int]]:
    groups: dict[Hashable, list[int]] = {}
    for index, key in enumerate(keys):
        groups.setdefault(key, []).append(index)
    return list(groups.values())


def _with_given(bands: Bands, layers: Sequence[int], given: Bands) -> Bands:
    old = bands.take(layers)
    new = in_order_of(given, old.names)
    fwhm = np.where(np.isnan(new.fwhm), old.fwhm, new.fwhm)
    changed = replace(
        old, wavelength=new.wavelength, fwhm=fwhm, good=old.good & new.good, curves=new.curves
    )
    return _replaced(bands, layers, changed)


def _with_nominal(bands: Bands, layers: Sequence[int]) -> Bands:
    old = bands.take(layers)
    if np.isfinite(old.wavelength).any():
        return bands
    words = [_last_word(name) for name in old.names]
    # Leading zeros are a sensor's numbering, unless they merely count the bands.
    padded = all(re.fullmatch(r"B\d[\dA]", word) for word in words) and "B01" not in words
    new = nominal_bands(old.names, numbered=padded) or nominal_bands(words, numbered=padded)
    if new is None:
        return bands
    changed = replace(old, wavelength=new.wavelength, fwhm=new.fwhm, curves=new.curves)
    return _replaced(bands, layers, changed)


def _replaced(bands: Bands, layers: Sequence[int], new: Bands) -> Bands:
    order = np.arange(len(bands))
    order[list(layers)] = len(bands) + np.arange(len(new))
    return bands.joined(new).take(order)

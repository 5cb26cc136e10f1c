"""Quality layers: what their values mean, and how they are laid over a window of the image."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from affine import Affine

from cmlptr_geo.core.grid import TOLERANCE
from cmlptr_geo.core.mapping import PixelMap
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.product import Mask, option
from cmlptr_geo.readers.stacking.placement import Part, is_rotated
from cmlptr_geo.settings import ReadSettings

Rule = Callable[[np.ndarray], np.ndarray]
_MAX_CLASS = 2**16
# What providers and their subsetting tools add after a layer's name.
_ENDINGS = r"([_.-](\d0m|jp2|cog|clip(ped)?|crop(ped)?|subset|\(raw\)|doy\d{7}\w*))*"


def any_set(values: np.ndarray) -> np.ndarray:
    return np.any(values != 0, axis=0)


def none_set(values: np.ndarray) -> np.ndarray:
    return ~any_set(values)


def in_classes(classes: tuple[int, ...], values: np.ndarray) -> np.ndarray:
    return np.any(np.isin(values, classes), axis=0)


def not_in_classes(classes: tuple[int, ...], values: np.ndarray) -> np.ndarray:
    return ~np.all(np.isin(values, classes), axis=0)


def has_bits(bits: int, values: np.ndarray) -> np.ndarray:
    """NaN has none: Earth Engine leaves QA60 empty for some years."""
    return any_set(np.nan_to_num(values, posinf=0, neginf=0).astype(np.int64) & bits)


def _between(low: float, high: float, values: np.ndarray) -> np.ndarray:
    return np.any((values >= low) & (values < high), axis=0)


def _either(rules: tuple[Rule, ...], values: np.ndarray) -> np.ndarray:
    return np.any([rule(values) for rule in rules], axis=0)


def _bits(*positions: int) -> Rule:
    return partial(has_bits, sum(1 << position for position in set(positions)))


def _classes(*classes: int) -> Rule:
    return partial(in_classes, classes)


@dataclass(frozen=True)
class Code:
    """A producer's quality layer. `pattern` ends its name, and `layers` count from 1."""

    name: str
    pattern: str
    meaning: str
    rule: Rule
    layers: tuple[int, ...] | None = None

    @property
    def description(self) -> str:
        return f"{self.name}: {self.meaning}"


# The first that fits counts. Snow, water and light haze are ground, and stay in.
_CODES = (
    Code(
        "SCL",
        "scl|scene_classification",
        "no data, defective, cloud shadow, cloud, cirrus",
        _classes(0, 1, 3, 8, 9, 10),
    ),
    Code("QA60", "qa60", "cloud, cirrus", _bits(10, 11)),
    Code("MSK_CLASSI", "msk_classi_b00", "cloud, cirrus", any_set, (1, 2)),
    Code("MSK_CLASSI_OPAQUE", "msk_classi_opaque|^opaque_clouds", "cloud", _classes(1)),
    Code("MSK_CLASSI_CIRRUS", "msk_classi_cirrus|^cirrus_clouds", "cirrus", _classes(1)),
    Code("MSK_CLDPRB", "msk_cldprb", "cloud probability from 50%", partial(_between, 50, 101)),
    Code("Cloud Score+", "^cs|cs_cdf", "score under 0.6", partial(_between, 0, 0.6)),
    Code("CLM", "^clm|clm_r[12]", "cloud", partial(_between, 1, 256)),
    Code(
        "QA_PIXEL",
        "qa_pixel",
        "fill, dilated cloud, cirrus, cloud, cloud shadow",
        _bits(0, 1, 2, 3, 4),
    ),
    Code("QA_RADSAT", "qa_radsat", "saturated", _bits(*range(7))),
    # Three products go by the name of Fmask, and each has codes of its own.
    Code("DEA Fmask", "(oa|final)_fmask", "no data, cloud, cloud shadow", _classes(0, 2, 3)),
    Code("Fmask 4", "fmask4", "cloud shadow, cloud, no data", _classes(2, 4, 255)),
    Code("Fmask", "fmask", "cirrus, cloud, next to cloud, cloud shadow", _bits(0, 1, 2, 3)),
    Code("UDM2", r"udm2(_\w+)?", "shadow, heavy haze, cloud", any_set, (3, 5, 6)),
    Code("Data mask", "data_mask", "not clear", _classes(0), (1,)),
    Code("Clear", "^clear|qa_clear_mask", "not clear", _classes(0)),
    Code("dataMask", "datamask", "no data", _classes(0)),
    Code("QL_QUALITY_CLOUD", "ql_quality_cloud", "cloud", any_set),
    Code("QL_QUALITY_CLOUDSHADOW", "ql_quality_cloudshadow", "cloud shadow", any_set),
    Code("QL_QUALITY_CIRRUS", "ql_quality_cirrus", "medium and thick cirrus", _classes(2, 3)),
    Code("QL_QUALITY-2", "ql_quality-2", "shadow, cloud", _classes(1), (1, 6, 7)),
)


def code_of(name: str) -> Code | None:
    """The producer's quality layer that a band, an asset or a file without its suffix is."""
    for code in _CODES:
        if re.search(rf"(?i)(^|[_.-])({code.pattern}){_ENDINGS}$", name):
            return code
    return None


def coded_layer(
    name: str, settings: ReadSettings | None = None, number: int | None = None
) -> tuple[str, Rule] | None:
    """The description and rule of one layer of a stack, if it is a mask.

    It is one by its name, or because the user's `mask_layer` gives that name or its `number`.
    """
    code = code_of(name)
    known = (code.description, code.rule) if code and len(code.layers or ()) < 2 else None
    if settings and settings.mask is None and is_chosen(settings, name, number):
        meaning, rule = given_rule(settings) or (
            (code.meaning, code.rule) if code and known else ("non-zero pixels", any_set)
        )
        return f"{layer_label(settings)}: {meaning}", rule
    return known


def is_chosen(settings: ReadSettings, name: str, number: int | None = None) -> bool:
    chosen = str(settings.mask_layer).strip().casefold()
    return settings.mask_layer is not None and chosen in (name.casefold(), str(number))


def chosen_layers(subject: object, names: Sequence[str], settings: ReadSettings) -> list[int]:
    """The positions, from 0, of the layers that the user's `mask_layer` means."""
    found = [i for i, name in enumerate(names) if is_chosen(settings, name, i + 1)]
    if not found:
        raise missing_layer(subject, names, settings)
    return found


def missing_layer(subject: object, names: Sequence[str], settings: ReadSettings) -> CmlptrError:
    shown = names if len(names) <= 16 else (*names[:8], "...", *names[-4:])
    return CmlptrError(
        f"{subject} has no layer {settings.mask_layer!r}; give {option('mask_layer')} one of"
        f" {', '.join(shown)}"
    )


def layer_label(settings: ReadSettings) -> str:
    return f"layer {settings.mask_layer}"


def given_rule(settings: ReadSettings) -> tuple[str, Rule] | None:
    """The meaning and rule of the user's bits and classes. A pixel that fails any is left out."""
    kinds: tuple[tuple[str, str, int, Callable[[tuple[int, ...]], Rule]], ...] = (
        ("mask_bits", "bits", 62, lambda positions: _bits(*positions)),
        ("mask_classes", "classes", _MAX_CLASS, partial(partial, in_classes)),
        ("mask_keep", "all but", _MAX_CLASS, partial(partial, not_in_classes)),
    )
    rules = {}
    for setting, words, most, make in kinds:
        if (given := getattr(settings, setting)) is not None:
            text = ",".join(map(str, np.ravel(given)))
            rules[f"{words} {text}"] = make(_whole_numbers(text, setting, most))
    return ("; ".join(rules), partial(_either, tuple(rules.values()))) if rules else None


def _whole_numbers(text: str, setting: str, most: int) -> tuple[int, ...]:
    """The numbers in '3,8-10'."""
    numbers: set[int] = set()
    for item in re.split(r"[,;\s]+", re.sub(r"\s*[-\u2013]\s*", "-", text).strip("[]() ,;")):
        span = re.fullmatch(r"(\d{1,9})(?:-(\d{1,9}))?", item)
        low, high = sorted((int(span[1]), int(span[2] or span[1]))) if span else (0, most + 1)
        if high > most:
            raise CmlptrError(
                f"{option(setting)} has {item[:40]!r}; give whole numbers from 0 to {most}, or"
                " ranges, such as 1,3-5"
            )
        numbers.update(range(low, high + 1))
    return tuple(sorted(numbers))


def flags(mask: Mask, base: Part, rows: slice, cols: slice) -> np.ndarray:
    """Which pixels of a window the mask leaves out. Beyond the mask's edge, none."""
    relative = ~mask.transform @ base.transform
    if _systems(mask, base) or is_rotated(relative):
        y, x = np.mgrid[rows, cols] + 0.5
        return _flags_at(mask, *_mask_pixels(mask, base, y, x))
    return _flags_under(mask, relative, rows, cols)


def overlaps(mask: Mask, base: Part) -> bool:
    y, x = np.meshgrid(*(np.linspace(0, side, 9) for side in base.shape[1:]))
    spans = zip(_mask_pixels(mask, base, y, x), mask.source.shape[1:], strict=True)
    return all(along.max() > 0 and along.min() < size for along, size in spans)


def _systems(mask: Mask, base: Part) -> tuple[str, str] | None:
    """Both coordinate systems, where both are known and they differ."""
    if mask.crs and base.crs and mask.crs != base.crs:
        return base.crs.to_wkt(), mask.crs.to_wkt()
    return None


def _mask_pixels(
    mask: Mask, base: Part, y: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    rows, cols = PixelMap(base.transform, mask.transform, _systems(mask, base), None)(y, x)
    return np.nan_to_num(rows, nan=-1), np.nan_to_num(cols, nan=-1)


def _flags_at(mask: Mask, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    _, height, width = mask.source.shape
    inside = (y >= 0) & (y < height) & (x >= 0) & (x < width)
    if inside.any():
        rows, cols = y[inside].astype(int), x[inside].astype(int)
        top, left = int(rows.min()), int(cols.min())
        stored = mask.source.read(slice(top, rows.max() + 1), slice(left, cols.max() + 1))
        inside[inside.copy()] = mask.rule(stored)[rows - top, cols - left]
    return inside


def _flags_under(mask: Mask, relative: Affine, rows: slice, cols: slice) -> np.ndarray:
    """A pixel is left out if any flagged mask pixel lies under it, however fine the mask."""
    spans = []
    for window, step, start, size in (
        (rows, relative.e, relative.f, mask.source.shape[1]),
        (cols, relative.a, relative.c, mask.source.shape[2]),
    ):
        edges = np.arange(window.start, window.stop + 1) * step + start
        low, high = np.sort([edges[:-1], edges[1:]], axis=0)
        bounds = np.floor(low + TOLERANCE), np.ceil(high - TOLERANCE)
        spans.append(np.clip(bounds, 0, size).astype(int))
    windows = [slice(int(span.min()), int(span.max())) for span in spans]
    if any(window.start == window.stop for window in windows):
        return np.zeros((spans[0].shape[1], spans[1].shape[1]), bool)
    flagged = mask.rule(mask.source.read(*windows))
    for span, window in zip(spans, windows, strict=True):
        low, high = span - window.start
        counts = np.zeros((len(flagged) + 1, flagged.shape[1]), np.int32)
        np.cumsum(flagged, axis=0, out=counts[1:])
        flagged = (counts[high] > counts[low]).T
    return flagged

"""Quality layers: what their values mean, by their producer or by the user."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date
from functools import partial

import numpy as np

from cmlptr_geo.core.arrays.times import time_in_name
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.masks.collar import NEVER_DATA
from cmlptr_geo.readers.product import Source, option, read_windows
from cmlptr_geo.readers.sampling import survey
from cmlptr_geo.settings import ReadSettings

Rule = Callable[[np.ndarray], np.ndarray]
_MAX_CLASS = 2**16
# What providers and their subsetting tools add after a layer's name.
_ENDINGS = (
    r"([_.-](\d0m|jp2|cog|clip(ped)?|crop(ped)?|subset|\(raw\)|doy\d{7}|aid\d+"
    r"|\d{8}(t\d{6})?|\d{4}-\d\d-\d\d))*"
)
_UDM2 = r"udm2(_\w+)?"
_MASK_FILLS = (255, 65535, *NEVER_DATA)
_LEAST_VALID = 0.8  # of a mask's values; it may have been interpolated along its edges
_MOST_CLASSES, _MOST_CODES = 16, 128  # distinct values in a map of classes, and in one of bits
_SAMPLE_SIDE, _SAMPLES_A_SIDE, _MOST_LAYERS = 128, 4, 10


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
    """A producer's quality layer. `pattern` ends its name, and `layers` count from 1.

    Its values are whole multiples of `step`, up to `most`; with no step, any number up to that.
    `until` is the day from which the producer's codes are others.
    """

    name: str
    pattern: str
    meaning: str
    rule: Rule
    most: int
    layers: tuple[int, ...] | None = None
    step: int | None = 1
    until: date | None = None

    @property
    def description(self) -> str:
        return f"{self.name}: {self.meaning}"

    def fits(self, sample: np.ndarray) -> bool:
        """Whether the (layer, pixel) values of a raster or layer with this name are these codes."""
        if max(self.layers or (1,)) > len(sample) or (len(sample) > 1 and not self.layers):
            return False
        sample = sample[[layer - 1 for layer in self.layers or (1,)]]
        if is_binary(sample) and self.rule(sample).all():
            return False
        values = sample[np.isfinite(sample) & ~np.isin(sample, _MASK_FILLS)]
        valid = (values >= 0) & (values <= self.most)
        if self.step:
            valid &= values % self.step == 0
            if len(np.unique(values[valid])) > _MOST_CODES:
                return False
        return not values.size or bool(valid.mean() >= _LEAST_VALID)


# The first that fits counts. Snow, water and light haze are ground, and stay in.
_CODES = (
    Code(
        "SCL",
        "scl|scene_classification",
        "no data, defective, cloud shadow, cloud, cirrus",
        _classes(0, 1, 3, 8, 9, 10),
        11,
    ),
    Code("QA60", "qa60", "cloud, cirrus", _bits(10, 11), 3072, step=1024),
    Code("MSK_CLASSI", "msk_classi_b00", "cloud, cirrus", any_set, 1, (1, 2)),
    Code("MSK_CLASSI_OPAQUE", "msk_classi_opaque|^opaque_clouds", "cloud", _classes(1), 1),
    Code("MSK_CLASSI_CIRRUS", "msk_classi_cirrus|^cirrus_clouds", "cirrus", _classes(1), 1),
    Code("MSK_CLDPRB", "msk_cldprb", "cloud from 50%", partial(_between, 50, 101), 100, step=None),
    Code("Cloud Score+", "^cs|cs_cdf", "score under 0.6", partial(_between, 0, 0.6), 1, step=None),
    Code("CLM", "^clm|clm_r[12]", "cloud", partial(_between, 1, 256), 255),
    Code(
        "QA_PIXEL",
        "qa_pixel",
        "fill, dilated cloud, cirrus, cloud, cloud shadow",
        _bits(0, 1, 2, 3, 4),
        65535,
    ),
    Code("QA_RADSAT", "qa_radsat", "saturated", _bits(*range(7)), 4095),
    # Three products go by the name of Fmask, and each has codes of its own.
    Code("DEA Fmask", "(oa|final)_fmask", "no data, cloud, cloud shadow", _classes(0, 2, 3), 5),
    Code("Fmask 4", "fmask4", "cloud shadow, cloud, no data", _classes(2, 4, 255), 4),
    Code("Fmask", "fmask", "cirrus, cloud, next to cloud, cloud shadow", _bits(0, 1, 2, 3), 255),
    # Planet has since put all haze in the layer that held the light kind.
    Code(
        "UDM2", _UDM2, "shadow, heavy haze, cloud", any_set, 1, (3, 5, 6), until=date(2023, 11, 29)
    ),
    Code("UDM2", _UDM2, "shadow, haze, cloud", any_set, 1, (3, 4, 5, 6)),
    Code("Data mask", "(?<!no[_.-])data_mask", "not clear", _classes(0), 1, (1,)),
    Code("Clear", "^clear|qa_clear_mask", "not clear", _classes(0), 1),
    Code("dataMask", "(?<!no[_.-])datamask", "no data", _classes(0), 1),
    Code("QL_QUALITY_CLOUD", "ql_quality_cloud", "cloud", any_set, 3),
    Code("QL_QUALITY_CLOUDSHADOW", "ql_quality_cloudshadow", "cloud shadow", any_set, 3),
    Code("QL_QUALITY_CIRRUS", "ql_quality_cirrus", "medium and thick cirrus", _classes(2, 3), 3),
    Code("QL_QUALITY-2", "ql_quality-2", "shadow, cloud", _classes(1), 1, (1, 6, 7)),
)


_ANY_CODE = re.compile("|".join(code.pattern for code in _CODES), re.IGNORECASE)


def code_of(name: str) -> Code | None:
    """The producer's quality layer that a band, an asset or a file's stem is named as."""
    for code in _CODES if _ANY_CODE.search(name) else ():
        if re.search(rf"(?i)(^|[_.-])({code.pattern}){_ENDINGS}$", name):
            time = time_in_name(name)[0]
            if code.until is None or (time and time.date() < code.until):
                return code
    return None


def sample_of(source: Source, layers: list[int] | None = None) -> np.ndarray:
    """The (layer, pixel) values of a bounded sample of a raster that may be a mask."""
    layers = layers or list(range(min(source.shape[0], _MOST_LAYERS)))
    whole = slice(0, source.shape[1]), slice(0, source.shape[2])
    windows = read_windows(source, survey(whole, _SAMPLE_SIDE, _SAMPLES_A_SIDE), layers)
    return np.hstack([values.reshape(len(values), -1) for values in windows if values is not None])


def is_binary(values: np.ndarray) -> bool:
    """Whether they are flags of 0 and 1, or 0 and 255, of which some are set."""
    return set(np.unique(values[np.isfinite(values)]).tolist()) - {0} in ({1}, {255})


def is_discrete(values: np.ndarray) -> bool:
    """Whether they are flags or classes, and no picture."""
    return len(np.unique(values[np.isfinite(values)])) <= _MOST_CLASSES


def coded_layer(
    name: str, settings: ReadSettings | None = None, number: int | None = None
) -> tuple[str, Rule] | None:
    """The description and rule of one layer of a stack, if it is a mask.

    It is one by its name, or because the user's `mask_layer` gives that name or its `number`.
    """
    code = code_of(name)
    if code and len(code.layers or ()) > 1:
        code = None
    if settings and settings.mask is None and is_chosen(settings, name, number):
        return chosen_rule(settings, code)
    return (code.description, code.rule) if code else None


def chosen_rule(settings: ReadSettings, code: Code | None) -> tuple[str, Rule]:
    """How the user's `mask_layer` is read: by the user's rule, else by its codes, else as flags."""
    usual = (code.meaning, code.rule) if code else ("non-zero pixels", any_set)
    meaning, rule = given_rule(settings) or usual
    return f"{layer_label(settings)}: {meaning}", rule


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

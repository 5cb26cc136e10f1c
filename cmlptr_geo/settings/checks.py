"""Checks on the values of settings. Each returns the value in its plain Python form."""

from __future__ import annotations

import difflib
import math
import numbers
import os
import re
import reprlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import fields
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal, get_args, get_origin, get_type_hints

import numpy as np
from dask.utils import parse_bytes

from cmlptr_geo.errors import CmlptrError


class InvalidValue(Exception):
    """A check failed; the message says what the value must be."""


def _number(value: Any, rules: Mapping[str, Any], whole: bool = False) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InvalidValue("a whole number" if whole else "a number")
    try:
        number = float(value)
    except OverflowError:
        raise InvalidValue("a finite number") from None
    if rules.get("finite", True) and not math.isfinite(number):
        raise InvalidValue("a finite number")
    if whole and not number.is_integer():
        raise InvalidValue("a whole number")
    if "above" in rules and number <= rules["above"]:
        raise InvalidValue(f"above {rules['above']}")
    if "least" in rules and number < rules["least"]:
        raise InvalidValue(f"at least {rules['least']}")
    if "most" in rules and number > rules["most"]:
        raise InvalidValue(f"at most {rules['most']}")
    return int(number) if whole else number


def _numbers(value: Any, wanted: str, **rules: Any) -> tuple[float, ...]:
    if isinstance(value, str | bytes | Mapping):
        raise InvalidValue(wanted)
    try:
        return tuple(_number(item, rules) for item in np.asarray(value, dtype=object).tolist())
    except (InvalidValue, TypeError, ValueError):
        raise InvalidValue(wanted) from None


def text(value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InvalidValue("text that is not empty")
    return value


def name_or_path(value: Any) -> str | Path:
    if isinstance(value, os.PathLike):
        return Path(value)
    if not isinstance(value, str) or not value.strip():
        raise InvalidValue("a name or a path")
    return value


def wavelengths(value: Any) -> str | Path | tuple[float, ...]:
    if isinstance(value, str | os.PathLike):
        return name_or_path(value)
    return _numbers(value, "a list of positive numbers or the path of a table", above=0)


def text_or_whole_numbers(value: Any) -> str | int | tuple[int, ...]:
    if isinstance(value, str):
        return text(value)
    if isinstance(value, numbers.Real):
        return int(_number(value, {}, whole=True))
    found = _numbers(value, "text, or whole numbers")
    return tuple(int(_number(item, {}, whole=True)) for item in found)


def band_choice(value: Any) -> str | tuple[str, ...]:
    wanted = "names, patterns, numbers or wavelengths, such as 'B02,B03', '1-40' or '400-1000nm'"
    if isinstance(value, str) and value.strip(" ,;"):
        return value
    items = np.ravel(np.array(list(value) if isinstance(value, Iterable) else value, object))
    named = all(isinstance(item, str | numbers.Integral) and item is not True for item in items)
    if isinstance(value, str | bytes | Mapping) or not items.size or not named:
        raise InvalidValue(wanted)
    return tuple(map(str, items))


def date_choice(value: Any) -> str:
    """A number from 1, or the start of a time in ISO 8601."""
    if isinstance(value, datetime) and value.tzinfo:
        value = value.astimezone(UTC).replace(tzinfo=None)
    typed = str(value).strip().upper().replace(" ", "T").removesuffix("Z")
    if re.fullmatch(r"[1-9]\d{0,2}|\d{4}(-(0[1-9]|1[0-2]))?", typed):
        return typed
    try:
        time = datetime.fromisoformat(typed)
    except ValueError:
        raise InvalidValue("a date such as 2024-06-12, or a date's number from 1") from None
    time = time.astimezone(UTC) if time.tzinfo else time
    at_midnight = (time.hour, time.minute) == (0, 0)
    return f"{time:%Y-%m-%d}" if at_midnight else f"{time:%Y-%m-%dT%H:%M}"


def crs(value: Any) -> str:
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        return f"EPSG:{value}"
    return text(value.to_wkt() if hasattr(value, "to_wkt") else value)


def box(value: Any) -> tuple[float, ...]:
    wanted = "four finite numbers: left, bottom, right, top"
    edges = _numbers(value, wanted)
    if len(edges) != 4:
        raise InvalidValue(wanted)
    if edges[0] >= edges[2] or edges[1] >= edges[3]:
        raise InvalidValue("left, bottom, right, top, with left below right and bottom below top")
    return edges


def creation_options(value: Any) -> dict[str, str]:
    if not isinstance(value, Mapping) or not all(
        isinstance(name, str) and name.strip() and isinstance(item, str | numbers.Real)
        for name, item in value.items()
    ):
        raise InvalidValue('a table of names and values, such as {COMPRESS = "ZSTD"} or a dict')
    return {
        name.strip().upper(): ("YES" if item else "NO") if isinstance(item, bool) else str(item)
        for name, item in value.items()
    }


def byte_count(value: Any) -> int:
    try:
        count = parse_bytes(value) if isinstance(value, str) else value
        return int(_number(count, {"least": 256e6}))
    except (InvalidValue, ValueError, OverflowError):
        raise InvalidValue("a size of at least 256MB, such as 2GB") from None


def _checked(value: Any, hint: Any, rules: Mapping[str, Any]) -> Any:
    """The value in its plain Python form, whatever NumPy or a job file made of it."""
    kinds = get_args(hint) or (hint,)
    if value is None and type(None) in kinds:
        return None
    if "check" in rules:
        return rules["check"](value)
    if get_origin(hint) is Literal:
        if not isinstance(value, str) or value.lower() not in kinds:
            raise InvalidValue(" or ".join(map(repr, kinds)))
        return value.lower()
    if hint is bool:
        if not isinstance(value, bool | np.bool_):
            raise InvalidValue("true or false")
        return bool(value)
    return _number(value, rules, whole=int in kinds)


def checked_values(
    cls: type[Any], values: Mapping[str, Any], spell: Callable[[str], str]
) -> dict[str, Any]:
    hints = get_type_hints(cls)
    rules = {item.name: item.metadata for item in fields(cls)}
    checked = {}
    for name, value in values.items():
        try:
            checked[name] = _checked(value, hints[name], rules[name])
        except InvalidValue as wanted:
            found = " ".join(reprlib.repr(value).split())
            raise CmlptrError(f"{spell(name)} must be {wanted}, not {found}") from None
    return checked


def refuse_unknown(names: Iterable[str], known: Sequence[str], kind: str = "setting") -> None:
    """Raise for the first name that is not known, with the nearest one that is."""
    for name in names:
        if name not in known:
            word = name.lower().replace("-", "_")
            nearest = [key for key in known if key.startswith(f"{word}_")]
            nearest = nearest or difflib.get_close_matches(word, known, n=1)
            remedy = f"did you mean {nearest[0]!r}?" if nearest else f"use {', '.join(known)}"
            raise CmlptrError(f"unknown {kind} {name!r}; {remedy}")

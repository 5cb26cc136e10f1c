"""When an image was taken: from an array's time axis, from tags, or from a name. Times are UTC."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

import numpy as np
import xarray as xr

_TIME_NAMES = ("time", "t", "date", "dates", "datetime", "solar_day", "valid_time")
# 20240612, 2024-06-12 or 2024_06_12, with or without a time of day.
_IN_NAME = re.compile(
    r"(?<![\d.])(19[7-9]\d|20\d\d)([-_.]?)(\d\d)\2(\d\d)"
    r"(?:[Tt_ ]?([01]\d|2[0-3])[-:]?([0-5]\d)[-:]?([0-5]\d)(?:\.\d+)?Z?)?(?!\d)"
)
# TIFFTAG_DATETIME and `date_created` are left out: they say when the file was written.
_TAGS = (
    "cmlptrtime",
    "acquisitiondatetime",
    "acquisitiontime",
    "sensingtime",
    "productstarttime",
    "productscenerasterstarttime",
    "timecoveragestart",
    "datetime",
    "startdatetime",
    "acquisitiondate",
    "dateacquired",
)
_PRODUCERS_NAMES = {
    r"^HLS\.\w+\.\w+\.(\d{7}T\d{6})": "%Y%jT%H%M%S",
    r"^HLS.*_DOY(\d{7})": "%Y%j",
    r"^EO1[HA]\d{6}(\d{7})": "%Y%j",
    r"^AV\d(\d{8}T\d{6})": "%Y%m%dT%H%M%S",
    r"^F(\d{6})T\d\dP\d\dR\d\d": "%y%m%d",  # the classic AVIRIS
}


def time_dim(array: xr.DataArray | xr.Dataset) -> Hashable | None:
    """The dimension that counts dates, known by its name, its CF attributes or its values."""
    for dim in array.dims:
        attrs = array[dim].attrs
        if (
            str(dim).casefold() in _TIME_NAMES
            or array[dim].dtype.kind == "M"
            or attrs.get("axis") == "T"
            or attrs.get("standard_name") == "time"
            or " since " in str(attrs.get("units"))
        ):
            return dim
    return None


def time_of(array: xr.DataArray) -> datetime | None:
    """The time in a coordinate that holds just one."""
    for name, coordinate in array.coords.items():
        if coordinate.size == 1 and str(name).casefold() in _TIME_NAMES:
            return decoded_time(coordinate.variable)
    return None


def as_datetime64(time: datetime | None) -> np.datetime64:
    if time is not None and time.tzinfo:
        time = time.astimezone(UTC).replace(tzinfo=None)
    return np.datetime64(time or "NaT", "ns")


def time_in_name(name: str) -> tuple[datetime | None, str]:
    """The first time in a name, and what is left of the name without any."""
    found = []
    for match in _IN_NAME.finditer(name):
        year, _, month, day, *clock = match.groups("0")
        with suppress(ValueError):
            hour, minute, second = map(int, clock)
            found.append(datetime(int(year), int(month), int(day), hour, minute, second, 0, UTC))
            name = name.replace(match[0], "", 1)
    return (found[0], name.strip("_-. ")) if found else (None, name)


def decoded_time(variable: xr.Variable) -> datetime | None:
    if " since " in str(variable.attrs.get("units")):
        with suppress(ValueError):
            variable = xr.decode_cf(xr.Dataset({"when": variable})).variables["when"]
    if variable.dtype.kind != "M":
        return time_in_name(str(variable.values.ravel()[0]))[0]
    time = variable.values.ravel().astype("datetime64[us]").item()
    return time and time.replace(tzinfo=UTC)


def parse_time(value: object) -> datetime | None:
    """The first time in a text, in UTC, which is assumed where no zone is given."""
    text = (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()
    for parse in (datetime.fromisoformat, _snap_time):
        with suppress(ValueError, OverflowError):
            time = parse(text)
            return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
    return time_in_name(text[:200])[0]


def time_in_tags(tags: Mapping[Any, Any]) -> datetime | None:
    keys = {re.sub(r"[\W_]", "", str(key).lower()): key for key in tags}
    times = (parse_time(tags[keys[tag]]) for tag in _TAGS if tag in keys)
    return next(filter(None, times), None)


def time_in_file_name(name: str) -> datetime | None:
    """As `time_in_name`, and in the forms that some producers have for their files."""
    for pattern, form in _PRODUCERS_NAMES.items():
        if found := re.match(pattern, name.upper()):
            with suppress(ValueError):
                return datetime.strptime(found[1], form).replace(tzinfo=UTC)
    return time_in_name(name)[0]


def _snap_time(text: str) -> datetime:
    """12-JUN-2024 10:15:59.024, whatever the locale."""
    day, month, rest = text.split("-", 2)
    number = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC".index(month.upper()) // 4 + 1
    return datetime.fromisoformat(f"{rest[:4]}-{number:02}-{day}{rest[4:]}")

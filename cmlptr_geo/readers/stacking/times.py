"""When a scene was acquired, as producers write it in tags and in the names of their files."""

from __future__ import annotations

import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

from cmlptr_geo.core.arrays.times import time_in_name
from cmlptr_geo.readers.storage.files import File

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
_NAMES = {
    r"^HLS\.\w+\.\w+\.(\d{7}T\d{6})": "%Y%jT%H%M%S",
    r"^HLS.*_DOY(\d{7})": "%Y%j",
    r"^EO1[HA]\d{6}(\d{7})": "%Y%j",
    r"^AV\d(\d{8}T\d{6})": "%Y%m%dT%H%M%S",
    r"^F(\d{6})T\d\dP\d\dR\d\d": "%y%m%d",  # the classic AVIRIS
}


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


def time_in_file_name(file: File) -> datetime | None:
    for pattern, form in _NAMES.items():
        if found := re.match(pattern, file.name.upper()):
            with suppress(ValueError):
                return datetime.strptime(found[1], form).replace(tzinfo=UTC)
    return time_in_name(file.name)[0]


def _snap_time(text: str) -> datetime:
    """12-JUN-2024 10:15:59.024, whatever the locale."""
    day, month, rest = text.split("-", 2)
    number = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC".index(month.upper()) // 4 + 1
    return datetime.fromisoformat(f"{rest[:4]}-{number:02}-{day}{rest[4:]}")

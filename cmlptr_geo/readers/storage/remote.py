"""Files behind a URL: signatures, time limits and retries."""

from __future__ import annotations

import logging
import re
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from http.client import HTTPException
from typing import TypeVar
from urllib.parse import quote
from urllib.request import urlopen

from cmlptr_geo.core.arrays.labelled import without_credentials
from cmlptr_geo.errors import CmlptrError

# From a URL to its signed form. The flag asks for a new signature, after a read has failed.
Signer = Callable[[str, bool], str]
T = TypeVar("T")

ATTEMPTS = 4
PAUSE = 1.0  # seconds before the second attempt; it doubles for each further one
STALL_SECONDS = 30
_SIGNATURE = r"(?i)(^|&)(sig|[\w-]*signature|[\w-]*token|api_?key)="
_failures: Counter[str] = Counter()


def split_signature(url: str) -> tuple[str, Signer | None]:
    """A URL without the signature that it came with, and what puts that back."""
    bare, _, query = url.partition("?")
    return (bare, partial(_with_query, query)) if re.search(_SIGNATURE, query) else (url, None)


def gdal_url(url: str, sign: Signer | None) -> str:
    """How GDAL is to fetch one self-contained raster."""
    signed = sign(url, False) if sign else url
    if not re.match("(?i)https?://", signed):
        return signed
    if _failures[url]:  # GDAL remembers a failure by its URL; a fragment is never sent
        signed += f"#{_failures[url]}"
    return (
        f"/vsicurl?max_retry=0&connecttimeout={STALL_SECONDS}&low_speed_time={STALL_SECONDS}"
        f"&low_speed_limit=100&empty_dir=yes&url={quote(signed, safe='/:')}"
    )


def retried(action: Callable[[], T], url: str, sign: Signer | None) -> T:
    """The result of an action that reads the URL, which is tried again if the server fails."""
    for attempt in range(ATTEMPTS):
        if attempt:
            time.sleep(PAUSE * 2 ** (attempt - 1))
            if sign:
                sign(url, True)
        try:
            return action()
        except (OSError, HTTPException) as error:
            reason = _redacted(" ".join(str(error.__cause__ or error).split()))[:300]
        _failures[url] += 1
        if re.search(r"(code:|Error) (404|410)\b", reason):
            raise CmlptrError(f"the server does not have {without_credentials(url)}; check the URL")
    refused = re.search(r"(code:|Error) 40[13]\b", reason)
    remedy = "check your access to it" if refused else "check the connection and the URL"
    raise CmlptrError(
        f"cannot read {without_credentials(url)} in {ATTEMPTS} attempts: {reason.rstrip('.')};"
        f" {remedy}"
    )


def fetch(url: str, limit: int) -> bytes:
    """A small document from a web server."""
    name = without_credentials(url)
    if not re.match("(?i)https?://", url):
        raise CmlptrError(f"{name} is no http URL; download it, and give the file")

    def get() -> bytes:
        with urlopen(url, timeout=STALL_SECONDS) as response:
            return response.read(limit + 1)

    if len(data := retried(get, url, None)) > limit:
        raise CmlptrError(f"{name} is over the limit of {limit // 2**20} MB; check the URL")
    return data


def _with_query(query: str, url: str, fresh: bool) -> str:
    return f"{url}?{query}"


def _redacted(text: str) -> str:
    """GDAL also names a file by the last part of its URL, query and all."""
    return re.sub(r"(?i)(\?|%3F)\S*(=|%3D)\S*", "", without_credentials(text))


def _scrub(record: logging.LogRecord) -> bool:
    record.msg, record.args = _redacted(record.getMessage()), ()
    return True


for _name in ("rasterio._env", "rasterio._err"):  # GDAL's own complaints quote signed URLs
    logging.getLogger(_name).addFilter(_scrub)

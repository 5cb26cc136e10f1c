"""Files behind a URL: time limits, one loop of retries, and what a server's refusal means.

GDAL fetches rasters, and `requests` fetches documents. Either's failure becomes a `_Failure`, which
says how often it is worth another attempt.
"""

from __future__ import annotations

import logging
import os
import re
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from email.utils import parsedate_to_datetime
from functools import partial
from http.client import responses
from itertools import count
from time import monotonic, sleep, time
from typing import TYPE_CHECKING, Any, TypeVar
from urllib.parse import quote

from rasterio.env import Env, getenv, hasenv
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader
from rasterio.session import DummySession

from cmlptr_geo.core.arrays.labelled import without_credentials
from cmlptr_geo.core.quiet import ignoring
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.storage.failures import raise_from, reason_of, redacted
from cmlptr_geo.readers.storage.scratch import own_folder

if TYPE_CHECKING:
    from requests import Response, Session

# From a URL to its signed form. The flag asks for a new signature, after a refusal.
Signer = Callable[[str, bool], str]
T = TypeVar("T")

ATTEMPTS = 4
THROTTLED_ATTEMPTS = 7  # with the pauses below, a minute
PAUSE = 1.0  # seconds before the second attempt; it doubles for each further one
LONGEST_PAUSE = 120.0  # seconds, whatever Retry-After asks for
STALL_SECONDS = 30
_SLOWEST_BYTES_PER_SECOND = 100
_DOCUMENT_STALLS = 10  # a whole document may take so many times STALL_SECONDS

_NETWORK_REMEDY = "check the address and the network, or try later"
_HTTP_REMEDY = (
    "check your access to it: put the login in ~/.netrc, or set GDAL_HTTP_AUTH=BEARER and"
    " GDAL_HTTP_BEARER; a signed link may have expired"
)
_S3_REMEDY = (
    "check your access to it: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or"
    " AWS_NO_SIGN_REQUEST=YES for an open bucket; a requester-pays bucket, such as Landsat's, also"
    " needs AWS_REQUEST_PAYER=requester, and bills your account"
)
# GDAL gives S3's own words, without the status.
_STATUS_OF_WORDS = {
    r"access ?denied|forbidden|AWS_SECRET_ACCESS_KEY|credentials|access key|signature we calc": 403,
    r"specified (key|bucket) does not exist|NoSuch(Key|Bucket)": 404,
    r"slow ?down|reduce your request rate": 503,
}

_failed_urls: set[str] = set()
_thread = threading.local()


class NotOnServerError(CmlptrError):
    """The server answers, and does not have the file."""


@dataclass(frozen=True)
class _Failure:
    """`problem` follows the URL in a sentence. `pause` is what the server asked for, in seconds."""

    problem: str
    remedy: str = _NETWORK_REMEDY
    attempts: int = ATTEMPTS
    status: int | None = None
    pause: float = 0.0


_LOGIN_PAGE = _Failure(
    "leads to a web page, probably a login page, and not to data",
    "check the address and your access: put the login in ~/.netrc, or download the file",
    attempts=1,
)


class _BadAnswerError(OSError):
    """Carries a failure that `fetch` has already made out."""


def is_http(url: str) -> bool:
    return bool(re.match("(?i)https?://", url))


def is_url(path: str) -> bool:
    """Whether this is a file on a web server or in an object store, and not inside an archive."""
    return bool(re.match(r"(?i)(https?|s3|gs)://[^!]*$", path))


def fetch(
    url: str, limit: int, sign: Signer | None = None, method: str = "GET", **request: Any
) -> bytes:
    """A document of at most `limit` bytes. `request` has further arguments of `requests`."""
    if not is_http(url):
        raise CmlptrError(
            f"{without_credentials(url)} is no http URL; download it, and give the file"
        )

    def download() -> bytes:
        with _send(method, sign(url, False) if sign else url, **request) as response:
            if not response.ok:
                raise _BadAnswerError(_failure_of_answer(response))
            body = _body(response, url, limit)
        if _is_web_page(body):
            raise _BadAnswerError(_LOGIN_PAGE)
        return body

    return _retried(download, url, sign, _failure_of_request)


def gdal_settings(**options: str) -> Env:
    """GDAL finds its own keys; rasterio would start a slow boto3 session each time to do so."""
    return Env(session=DummySession(), **options)


def gdal_url(url: str, sign: Signer | None) -> str:
    """How GDAL is to fetch one self-contained raster, without looking for sidecars."""
    signed = sign(url, False) if sign else url
    return f"/vsicurl?empty_dir=yes&url={quote(signed, safe='/:')}" if is_http(signed) else signed


def through_gdal(
    action: Callable[[], T], url: str, sign: Signer | None, gdal_path: Callable[[], str]
) -> T:
    """The result of an action in which GDAL reads the URL, despite a flaky server."""

    def attempt() -> T:
        if url in _failed_urls:
            _failed_urls.discard(url)
            _clear_gdal_cache(gdal_path())
        try:
            with gdal_settings(**_gdal_options()):
                return action()
        except OSError:
            _failed_urls.add(url)
            raise

    return _retried(attempt, url, sign, partial(_failure_of_gdal, url, sign))


def _retried(
    action: Callable[[], T], url: str, sign: Signer | None, explain: Callable[[OSError], _Failure]
) -> T:
    for attempt in count(1):
        try:
            return action()
        except OSError as error:
            failure = explain(error)
            if attempt >= failure.attempts:
                tried = f", in {attempt} attempts" if attempt > 1 else ""
                message = f"{without_credentials(url)} {failure.problem}{tried}; {failure.remedy}"
                kind = NotOnServerError if failure.status in (404, 410) else CmlptrError
                raise_from(error, kind(message))
        sleep(min(max(PAUSE * 2 ** (attempt - 1), failure.pause), LONGEST_PAUSE))
        if sign and failure.status not in (429, 503):
            sign(url, True)
    raise AssertionError("the loop has no end")


def _failure_of_status(status: int, url: str) -> _Failure:
    answer = _Failure(f"answered {status} {responses.get(status, '')}".strip(), status=status)
    if status in (404, 410):
        return replace(answer, remedy="the server does not have it, so check the URL", attempts=1)
    if status in (401, 403):  # the second attempt has a new signature, if it can
        remedy = _S3_REMEDY if url.lower().startswith("s3:") else _HTTP_REMEDY
        return replace(answer, remedy=remedy, attempts=2)
    if status in (429, 503):
        return replace(answer, remedy="the server is busy; try later", attempts=THROTTLED_ATTEMPTS)
    if 400 <= status < 500 and status != 408:
        return replace(answer, remedy="check the address, and your access to it", attempts=1)
    return answer


def _failure_of_answer(response: Response) -> _Failure:
    asked, pause = response.headers.get("Retry-After", "").strip(), 0.0
    with suppress(ValueError):  # it is a number of seconds, or a date
        pause = (
            int(asked) if asked.isdecimal() else parsedate_to_datetime(asked).timestamp() - time()
        )
    return replace(_failure_of_status(response.status_code, response.url), pause=pause)


def _failure_of_request(error: OSError) -> _Failure:
    """The library's own messages are not quoted, as they hold the URL's query."""
    from requests import exceptions

    if isinstance(error, _BadAnswerError):
        return error.args[0]
    if isinstance(error, exceptions.TooManyRedirects):
        return replace(_LOGIN_PAGE, problem="redirects in a circle, as a failed login does")
    if isinstance(error, exceptions.SSLError):
        remedy = "check the address, or name your proxy's certificate in REQUESTS_CA_BUNDLE"
        return _Failure("has a certificate that is not trusted", remedy, attempts=1)
    if isinstance(error, ValueError):
        return _Failure("is not a web address", "check it", attempts=1)
    if isinstance(error, exceptions.Timeout):
        return _Failure(f"did not answer within {STALL_SECONDS:g} s")
    return _Failure("could not be reached, or broke off")


def _failure_of_gdal(url: str, sign: Signer | None, error: OSError) -> _Failure:
    """GDAL hides headers and pages, and often the status, so the server is asked once more."""
    reason = reason_of(error)
    failure = _Failure(f"cannot be read ({reason})")
    if stated := re.search(r"(?i)(?:code|error)\b[^:]*?:? ([45]\d\d)\b", reason):
        failure = _failure_of_status(int(stated[1]), url)
    elif not is_http(url):
        for words, status in _STATUS_OF_WORDS.items():
            if re.search(words, reason, re.IGNORECASE):
                failure = replace(_failure_of_status(status, url), problem=failure.problem)
    if not is_http(url) or failure.attempts == 1 or re.search("timed out|too slow", reason):
        return failure
    seen = _probe(sign(url, False) if sign else url)
    if seen is None or (failure.status and seen.status != failure.status):
        return failure
    if failure.status or seen.status in (429, 503) or re.search("recognized|redirect", reason):
        return seen
    # The probe lacks GDAL's own credentials, so its refusal may not be what stopped GDAL.
    return replace(seen, attempts=ATTEMPTS)


def _probe(url: str) -> _Failure | None:
    """What is wrong with the server's answer for the start of a file, if it gives one."""
    from requests import TooManyRedirects

    try:
        with _send("GET", url, headers={"Range": "bytes=0-1023"}) as response:
            if not response.ok:
                return _failure_of_answer(response)
            return _LOGIN_PAGE if _is_web_page(next(response.iter_content(1024), b"")) else None
    except OSError as error:
        return _failure_of_request(error) if isinstance(error, TooManyRedirects) else None


def _send(method: str, url: str, **request: Any) -> Response:
    return _session().request(method, url, timeout=STALL_SECONDS, stream=True, **request)


def _session() -> Session:
    """One for each thread, which keeps its connections and a login's cookies."""
    import requests

    if getattr(_thread, "process", None) != os.getpid():
        _thread.session, _thread.process = requests.Session(), os.getpid()
    return _thread.session


def _body(response: Response, url: str, limit: int) -> bytes:
    from requests import Timeout

    body, deadline = bytearray(), monotonic() + _DOCUMENT_STALLS * STALL_SECONDS
    for piece in response.iter_content(2**16):
        body += piece
        if len(body) > limit:
            raise CmlptrError(
                f"{without_credentials(url)} is over the limit of {limit // 2**20} MB;"
                " check the URL"
            )
        if monotonic() > deadline:
            raise Timeout
    return bytes(body)


def _is_web_page(start: bytes) -> bool:
    opening = rb"(?is)(\xef\xbb\xbf)?\s*(<(\?xml|!--).*?>\s*)*<(!doctype html|html|head|body|form)"
    return bool(re.match(opening, start[:1024]))


def _gdal_options() -> dict[str, str]:
    """Time limits, and the cookie jar that a login such as Earthdata's needs. The user's win."""
    jar = os.environ.get("GDAL_HTTP_COOKIEJAR") or str(own_folder() / "cookies")
    options = {
        "GDAL_HTTP_CONNECTTIMEOUT": STALL_SECONDS,
        "GDAL_HTTP_LOW_SPEED_TIME": STALL_SECONDS,
        "GDAL_HTTP_LOW_SPEED_LIMIT": _SLOWEST_BYTES_PER_SECOND,
        "GDAL_HTTP_COOKIEFILE": jar,
        "GDAL_HTTP_COOKIEJAR": jar,
    }
    given = {*os.environ, *(getenv() if hasenv() else ())}
    return {name: str(value) for name, value in options.items() if name not in given}


def _clear_gdal_cache(path: str) -> None:
    """GDAL remembers that a file failed to open, until it closes one that it may not cache."""
    with (
        gdal_settings(CPL_VSIL_CURL_NON_CACHED="/vsi", GDAL_HTTP_TIMEOUT="1"),
        suppress(OSError, RasterioError),
        ignoring(NotGeoreferencedWarning),
    ):
        DatasetReader(path, driver=["GTiff"]).close()


def _scrub(record: logging.LogRecord) -> bool:
    record.msg, record.args = redacted(record.getMessage()), ()
    return True


for _name in ("rasterio._env", "rasterio._err"):  # GDAL's own complaints quote signed URLs
    logging.getLogger(_name).addFilter(_scrub)

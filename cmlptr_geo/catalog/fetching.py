"""One request to a server, bounded in attempts, time and size."""

from __future__ import annotations

import time
from http.client import responses
from typing import TYPE_CHECKING, Any

from cmlptr_geo.core.arrays.labelled import without_credentials
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.storage import remote

if TYPE_CHECKING:
    from requests import Response

_MOST_PAUSE = 30
_MOST_BYTES = 64 * 2**20
_PASSING = (408, 429, 500, 502, 503, 504)


def fetch(method: str, url: str, **request: Any) -> str:
    """The answer's text. A server that is busy, silent or cut off is asked again."""
    import requests

    name = without_credentials(url)
    for attempt in range(1, remote.ATTEMPTS + 1):
        pause = remote.PAUSE * 2 ** (attempt - 1)
        try:
            with requests.request(
                method, url, timeout=remote.STALL_SECONDS, stream=True, **request
            ) as response:
                if response.ok:
                    return _text(response, name)
                status = response.status_code
                fault = f"answered {status} {responses.get(status, '')}".strip()
                if status not in _PASSING:
                    raise CmlptrError(f"{name} {fault}; check the address, and your access to it")
                if (asked := response.headers.get("Retry-After", "")).isdecimal():
                    pause = min(int(asked), _MOST_PAUSE)
        # The library's own messages quote the URL with its query, which may hold a key.
        except requests.exceptions.SSLError:
            raise CmlptrError(
                f"the certificate of {name} is not trusted; check the address, or name your "
                "proxy's certificate in REQUESTS_CA_BUNDLE"
            ) from None
        except ValueError as error:
            if isinstance(error, CmlptrError):
                raise
            raise CmlptrError(f"{name} is not a web address; check it") from None
        except requests.Timeout:
            fault = f"did not answer within {remote.STALL_SECONDS:g} s"
        except requests.RequestException:
            fault = "could not be reached, or broke off"
        if attempt < remote.ATTEMPTS:
            time.sleep(pause)
    raise CmlptrError(
        f"{name} {fault}, in {remote.ATTEMPTS} attempts; "
        "check the address and the network, or try later"
    )


def _text(response: Response, name: str) -> str:
    from requests import Timeout

    body, deadline = bytearray(), time.monotonic() + 10 * remote.STALL_SECONDS
    for piece in response.iter_content(2**14):
        body += piece
        if len(body) > _MOST_BYTES:
            raise CmlptrError(
                f"{name} sent over {_MOST_BYTES >> 20} MiB at once; is it a STAC API?"
            )
        if time.monotonic() > deadline:
            raise Timeout
    return body.decode("utf-8-sig", errors="replace")

"""Signed URLs. A signature is kept apart from its URL, so that no name, tag or log holds it."""

from __future__ import annotations

import json
import os
import re
import threading
from datetime import UTC, datetime, timedelta
from functools import partial

from cmlptr_geo.core.arrays.labelled import without_credentials
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.storage.limits import MAX_TEXT_BYTES
from cmlptr_geo.readers.storage.remote import Signer, fetch

PLANETARY_COMPUTER = "https://planetarycomputer.microsoft.com"

_SIGNATURE = r"(?i)(^|&)(sig|[\w-]*signature|[\w-]*token|api_?key)="
_BLOB = r"https?://(?P<account>\w+)\.blob\.core\.windows\.net/(?P<container>[\w-]+)/"
# Its storage accounts for Sentinel-2, Landsat and NAIP, by which a bare item is known as its own.
_PLANETARY_ACCOUNTS = ("sentinel2l2a01", "landsateuwest", "naipeuwest")
_RENEWAL = timedelta(minutes=2)  # before a token expires

_tokens: dict[str, tuple[str, datetime]] = {}
_asking = threading.Lock()


def split_signature(url: str, planetary: bool = False) -> tuple[str, Signer | None]:
    """A URL without the signature that it came with, and what signs it at each use.

    `planetary` says that the link comes from Planetary Computer. Only its blobs are signed anew:
    its service has no tokens for other people's, and need not learn of them.
    """
    bare, _, query = url.partition("?")
    if not re.search(_SIGNATURE, query):
        bare, query = url, ""
    blob = re.match(_BLOB, url)
    if blob and (planetary or blob["account"] in _PLANETARY_ACCOUNTS):
        return bare, partial(_sign_blob, f"{blob['account']}/{blob['container']}", query)
    return bare, partial(_with_query, query) if query else None


def _with_query(query: str, url: str, fresh: bool = False) -> str:
    return f"{url}{'&' if '?' in url else '?'}{query}"


def _sign_blob(container: str, given: str, url: str, fresh: bool) -> str:
    """With the `given` token until one is refused, and then with Planetary Computer's own.

    Each process keeps the tokens that it fetches, so none travels in a graph. The two environment
    variables are those of the provider's own library.
    """
    service = os.environ.get("PC_SDK_SAS_URL") or f"{PLANETARY_COMPUTER}/api/sas/v1/token"
    source = f"{service.rstrip('/')}/{container}"
    with _asking:
        if given and not fresh and source not in _tokens:
            return _with_query(given, url)
        if fresh or source not in _tokens or _tokens[source][1] < datetime.now(UTC) + _RENEWAL:
            _tokens[source] = _new_token(source)
        return _with_query(_tokens[source][0], url)


def _new_token(url: str) -> tuple[str, datetime]:
    key = os.environ.get("PC_SDK_SUBSCRIPTION_KEY")
    text = fetch(url, MAX_TEXT_BYTES, headers={"Ocp-Apim-Subscription-Key": key} if key else None)
    try:
        answer = json.loads(text)
        expiry = datetime.fromisoformat(answer["msft:expiry"])
        return str(answer["token"]), expiry.replace(tzinfo=expiry.tzinfo or UTC)
    except (ValueError, KeyError, TypeError):
        raise CmlptrError(f"{without_credentials(url)} gave no token; try again later") from None

"""The catalogues that are known by name, and the signing that one of them needs."""

from __future__ import annotations

import json
import os
import re
import threading
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from urllib.parse import parse_qs, urlsplit

from cmlptr_geo.catalog.fetching import fetch
from cmlptr_geo.core.arrays.labelled import without_credentials
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.storage.remote import Signer

# The names that catalogues give to Sentinel-2 Level 2A, best first. Earth Search has both: the
# first has sound offsets, and lacks some years.
SENTINEL2 = ("sentinel-2-c1-l2a", "sentinel-2-l2a")

_SIGNING_URL = "https://planetarycomputer.microsoft.com/api/sas/v1/token"
_BLOB = r"https://(?P<account>\w+)\.blob\.core\.windows\.net/(?P<container>[\w-]+)/"
_RENEWAL = timedelta(minutes=2)
_tokens: dict[str, tuple[str, datetime]] = {}
_asking = threading.Lock()


def sign_blob(href: str, fresh: bool = False) -> str:
    """Add Planetary Computer's token for the blob's container; `fresh` asks for a new one.

    Each process keeps its own tokens, so none travels in a graph. The two environment variables are
    those of the provider's own library.
    """
    blob = re.match(_BLOB, href)
    if not blob or "sig" in parse_qs(urlsplit(href).query):
        return href
    service = os.environ.get("PC_SDK_SAS_URL") or _SIGNING_URL
    url = f"{service.rstrip('/')}/{blob['account']}/{blob['container']}"
    with _asking:
        if fresh or url not in _tokens or _tokens[url][1] < datetime.now(UTC) + _RENEWAL:
            _tokens[url] = _new_token(url)
        return f"{href}{'&' if '?' in href else '?'}{_tokens[url][0]}"


def _new_token(url: str) -> tuple[str, datetime]:
    key = os.environ.get("PC_SDK_SUBSCRIPTION_KEY")
    text = fetch("GET", url, headers={"Ocp-Apim-Subscription-Key": key} if key else None)
    try:
        answer = json.loads(text)
        expiry = datetime.fromisoformat(answer["msft:expiry"])
        return str(answer["token"]), expiry.replace(tzinfo=expiry.tzinfo or UTC)
    except (ValueError, KeyError, TypeError):
        raise CmlptrError(f"{without_credentials(url)} gave no token; try again later") from None


@dataclass(frozen=True)
class Provider:
    """`collections` are searched unless the user names one."""

    url: str
    collections: tuple[str, ...] = ()
    sign: Signer | None = None

    def __str__(self) -> str:
        return without_credentials(self.url)


NAMED = {
    "earth-search": Provider("https://earth-search.aws.element84.com/v1", SENTINEL2),
    "planetary-computer": Provider(
        "https://planetarycomputer.microsoft.com/api/stac/v1", SENTINEL2[1:], sign_blob
    ),
}


def provider_of(catalog: str) -> Provider:
    catalog = catalog.strip()
    for name, provider in NAMED.items():
        spelt = re.sub(r"[\W_]", "", catalog.lower()) == name.replace("-", "")
        if spelt or catalog.rstrip("/") == provider.url:
            return provider
    if not re.match(r"https?://[^/\s]", catalog, re.IGNORECASE):
        raise CmlptrError(
            f"--catalog is {without_credentials(catalog)!r}; give {', '.join(NAMED)}, or the URL "
            "of a STAC API, from http:// or https://"
        )
    return Provider(catalog)

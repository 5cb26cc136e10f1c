"""Questions to a STAC API, with a cap on the answers. Importing this module is slow."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from difflib import get_close_matches
from itertools import islice
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

import pystac
from pystac_client import Client
from pystac_client.errors import ClientTypeError
from pystac_client.stac_api_io import StacApiIO
from pystac_client.warnings import DoesNotConformTo, PystacClientWarning

from cmlptr_geo.catalog.providers import SENTINEL2, Provider
from cmlptr_geo.core.quiet import ignoring
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.storage.remote import fetch

Json = dict[str, Any]

PAGE_SIZE = 100
MOST_PAGES = 100
MOST_ITEMS = 1000
# What the libraries raise for an answer that is not what the specification describes.
_MALFORMED = (ValueError, KeyError, TypeError, AttributeError, RecursionError, pystac.STACError)


class _BoundedIO(StacApiIO):
    """Reads from servers alone. A key or password in the catalogue's URL goes to its host alone."""

    def __init__(self, url: str) -> None:
        super().__init__()
        self._address = urlsplit(url)

    def read_text(self, source: Any, *args: Any, **kwargs: Any) -> str:
        if isinstance(source, pystac.Link):
            return super().read_text(source, *args, **kwargs)
        return self.request(str(source), *args, **kwargs)

    def request(
        self,
        href: str,
        method: str | None = None,
        headers: dict[str, str] | None = None,
        parameters: dict[str, Any] | None = None,
    ) -> str:
        own, asked = self._address, urlsplit(href)
        posted = (method or "GET").upper() == "POST"
        query, auth = {} if posted else dict(parameters or {}), None
        if (asked.scheme, asked.hostname, asked.port) == (own.scheme, own.hostname, own.port):
            query |= dict(set(parse_qsl(own.query)) - set(parse_qsl(asked.query)))
            auth = own.username and (unquote(own.username), unquote(own.password or ""))
        body = parameters if posted else None
        request = {"params": query, "json": body, "headers": headers, "auth": auth}
        answer = fetch(href, 64 * 2**20, None, "POST" if posted else "GET", **request)
        return answer.decode("utf-8-sig", errors="replace")


class Api:
    """One catalogue. `truncated` turns true once an answer has been cut off at a cap."""

    def __init__(self, provider: Provider) -> None:
        self.provider, self.truncated = provider, False
        with self._explained():
            self._io = _BoundedIO(provider.url)
            self._client = Client.open(str(provider), stac_io=self._io)

    def collections(self, named: str | None) -> list[str]:
        """Those to search, best first."""
        if named or self.provider.collections:
            return [named] if named else list(self.provider.collections)
        offered = self._offered()
        known = [name for name in SENTINEL2 if name in offered]
        if not known and len(offered) != 1:
            raise self._no_collection(SENTINEL2[-1], offered)
        return known or offered

    def check_offered(self, collections: Sequence[str]) -> None:
        """An API answers a search of an unknown collection with nothing, and no error."""
        offered = self._offered()
        if offered and not set(offered) & set(collections):
            raise self._no_collection(collections[-1], offered)

    def _no_collection(self, name: str, offered: list[str]) -> CmlptrError:
        nearest = get_close_matches(name, offered, n=6, cutoff=0)
        return CmlptrError(
            f"{self.provider} lists no collection {name}; name one with --collection"
            + f", such as {', '.join(nearest)}" * bool(nearest)
        )

    def _offered(self) -> list[str]:
        """The ids of its collections, if it lists them."""
        link = self._client.get_single_link("data")
        with contextlib.suppress(*_MALFORMED):
            pages = self._io.get_pages(link.href if link else f"{self.provider}/collections")
            return [str(entry["id"]) for entry in self._capped(pages, "collections")]
        return []

    def items(self, **query: Any) -> list[Json]:
        with self._explained():
            links = self._client.get_links("search")
            # Every API takes GET, but POST has room for a long list of ids.
            posts = any(link.extra_fields.get("method") == "POST" for link in links)
            search = self._client.search(
                method="POST" if posts else "GET", limit=PAGE_SIZE, **query
            )
            return self._capped(search.pages_as_dicts(), "features")

    def _capped(self, pages: Iterable[Json], key: str) -> list[Json]:
        found: dict[tuple[Any, Any], Json] = {}
        for number, page in enumerate(islice(pages, MOST_PAGES), 1):
            before = len(found)
            found |= {(entry.get("collection"), entry["id"]): entry for entry in page[key]}
            if len(found) == before:  # the pages go round in a circle
                break
            if number == MOST_PAGES or len(found) > MOST_ITEMS:
                self.truncated |= key == "features"
                break
        return list(found.values())[:MOST_ITEMS]

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            with ignoring(PystacClientWarning):
                yield
        except CmlptrError:
            raise
        except (*_MALFORMED, pystac.STACTypeError, ClientTypeError, DoesNotConformTo):
            raise CmlptrError(
                f"{self.provider} does not answer as a STAC API with item search; give the URL of "
                "the API's landing page, or give a downloaded item as the fine image"
            ) from None

"""Search a STAC API through pystac-client, with a cap on the answers. Importing this is slow."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import date
from difflib import get_close_matches
from itertools import islice
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

import pystac
from pystac_client import Client
from pystac_client.errors import ClientTypeError
from pystac_client.stac_api_io import StacApiIO
from pystac_client.warnings import DoesNotConformTo, PystacClientWarning

from cmlptr_geo.catalog.area import Area
from cmlptr_geo.catalog.providers import SENTINEL2, Provider
from cmlptr_geo.core import account
from cmlptr_geo.core.quiet import ignoring
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.stac.items import Item, Json
from cmlptr_geo.readers.storage.limits import MAX_ITEMS
from cmlptr_geo.readers.storage.remote import fetch

PAGE_SIZE = 100
MOST_PAGES = 100
_MOST_PAGE_BYTES = 64 * 2**20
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
        own, asked, method = self._address, urlsplit(href), (method or "GET").upper()
        query, body = ({}, parameters) if method == "POST" else (dict(parameters or {}), None)
        auth = None
        if (asked.scheme, asked.hostname, asked.port) == (own.scheme, own.hostname, own.port):
            query |= dict(set(parse_qsl(own.query)) - set(parse_qsl(asked.query)))
            auth = own.username and (unquote(own.username), unquote(own.password or ""))
        request = {"params": query, "json": body, "headers": headers, "auth": auth}
        answer = fetch(href, _MOST_PAGE_BYTES, None, method, **request)
        return answer.decode("utf-8-sig", errors="replace")


class Api:
    """A catalogue that answers searches. `landing` is its landing page."""

    def __init__(self, provider: Provider, landing: Json) -> None:
        self.provider, self._io = provider, _BoundedIO(provider.url)
        with self._explained():
            self._client = Client.from_dict(dict(landing), href=str(provider))
            self._client._stac_io = self._io  # as `Client.open` does, which would fetch it again

    def search(self, collections: list[str], area: Area, first: date, last: date) -> list[Item]:
        """The items of that period around the area, those of the best collection first."""
        query: Json = {
            "collections": collections,
            "datetime": f"{first}T00:00:00Z/{last}T23:59:59Z",
        }
        found = {
            (fields.get("collection") or collections[0], str(fields["id"])): fields
            for box in area.boxes
            for fields in self._items(bbox=box, **query)
        }
        # An API answers a search of an unknown collection with nothing, and no error.
        if not found and (offered := self._offered()) and not set(offered) & set(collections):
            raise self._no_collection(collections[-1], offered)
        return [
            self._item(fields, name)
            for name in collections
            for (own, _), fields in found.items()
            if own == name
        ]

    def listed(self, collection: str, ids: Sequence[str]) -> list[Item]:
        found = self._items(all_or_error=True, collections=[collection], ids=list(ids))
        return [self._item(fields, collection) for fields in found]

    def _item(self, fields: Json, collection: str) -> Item:
        return Item({**fields, "collection": collection}, planetary=self.provider.planetary)

    def collections(self, named: str | None) -> list[str]:
        if named or self.provider.collections:
            return [named] if named else list(self.provider.collections)
        offered = self._offered()
        known = [name for name in SENTINEL2 if name in offered]
        if not known and len(offered) != 1:
            raise self._no_collection(SENTINEL2[-1], offered)
        return known or offered

    def _no_collection(self, name: str, offered: list[str]) -> CmlptrError:
        nearest = get_close_matches(name, offered, n=6, cutoff=0)
        examples = f", such as {', '.join(nearest)}" if nearest else ""
        return CmlptrError(
            f"{self.provider} lists no collection {name}; name one with --collection{examples}"
        )

    def _offered(self) -> list[str]:
        """The ids of its collections, if it lists them."""
        link = self._client.get_single_link("data")
        offered: list[str] = []
        with suppress(*_MALFORMED):
            pages = self._io.get_pages(link.href if link else f"{self.provider}/collections")
            offered.extend(str(entry["id"]) for entry in _entries(pages, "collections"))
        return offered

    def _items(self, all_or_error: bool = False, **query: Any) -> list[Json]:
        """If a later page fails, the earlier ones are kept, with a warning."""
        found: list[Json] = []
        try:
            with self._explained():
                links = self._client.get_links("search")
                # Every API takes GET, but POST has room for a long list of ids.
                posts = any(link.extra_fields.get("method") == "POST" for link in links)
                method = "POST" if posts else "GET"
                search = self._client.search(method=method, limit=PAGE_SIZE, **query)
                for fields in _entries(search.pages_as_dicts(), "features"):
                    found.append(fields)
        except CmlptrError as error:
            if all_or_error or not found:
                raise
            account.warn(
                f"only the first {len(found)} items of the search were read, so some days may be"
                f" missed: {error}"
            )
        return found

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            with ignoring(PystacClientWarning):
                yield
        except CmlptrError:
            raise
        except (*_MALFORMED, pystac.STACTypeError, ClientTypeError, DoesNotConformTo) as error:
            raise self.provider.not_a_catalogue() from error


def landing_page(provider: Provider) -> str:
    return _BoundedIO(provider.url).read_text(str(provider))


def _entries(pages: Iterable[Json], key: str) -> Iterator[Json]:
    """Each entry once, until the pages end or go round in a circle."""
    seen: set[tuple[Any, Any]] = set()
    for number, page in enumerate(islice(pages, MOST_PAGES + 1), 1):
        entries = {(entry.get("collection"), entry["id"]): entry for entry in page[key]}
        if seen.issuperset(entries):
            return
        for name, entry in entries.items():
            if number > MOST_PAGES or len(seen) == MAX_ITEMS:
                raise CmlptrError(
                    f"it has over {MAX_ITEMS} items or {MOST_PAGES} pages; lower --days"
                )
            if name not in seen:
                seen.add(name)
                yield entry

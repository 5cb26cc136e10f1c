"""The two kinds of STAC catalogue: an API, which is asked, and a static one, which is walked."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from typing import Protocol
from urllib.parse import urljoin, urlsplit

from cmlptr_geo.catalog.area import Area
from cmlptr_geo.catalog.providers import Provider
from cmlptr_geo.core.arrays.times import parse_time
from cmlptr_geo.readers.stac.items import Item, Json, as_item, link_of, links_of, walk
from cmlptr_geo.readers.storage.files import File
from cmlptr_geo.readers.storage.limits import MAX_SEARCHED_ITEMS
from cmlptr_geo.readers.storage.remote import is_http


class Catalogue(Protocol):
    def collections(self, named: str | None) -> list[str]:
        """Those to search, best first; none stands for all."""

    def search(self, collections: list[str], area: Area, first: date, last: date) -> list[Item]:
        """At least the items of that period over the area, those of the best collection first."""

    def listed(self, collection: str, ids: Sequence[str]) -> list[Item]:
        """At least the items with these ids."""


@dataclass(frozen=True)
class StaticCatalogue:
    """Linked JSON files. Each item has to be fetched, unless its collection's extent rules it out.

    None of its collections is better than another.
    """

    root: Item

    def collections(self, named: str | None) -> list[str]:
        return [named] if named else []

    def search(self, collections: list[str], area: Area, first: date, last: date) -> list[Item]:
        items = self._items(
            next(iter(collections), None), lambda fields: _may_hold(fields, area, first, last)
        )
        return [item for item in items if area.covered_by(item.fields).any()]

    def listed(self, collection: str, ids: Sequence[str]) -> list[Item]:
        return [item for item in self._items(collection, lambda _: True) if item.id in ids]

    def _items(self, collection: str | None, may_hold: Callable[[Json], bool]) -> Iterator[Item]:
        def enter(fields: Json) -> bool:
            is_other = (
                collection and fields.get("type") == "Collection" and fields.get("id") != collection
            )
            return may_hold(fields) and not (is_other and not links_of(fields, "child"))

        remedy = "it is static and cannot be searched, so give --collection, or one of its parts"
        for item in walk(self.root, MAX_SEARCHED_ITEMS, remedy, enter=enter):
            if not collection or item.fields.get("collection") == collection:
                yield item


def open_catalogue(provider: Provider) -> Catalogue:
    """The URL of one collection of an API stands for that API, with that collection."""
    if not is_http(provider.url):
        return _static(provider, as_item(File(provider.url)))
    from cmlptr_geo.catalog.client import Api

    page = _page(provider)
    if page.get("type") == "Collection" and link_of(page, "items") and link_of(page, "root"):
        given = urlsplit(provider.url)
        root = urlsplit(urljoin(str(provider), link_of(page, "root")))
        # The key or password stays with the host that it was given for.
        url = given._replace(path=root.path).geturl()
        provider = replace(provider, url=url, collections=(str(page.get("id")),))
        page = _page(provider)
    if links_of(page, "search"):
        return Api(provider, page)
    return _static(provider, Item(page, file=File(provider.url)))


def _page(provider: Provider) -> Json:
    from cmlptr_geo.catalog.client import landing_page

    text = landing_page(provider)
    with suppress(ValueError, RecursionError):
        if isinstance(page := json.loads(text), dict):
            return page
    raise provider.not_a_catalogue()


def _static(provider: Provider, root: Item) -> StaticCatalogue:
    holds_items = root.fields.get("type") in ("Feature", "FeatureCollection")
    # An API without a search is a directory of other APIs, which would be walked in vain.
    if "conformsTo" in root.fields and not links_of(root.fields, "item"):
        raise provider.not_a_catalogue()
    if not (holds_items or links_of(root.fields, "item", "child")):
        raise provider.not_a_catalogue()
    return StaticCatalogue(root)


def _may_hold(collection: Json, area: Area, first: date, last: date) -> bool:
    """By the extent that a collection states. One that cannot be read rules nothing out."""
    try:
        boxes, periods = (
            list(collection["extent"][axis][key])
            for axis, key in (("spatial", "bbox"), ("temporal", "interval"))
        )
        spans = [(parse_time(start), parse_time(end)) for start, end in periods]
    except (KeyError, TypeError, ValueError):
        return True
    in_period = any(
        not (start and start.date() > last) and not (end and end.date() < first)
        for start, end in spans
    )
    return in_period and any(area.covered_by({"bbox": box}).any() for box in boxes)

"""STAC items, however they are given, the files that their assets name, and static catalogues."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any
from urllib.parse import unquote, urljoin

from cmlptr_geo.core import account
from cmlptr_geo.core.arrays.labelled import without_credentials
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.storage.failures import failures_named
from cmlptr_geo.readers.storage.files import File
from cmlptr_geo.readers.storage.limits import MAX_GROUP_DEPTH, MAX_ITEMS, MAX_TEXT_BYTES
from cmlptr_geo.readers.storage.remote import is_http, is_url
from cmlptr_geo.readers.storage.signing import PLANETARY_COMPUTER, split_signature
from cmlptr_geo.readers.storage.text import read_text

Json = Mapping[str, Any]

# A VRT, or any format that names other files, could reach local ones.
_SELF_CONTAINED = ("GTiff", "JP2OpenJPEG")
_RASTER_SUFFIXES = (".tif", ".tiff", ".jp2", ".vrt", ".nc", ".h5", ".zarr", ".png", ".jpg")
_S3_ENDPOINT_VARIABLES = ("AWS_S3_ENDPOINT", "AWS_ENDPOINT_URL")
_S3_ACCESS_VARIABLES = ("AWS_REQUEST_PAYER", "AWS_NO_SIGN_REQUEST")
_COPERNICUS_BUCKET = "s3://eodata/"  # its older items do not say that it is not Amazon's
_FETCH_THREADS = 8


@dataclass(frozen=True)
class Item:
    """An item's JSON. A `remote` one came from a server, and may point only at servers.

    `file` is where the item lies, if that is known. `planetary` says that it was found in
    Planetary Computer, whose links need signing.
    """

    fields: Json = field(repr=False)
    remote: bool = True
    file: File | None = field(default=None, repr=False)
    planetary: bool = False

    def __str__(self) -> str:
        if self.file and self.file.is_local:
            return str(self.file)
        return f"STAC item {without_credentials(self.id)[:120]}"

    @property
    def id(self) -> str:
        return str(self.fields.get("id"))

    @property
    def properties(self) -> Json:
        return self.mapping(self.fields.get("properties"), "properties")

    @property
    def assets(self) -> dict[str, Json]:
        """Those that have a link."""
        listed = self.mapping(self.fields.get("assets"), "assets")
        assets = {key: self.mapping(asset, f"asset {key}") for key, asset in listed.items()}
        return {key: asset for key, asset in assets.items() if isinstance(asset.get("href"), str)}

    def mapping(self, value: Any, what: str) -> Json:
        """A field that must be a JSON object, if it is there."""
        if value is not None and not isinstance(value, Mapping):
            raise self.invalid(value, what)
        return value or {}

    def invalid(self, value: Any, what: str) -> CmlptrError:
        return CmlptrError(f"{self} is no valid STAC item: it has {value!r:.60} as its {what}")

    def asset_files(self, asset: Json) -> list[File]:
        """An asset's copies, in the order to try them.

        An object store needs keys, so an HTTPS alternate is used unless the user has set one up.
        """
        href = asset["href"]
        if is_http(href) or not is_url(href):
            return [self.asset_file(href)]
        alternates = self.mapping(asset.get("alternate"), "alternate").values()
        links = (str(self.mapping(other, "alternate").get("href")) for other in alternates)
        on_the_web = [self.asset_file(link) for link in links if is_http(link)]
        if any(map(os.environ.get, _S3_ENDPOINT_VARIABLES)):
            return [self.asset_file(href), *on_the_web]
        if endpoint := self._own_endpoint(asset):
            if not on_the_web:
                raise CmlptrError(
                    f"{self} lies in its provider's own S3 store, not in Amazon's; set"
                    f" AWS_S3_ENDPOINT={endpoint}, AWS_VIRTUAL_HOSTING=FALSE and that store's keys"
                )
            return on_the_web
        if on_the_web and not any(map(os.environ.get, _S3_ACCESS_VARIABLES)):
            return on_the_web
        return [self.asset_file(href), *on_the_web]

    def asset_file(self, href: str) -> File:
        """The file that a link names. A local one may be missing."""
        base = self.file.path if self.file else link_of(self.fields, "self") or ""
        if self.remote and not re.match(r"\w+:|/vsi", href):
            href = urljoin(base, href)
        if is_url(href):
            if not self.remote and re.search(r"(?i)\.vrt($|\?)", href):
                return File(href)
            own_links = (str(link.get("href")) for link in links_of(self.fields, "self", "root"))
            planetary = self.planetary or any(h.startswith(PLANETARY_COMPUTER) for h in own_links)
            url, sign = split_signature(href, planetary)
            return File(url, sign=sign, drivers=_SELF_CONTAINED)
        if self.remote:
            raise CmlptrError(
                f"{self} comes from a server but points at {without_credentials(href)[:200]}, which"
                " is no http, s3 or gs URL; to use local files, save the item beside them"
            )
        if self.file is None or re.match(r"\w+://|/|[A-Za-z]:[\\/]", href):
            return File.at(href)
        plain = self.file.beside(href)
        return plain if plain.exists() else self.file.beside(unquote(href))

    def _own_endpoint(self, asset: Json) -> str | None:
        """The host of an S3 store that is not Amazon's, by STAC's storage extension."""
        schemes = self.mapping(self.properties.get("storage:schemes"), "storage:schemes")
        references = asset.get("storage:refs")
        for name in references if isinstance(references, list) else ():
            scheme = self.mapping(schemes.get(str(name)), "storage scheme")
            if scheme.get("type") == "custom-s3":
                return re.sub(r"^\w+://|/.*", "", without_credentials(str(scheme.get("platform"))))
        is_copernicus = asset["href"].lower().startswith(_COPERNICUS_BUCKET)
        return "eodata.dataspace.copernicus.eu" if is_copernicus else None


def is_item(given: object) -> bool:
    """Whether this is an item in memory: ours, a dict, or one of pystac's."""
    return isinstance(given, Item | dict) or hasattr(given, "get_self_href")


def as_item(given: Any) -> Item:
    if isinstance(given, Item):
        return given
    if isinstance(given, File):
        return Item(_read(given), remote=not given.is_local, file=given)
    # pystac would fetch the item's root to rewrite its links.
    fields = given if isinstance(given, Mapping) else given.to_dict(transform_hrefs=False)
    own = link_of(fields, "self")
    if is_url(own or link_of(fields, "root") or ""):
        return Item(fields)
    return Item(fields, remote=False, file=File(re.sub("^file://", "", own)) if own else None)


def is_json(file: File) -> bool:
    """By its suffix, or as the URL of an item in an API, whose id may have dots."""
    in_api = is_http(file.path) and re.search(r"/items/[^/]+/?$", str(file))
    return file.suffix in (".json", ".geojson") or bool(
        in_api and file.suffix not in _RASTER_SUFFIXES
    )


def holds_item(file: File) -> bool:
    if file.size() > MAX_TEXT_BYTES:
        return False
    text = read_text(file)
    return '"stac_version"' in text and bool(re.search(r'"type"\s*:\s*"Feature"', text))


def items_in(file: File) -> list[Item]:
    """The item in a file, the items of a search result, or those that a local catalogue lists."""
    root = as_item(file)
    remedy = "give the items that you need, or search it with --catalog"
    items = list(walk(root, MAX_ITEMS, remedy, follow=lambda link: link.is_local))
    if not items:
        if links_of(root.fields, "item", "child", "search"):
            raise CmlptrError(f"{file} is a STAC catalogue, not an item; give it to --catalog")
        raise CmlptrError(f"{file} is no STAC item; give the JSON file of one scene")
    return items


def walk(
    root: Item,
    limit: int,
    remedy: str,
    follow: Callable[[File], bool] = lambda link: True,
    enter: Callable[[Json], bool] = lambda catalogue: True,
) -> Iterator[Item]:
    """The items in and under a STAC document, level by level, from at most `limit` links.

    Only catalogues that `enter` accepts are searched. An item that names no collection gets that
    of its parent. A link that fails is left out, with a warning.
    """
    level, seen, found = [root], {root.file}, 0
    for _ in range(MAX_GROUP_DEPTH + 1):
        links: dict[File, Any] = {}
        for document in level:
            items = _features(document)
            found += len(items)
            yield from items
            if not items and enter(document.fields):
                fields = document.fields
                is_collection = fields.get("type") == "Collection"
                parent = fields.get("id") if is_collection else fields.get("collection")
                hrefs = (str(link.get("href")) for link in links_of(fields, "item", "child"))
                files = (document.asset_file(href) for href in hrefs)
                links |= {file: parent for file in files if file not in seen and follow(file)}
        seen |= set(links)
        if max(found, len(seen)) > limit:
            raise CmlptrError(f"{root.file} lists over {limit} items; {remedy}")
        if not links:
            return
        level = list(_linked(links))
    raise CmlptrError(f"{root.file} nests catalogues over {MAX_GROUP_DEPTH} deep; {remedy}")


def _features(document: Item) -> list[Item]:
    features = document.fields.get("features")
    if isinstance(features, list):
        return [replace(document, fields=one) for one in features if isinstance(one, Mapping)]
    return [document] if document.fields.get("type") == "Feature" else []


def _linked(parents: Mapping[File, Any]) -> Iterator[Item]:
    """The documents behind some links, each with the id of its parent collection."""
    pool = ThreadPoolExecutor(_FETCH_THREADS)
    try:
        for file, future in [(file, pool.submit(as_item, file)) for file in parents]:
            try:
                document = future.result()
            except CmlptrError as error:
                account.left_out("item", [file.name], str(error), warning=True)
            else:
                yield replace(document, fields={"collection": parents[file], **document.fields})
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # an interrupt need not wait


def downloaded(item: Item, alone: bool) -> Item:
    """The item without assets on servers, or with their copies if it is `alone` in its folder."""
    assets = {}
    for key, asset in item.assets.items():
        if not is_url(asset["href"]):
            assets[key] = asset
        elif alone and item.file and item.file.beside(name := File(asset["href"]).name).exists():
            assets[key] = {**asset, "href": name}
    return replace(item, fields={**item.fields, "assets": assets})


def links_of(fields: Json, *relations: str) -> list[Json]:
    links = fields.get("links")
    links = links if isinstance(links, list) else []
    return [link for link in links if isinstance(link, Mapping) and link.get("rel") in relations]


def link_of(fields: Json, relation: str) -> str | None:
    hrefs = (link.get("href") for link in links_of(fields, relation))
    return next((str(href) for href in hrefs if href), None)


def _read(file: File) -> Json:
    with failures_named(file):
        text = read_text(file)
    try:
        fields = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise CmlptrError(f"{file} is no valid STAC item ({error}); correct it") from error
    if not isinstance(fields, dict):
        raise CmlptrError(f"{file} is no STAC item; give the JSON file of one scene")
    return fields

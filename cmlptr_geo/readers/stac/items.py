"""STAC items, however they are given, and the files that their assets name."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any
from urllib.parse import unquote, urljoin

from cmlptr_geo.core.arrays.labelled import without_credentials
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.storage import remote as network
from cmlptr_geo.readers.storage.files import File
from cmlptr_geo.readers.storage.limits import MAX_GROUP_DEPTH, MAX_ITEMS, MAX_TEXT_BYTES
from cmlptr_geo.readers.storage.text import decode, read_text

_SERVED = r"(?i)(https?|s3|gs)://[^!]*$"
# A VRT, or any format that names other files, could reach local ones.
_SELF_CONTAINED = ("GTiff", "JP2OpenJPEG")


@dataclass(frozen=True)
class Item:
    """An item's JSON. A `remote` one came from a server, and may point only at servers.

    `sign` signs each asset's URL at each use. `file` is where the item lies, if that is known.
    """

    fields: Mapping[str, Any] = field(repr=False)
    sign: network.Signer | None = field(default=None, repr=False)
    remote: bool = True
    file: File | None = field(default=None, repr=False)

    def __str__(self) -> str:
        if self.file and self.file.is_local:
            return str(self.file)
        return f"STAC item {without_credentials(str(self.fields.get('id')))[:120]}"

    def asset_file(self, href: str) -> File:
        """The file that an asset names. A local one may be missing."""
        base = self.file.path if self.file else _link(self.fields, "self") or ""
        if self.remote and not re.match(r"\w+:|/vsi", href):
            href = urljoin(base, href)
        if re.match(_SERVED, href):
            if not self.remote and re.search(r"(?i)\.vrt($|\?)", href):
                return File(href)
            url, own = network.split_signature(href)
            return File(url, sign=self.sign or own, drivers=_SELF_CONTAINED)
        if self.remote:
            raise CmlptrError(
                f"{self} comes from a server but points at {without_credentials(href)[:200]}, which"
                " is no http, s3 or gs URL; to use local files, save the item beside them"
            )
        if self.file is None or re.match(r"\w+://|/|[A-Za-z]:[\\/]", href):
            return File.at(href)
        plain = self.file.beside(href)
        return plain if plain.exists() else self.file.beside(unquote(href))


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
    origin = _link(fields, "self") or _link(fields, "root") or ""
    if re.match(_SERVED, origin):
        return Item(fields)
    own = _link(fields, "self")
    return Item(fields, remote=False, file=File(re.sub("^file://", "", own)) if own else None)


def is_json(file: File) -> bool:
    in_api = not file.is_local and re.search(r"(?i)^https?://.*/items/[^/.]+$", str(file))
    return file.suffix in (".json", ".geojson") or bool(in_api)


def holds_item(file: File) -> bool:
    if file.size() > MAX_TEXT_BYTES:
        return False
    text = read_text(file)
    return '"stac_version"' in text and bool(re.search(r'"type"\s*:\s*"Feature"', text))


def items_in(file: File) -> list[Item]:
    """The item in a file, the items of a search result, or those that a local catalogue lists."""
    items: list[Item] = []
    waiting, seen = [(file, 0)], {file}
    while waiting:
        current, depth = waiting.pop(0)
        item = as_item(current)
        features = item.fields.get("features")
        if item.fields.get("type") == "Feature":
            items.append(item)
        elif isinstance(features, list):
            items += [replace(item, fields=one) for one in features if isinstance(one, Mapping)]
        elif current.is_local:
            hrefs = (link.get("href") for link in _links(item.fields, ("item", "child")))
            listed = (item.asset_file(h) for h in hrefs if isinstance(h, str) and "://" not in h)
            for inner in listed:
                if inner not in seen:
                    seen.add(inner)
                    waiting.append((inner, depth + 1))
        if max(len(items), len(seen)) > MAX_ITEMS or depth > MAX_GROUP_DEPTH:
            raise CmlptrError(
                f"{file} lists over {MAX_ITEMS} items, or nests them over {MAX_GROUP_DEPTH} deep;"
                " give the items that you need"
            )
    if not items:
        raise CmlptrError(f"{file} is no STAC item; give the JSON file of one scene")
    return items


def downloaded(item: Item, alone: bool) -> Item:
    """The item without assets on servers, or with their copies if it is `alone` in its folder."""
    assets = {}
    listed = item.fields.get("assets")
    for key, asset in listed.items() if isinstance(listed, Mapping) else ():
        href = str(asset.get("href")) if isinstance(asset, Mapping) else ""
        if not re.match(_SERVED, href):
            assets[key] = asset
        elif alone and item.file and item.file.beside(name := File(href).name).exists():
            assets[key] = {**asset, "href": name}
    return replace(item, fields={**item.fields, "assets": assets})


def _read(file: File) -> Mapping[str, Any]:
    text = read_text(file) if file.is_local else decode(network.fetch(file.path, MAX_TEXT_BYTES))
    try:
        fields = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise CmlptrError(f"{file} is no valid STAC item ({error}); mend it") from None
    if not isinstance(fields, dict):
        raise CmlptrError(f"{file} is no STAC item; give the JSON file of one scene")
    return fields


def _links(fields: Mapping[str, Any], relations: tuple[str, ...]) -> list[Mapping[str, Any]]:
    links = fields.get("links")
    links = links if isinstance(links, list) else []
    return [link for link in links if isinstance(link, Mapping) and link.get("rel") in relations]


def _link(fields: Mapping[str, Any], relation: str) -> str | None:
    return next(
        (str(link["href"]) for link in _links(fields, (relation,)) if link.get("href")), None
    )

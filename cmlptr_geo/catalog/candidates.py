"""Search a catalogue, and gather its items into one candidate for each day."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from rasterio.crs import CRS

from cmlptr_geo import readers
from cmlptr_geo.catalog.area import Area
from cmlptr_geo.catalog.providers import Provider
from cmlptr_geo.core.grid import enclose
from cmlptr_geo.core.mapping import footprint
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.discovery.grouping import same_bands
from cmlptr_geo.readers.stac import scene as stac
from cmlptr_geo.readers.stacking.dates import summed_up
from cmlptr_geo.readers.stacking.mosaic import mosaic
from cmlptr_geo.settings import ReadSettings
from cmlptr_geo.settings.searching import CatalogSettings

if TYPE_CHECKING:
    from cmlptr_geo.catalog.client import Api, Json


@dataclass(frozen=True, eq=False)
class Candidate:
    """One day's items of one collection, and which of the area's points they cover."""

    day: date
    collection: str
    items: tuple[Json, ...]
    footprint: np.ndarray

    @property
    def stated_cloud(self) -> float:
        stated = [item["properties"].get("eo:cloud_cover") for item in self.items]
        return min((cover for cover in stated if isinstance(cover, int | float)), default=0) / 100


def search(api: Api, area: Area, day: date, settings: CatalogSettings) -> list[Candidate]:
    """The days with items over the area, the most promising on paper first."""
    collections = api.collections(settings.collection)
    first, last = (day + timedelta(days) for days in (-settings.days, settings.days))
    period = f"{first}T00:00:00Z/{last}T23:59:59Z"
    days: dict[date, dict[str, dict[str, tuple[Json, np.ndarray]]]] = {}
    for box in area.boxes:
        for item in api.items(collections=collections, bbox=box, datetime=period):
            collection, taken = item.get("collection", collections[0]), _day_of(item)
            asked_for = collection in collections and taken and first <= taken <= last
            if taken and asked_for and (covered := area.covered_by(item)).any():
                found = days.setdefault(taken, {}).setdefault(collection, {})
                found[str(item["id"])] = item, covered
    if not days:
        api.check_offered(collections)
        raise CmlptrError(
            f"{api.provider} has no item of {' or '.join(collections)} over the cube from {first} "
            f"to {last}; raise --days, or check --date and the cube's position"
        )
    candidates = []
    for taken, by_collection in sorted(days.items()):
        collection = min(by_collection, key=collections.index)
        # A mosaic prefers its first tiles: the largest cover, and then the latest processing.
        tiles = sorted(by_collection[collection].values(), key=_cover_and_id, reverse=True)
        items, footprints = zip(*tiles, strict=True)
        candidates.append(Candidate(taken, collection, items, np.any(footprints, axis=0)))

    def doubt(entry: Candidate) -> float:
        gap = abs((entry.day - day).days) / (settings.days + 1)
        return gap + entry.stated_cloud - entry.footprint.mean()

    return sorted(candidates, key=doubt)


def open_day(
    items: Sequence[Json], provider: Provider, reading: ReadSettings, crs: CRS
) -> xr.DataArray:
    """The items as one lazy image. Across zones it keeps to `crs`, so the cube is not warped."""
    remote: list[Any] = [stac.Item(item, planetary=provider.planetary) for item in items]
    tiles = [readers.open_images(item, reading)[0] for item in remote]
    tiles = [tile for tile in tiles if same_bands(tile.bands, tiles[0].bands)]
    name = summed_up([str(item["id"]) for item in items])
    if len(tiles) == 1:
        return tiles[0].to_array().assign_attrs(source=name)
    grids = [tile.grid for tile in tiles]
    base = next((grid for grid in grids if grid.crs == crs), grids[0])
    whole = base.cut(enclose([footprint(base, grid) for grid in grids]))
    return mosaic(tiles, name, whole).to_array()


def _cover_and_id(tile: tuple[Json, np.ndarray]) -> tuple[int, str]:
    return tile[1].sum(), str(tile[0]["id"])


def _day_of(item: Json) -> date | None:
    try:
        stated = item["properties"].get("datetime") or item["properties"]["start_datetime"]
        taken = datetime.fromisoformat(stated.upper())
    except (KeyError, TypeError, ValueError, AttributeError):
        return None
    return (taken.astimezone(UTC) if taken.tzinfo else taken).date()

"""Gather a search's items into candidates: one for each day, with a tile for each item."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta

import numpy as np

from cmlptr_geo.align import checks
from cmlptr_geo.catalog.agreement import Score
from cmlptr_geo.catalog.area import Area
from cmlptr_geo.catalog.providers import SENTINEL2
from cmlptr_geo.core import account
from cmlptr_geo.core.arrays.times import parse_time
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers import InputImage, open_images
from cmlptr_geo.readers.discovery.grouping import same_bands
from cmlptr_geo.readers.stac.assets import select
from cmlptr_geo.readers.stac.items import Item
from cmlptr_geo.settings import ReadSettings

Period = tuple[date, date]
"""The first and last day of an item, in UTC. They differ for a composite."""


@dataclass(eq=False)
class Granule:
    """An item, which of the area's points its footprint covers, and what has been read of it."""

    item: Item
    footprint: np.ndarray
    image: InputImage | None = None
    samples: list[np.ndarray] = field(default_factory=list)
    failure: str | None = None

    @property
    def collection(self) -> str:
        return str(self.item.fields.get("collection") or "")

    @property
    def is_fallback(self) -> bool:
        """Whether its collection is wanted only where the better one has nothing that works."""
        return self.collection in SENTINEL2[1:]


@dataclass(eq=False)
class Candidate:
    """One day's items that have the same bands, in the order in which a mosaic prefers them.

    `shortfall` says what they lack of their sensor's bands. `used` are the tiles that work and are
    needed. `clear` are the area's points at which those have unmasked data, once that is known.
    """

    period: Period
    tiles: list[Granule]
    shortfall: str | None
    used: list[Granule] = field(default_factory=list)
    score: Score | None = None
    clear: np.ndarray | None = None

    @property
    def day(self) -> str:
        return "/".join(dict.fromkeys(map(str, self.period)))

    @property
    def has_failed(self) -> bool:
        return all(tile.failure for tile in self.tiles)

    @property
    def footprint(self) -> np.ndarray:
        return np.any([t.footprint & (t.failure is None) for t in self.tiles], axis=0)

    def read(
        self, cube: InputImage, reading: ReadSettings, action: Callable[[Granule], None]
    ) -> None:
        """Open the tiles that are needed, and act on each. Only a tile that fails is dropped."""
        self.used = []
        for tile in self.tiles:
            better = [other.footprint for other in self.used if not other.is_fallback]
            is_needless = tile.is_fallback and (tile.footprint <= np.any(better, axis=0)).all()
            if tile.failure or is_needless:
                continue
            try:
                tile.image = tile.image or self._opened(tile, cube, reading)
                action(tile)
            except CmlptrError as error:
                tile.failure = str(error)
            else:
                self.used.append(tile)

    def _opened(self, tile: Granule, cube: InputImage, reading: ReadSettings) -> InputImage:
        with account.collecting(silent=True):  # the image keeps them, in case it is taken
            image = open_images(tile.item, reading)[0]
        checks.pixel_ratio(cube, image)
        for other in self.used[:1]:
            if other.image and not same_bands(image.bands, other.image.bands):
                raise CmlptrError(
                    f"its bands differ from those of {other.item.id}, so the two make no mosaic;"
                    " choose one kind with --collection"
                )
        return image


def candidates_of(
    items: Sequence[Item], area: Area, day: date, days: int, reading: ReadSettings
) -> list[Candidate]:
    """Those over the area and within so many days, the most promising on paper first."""
    found: dict[tuple[Period, frozenset[str]], Candidate] = {}
    for item in items:
        tile = Granule(item, area.covered_by(item.fields))
        try:
            period = _period_of(item)
            if _gap(period, day) > days or not tile.footprint.any():
                continue
            selection = select(item, reading)
        except CmlptrError as error:
            account.left_out("item", [item.id], str(error), warning=True)
            continue
        fresh = Candidate(period, [], selection.shortfall)
        found.setdefault((period, selection.band_names), fresh).tiles.append(tile)
    for candidate in found.values():
        # The better collection comes first, then the larger cover, then the later processing.
        candidate.tiles.sort(
            key=lambda tile: (not tile.is_fallback, tile.footprint.sum(), tile.item.id),
            reverse=True,
        )

    def order(candidate: Candidate) -> tuple[float, Period]:
        gap = _gap(candidate.period, day) / (days + 1)
        return gap + _stated_cloud(candidate) - candidate.footprint.mean(), candidate.period

    return sorted(found.values(), key=order)


def _period_of(item: Item) -> Period:
    keys = "datetime", "start_datetime", "end_datetime"
    taken, start, end = (parse_time(str(item.properties.get(key)).upper()) for key in keys)
    if start and end and end - start > timedelta(days=1):
        return start.date(), end.date()
    if time := taken or start:
        return time.date(), time.date()
    raise CmlptrError("it has no date; give it as the fine image, to use it anyway")


def _gap(period: Period, day: date) -> int:
    return max((period[0] - day).days, (day - period[1]).days, 0)


def _stated_cloud(candidate: Candidate) -> float:
    stated = [tile.item.properties.get("eo:cloud_cover") for tile in candidate.tiles]
    return min((cover for cover in stated if isinstance(cover, int | float)), default=0) / 100

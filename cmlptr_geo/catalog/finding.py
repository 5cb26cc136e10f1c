"""From a cube to its fine images: search, choose the days, account for the rest, and open them."""

from __future__ import annotations

import hashlib
import logging
from collections.abc import Sequence
from datetime import date, timedelta
from typing import Any

import numpy as np
import xarray as xr

from cmlptr_geo.align import checks
from cmlptr_geo.align.aoi import read_aoi
from cmlptr_geo.catalog.agreement import LEAST_GAIN_DB
from cmlptr_geo.catalog.area import Area
from cmlptr_geo.catalog.candidates import Candidate, candidates_of
from cmlptr_geo.catalog.catalogues import Catalogue, open_catalogue
from cmlptr_geo.catalog.choice import Choice, Verdict
from cmlptr_geo.catalog.mosaics import OpenItem, day_image
from cmlptr_geo.catalog.providers import Provider, provider_of
from cmlptr_geo.catalog.ranking import LEAST_COVER, Chooser, Ranking
from cmlptr_geo.core import account
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers import ImageLike, InputImage, open_cube, open_images
from cmlptr_geo.settings import FuseSettings, ReadSettings
from cmlptr_geo.settings.searching import CatalogSettings

logger = logging.getLogger(__name__)

_LEAST_AGREEMENT = 0.2  # under this, a day is said not to look like the cube


def find(
    hsi: ImageLike,
    settings: CatalogSettings,
    fusing: FuseSettings,
    reading: ReadSettings,
    earlier: Sequence[Choice] = (),
) -> tuple[Choice, list[xr.DataArray]]:
    """The choice, and a lazy mosaic of each day taken. An `earlier` answer to the same question is
    kept, whatever the catalogue has gained since."""
    provider, cube = provider_of(settings.catalog or ""), open_cube(hsi)
    day = _day_of(cube, settings)
    checks.cube_bands(cube, fusing.rank, on_the_map=True)
    area = Area.of(cube.grid, None if fusing.aoi is None else read_aoi(fusing.aoi))
    asked = str(provider), settings.collection, str(day), settings.days, settings.max_dates
    ground = np.round(area.boxes, 5).tolist(), area.points.shape
    request = hashlib.sha256(repr((asked, ground)).encode()).hexdigest()[:16]

    catalogue = open_catalogue(provider)
    with account.collecting() as entries:
        if choice := next((choice for choice in earlier if choice.request == request), None):
            logger.info("Taking the same items as the earlier run")
            days = [_opened_again(catalogue, provider, v, reading) for v in choice.taken]
        else:
            chooser = Chooser(cube, area, reading, settings.max_dates)
            ranking = _ranking(catalogue, provider, chooser, day, settings)
            verdicts = (_verdict(candidate, ranking) for candidate in ranking.ranked)
            choice = Choice(str(provider), request, tuple(verdicts))
            days = [[(t.item, t.image) for t in c.used if t.image] for c in ranking.taken]
        _account_for_days(choice)
        images = [day_image(opened, area, reading) for opened in days]
        account.record(entry for image in images for entry in image.entries)
    own = {entry for image in images for entry in image.entries}
    images[0] = images[0].with_entries(entry for entry in entries if entry not in own)
    return choice, [image.to_array() for image in images]


def _day_of(cube: InputImage, settings: CatalogSettings) -> date:
    """The day to search around. All that the cube lacks for a search is said at once."""
    crs, lacks = cube.grid.crs, {}
    if not (crs and (crs.is_projected or crs.is_geographic)) or cube.grid.transform.is_identity:
        lacks["place on Earth"] = "georeference it or give --hsi-crs"
    if not (settings.date or cube.time):
        lacks["date"] = "give --date YYYY-MM-DD"
    if lacks and np.isnan(cube.bands.wavelength).all():
        lacks["wavelengths"] = "give --hsi-wavelengths"
    if lacks:
        raise CmlptrError(
            f"to search a catalogue, {cube.name} lacks its {' and its '.join(lacks)}; "
            + ", and ".join(lacks.values())
        )
    return date.fromisoformat(settings.date or f"{cube.time:%Y-%m-%d}")


def _ranking(
    catalogue: Catalogue, provider: Provider, chooser: Chooser, day: date, settings: CatalogSettings
) -> Ranking:
    first, last = (day + timedelta(days) for days in (-settings.days, settings.days))
    logger.info("Searching %s for images of the cube's area from %s to %s", provider, first, last)
    collections = catalogue.collections(settings.collection)
    items = catalogue.search(collections, chooser.area, first, last)
    candidates = candidates_of(items, chooser.area, day, settings.days, chooser.reading)
    if not candidates:
        kind = f" of {' or '.join(collections)}" if collections else ""
        raise CmlptrError(
            f"{provider} has no item{kind} over the cube from {first} to"
            f" {last}; raise --days, or check --date and the cube's position"
        )
    logger.info(
        "Found %s on %s; comparing small windows of each day with the cube",
        _counted(sum(len(candidate.tiles) for candidate in candidates), "item"),
        _counted(len({candidate.period for candidate in candidates}), "day"),
    )
    ranking = chooser.choose(candidates)
    if not ranking.taken:
        for candidate in ranking.ranked:
            for tile in (tile for tile in candidate.tiles if tile.failure):
                raise CmlptrError(
                    f"cannot use {candidate.day} of {provider}, and no other day is clear over the"
                    f" cube: {tile.failure}"
                )
        raise CmlptrError(
            f"every day of {provider} from {first} to {last} is masked or empty over the cube;"
            " raise --days"
        )
    _account_for_items(ranking)
    _warn_of_uncovered(ranking, chooser)
    return ranking


def _verdict(candidate: Candidate, ranking: Ranking) -> Verdict:
    taken, tiles = candidate in ranking.taken, candidate.used or candidate.tiles
    figures: dict[str, Any] = {}
    if score := candidate.score:
        figures = {key: round(getattr(score, key), 3) for key in ("clear", "agreement", "gain")}
    return Verdict(
        candidate.day,
        tiles[0].collection,
        tuple(tile.item.id for tile in tiles),
        taken,
        _reason(candidate, taken, len(ranking.taken)),
        collections=tuple(tile.collection for tile in tiles),
        **figures,
    )


def _reason(candidate: Candidate, taken: bool, count: int) -> str:
    score = candidate.score
    adds_detail = bool(score and score.gain >= LEAST_GAIN_DB)
    if taken:
        return "taken" if adds_detail else "taken, to cover the cube"
    if candidate.has_failed:
        return "cannot be read"
    if candidate.shortfall:
        return candidate.shortfall
    if not score:
        return "not sampled, as other days are nearer or less cloudy"
    if not score.clear:
        return "masked or empty in the sample"
    if score.agreement < _LEAST_AGREEMENT:
        return "does not look like the cube"
    return f"not among the best {count}" if adds_detail else "adds too little"


def _account_for_days(choice: Choice) -> None:
    for verdict in choice.taken:
        role = f"the fine image of {verdict.day}"
        if verdict.agreement is not None and verdict.clear:
            role += f", which predicts {verdict.agreement:.0%} of the cube's finest detail"
        account.used("item", verdict.items, role)
    for verdict in (verdict for verdict in choice.verdicts if not verdict.taken):
        remedy = "raise --max-dates" if verdict.reason.startswith("not among") else ""
        if verdict.day in {taken.day for taken in choice.taken}:
            account.left_out("item", verdict.items, verdict.reason, remedy=remedy)
        else:
            account.left_out("date", [verdict.day], verdict.reason, remedy=remedy)


def _account_for_items(ranking: Ranking) -> None:
    """Every failure on a day that was taken is a warning; of those on other days, the first."""
    has_warned = False
    for candidate in ranking.ranked:
        taken = candidate in ranking.taken
        for tile in candidate.tiles:
            if tile.failure:
                name = f"{tile.item.id} ({candidate.day})"
                account.left_out("item", [name], tile.failure, warning=taken or not has_warned)
                has_warned |= not taken
            elif taken and tile not in candidate.used:
                reason = f"{candidate.used[0].collection} has the same day and ground"
                remedy = f"give --collection {tile.collection} to prefer it"
                account.left_out("item", [tile.item.id], reason, remedy=remedy)


def _warn_of_uncovered(ranking: Ranking, chooser: Chooser) -> None:
    missing = ranking.uncovered
    share = chooser.share_of_data(missing)
    if share < LEAST_COVER:
        return
    others = [candidate for candidate in ranking.ranked if candidate not in ranking.taken]
    tiles = [tile for candidate in ranking.ranked for tile in candidate.tiles]

    def reach_most(footprints: list[np.ndarray]) -> bool:
        return bool(footprints) and np.any(footprints, axis=0)[missing].mean() > 0.5

    offered = [c.footprint if c.clear is None else c.clear for c in others]
    if len(ranking.taken) == chooser.most and reach_most(offered):
        cause = f"other days cover it, but only {chooser.most} may be taken; raise --max-dates"
    elif reach_most([tile.footprint for tile in tiles if not tile.failure]):
        cause = "it is masked or empty on every day that was read; raise --days"
    elif reach_most([tile.footprint for tile in tiles]):
        cause = "the items that cover it cannot be read; try later, or raise --days"
    else:
        cause = "no item of that period covers it; raise --days"
    account.warn(f"about {max(share, 0.01):.0%} of the cube's area has no fine image: {cause}")


def _opened_again(
    catalogue: Catalogue, provider: Provider, verdict: Verdict, reading: ReadSettings
) -> list[OpenItem]:
    """Only ids are stored, as a link may hold a token, or expire."""
    collections = verdict.collections or (verdict.collection,) * len(verdict.items)
    wanted = list(zip(collections, verdict.items, strict=False))
    found = {
        (collection, item.id): item
        for collection in dict.fromkeys(collections)
        for item in catalogue.listed(collection, [name for c, name in wanted if c == collection])
    }
    if gone := [key[1] for key in wanted if key not in found]:
        raise CmlptrError(
            f"{provider} no longer has {gone[0]}, which the earlier run took; leave out "
            "--resume (resume = false in a job file) and pass --overwrite, to choose afresh"
        )
    with account.collecting(silent=True):  # the images keep them
        return [(found[key], open_images(found[key], reading)[0]) for key in wanted]


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"

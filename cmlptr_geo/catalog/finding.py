"""From a cube to its fine images: search, sample each day's items, and open those chosen."""

from __future__ import annotations

import hashlib
import logging
import warnings
from collections.abc import Sequence
from datetime import date
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from cmlptr_geo.align import ImageLike, checks
from cmlptr_geo.align.aoi import read_aoi
from cmlptr_geo.catalog.area import Area
from cmlptr_geo.catalog.candidates import open_day, search
from cmlptr_geo.catalog.choice import Choice, Verdict
from cmlptr_geo.catalog.providers import Provider, provider_of
from cmlptr_geo.catalog.ranking import Trial, ranked
from cmlptr_geo.errors import CmlptrError, CmlptrWarning
from cmlptr_geo.readers import InputImage, open_cube
from cmlptr_geo.settings import FuseSettings, ReadSettings
from cmlptr_geo.settings.searching import CatalogSettings

if TYPE_CHECKING:
    from cmlptr_geo.catalog.client import Api, Json

logger = logging.getLogger(__name__)


def find(
    hsi: ImageLike,
    settings: CatalogSettings,
    fusing: FuseSettings,
    reading: ReadSettings,
    earlier: Sequence[Choice] = (),
) -> tuple[Choice, list[xr.DataArray]]:
    """The choice, and a lazy mosaic of each date taken. An `earlier` answer to the same question is
    kept, whatever the catalogue has gained since."""
    from cmlptr_geo.catalog.client import Api

    provider = provider_of(settings.catalog or "")
    with warnings.catch_warnings(action="ignore", category=CmlptrWarning):  # the fusion gives them
        cube = open_cube(hsi)
    day = _day_of(cube, settings)
    checks.cube_bands(cube, fusing.rank, on_the_map=True)
    area = Area.of(cube.grid, None if fusing.aoi is None else read_aoi(fusing.aoi))
    asked = str(provider), settings.collection, str(day), settings.days, settings.max_dates
    ground = np.round(area.boxes, 5).tolist(), area.points.shape
    request = hashlib.sha256(repr((asked, ground)).encode()).hexdigest()[:16]

    api = Api(provider)
    opened = partial(open_day, provider=provider, reading=reading, crs=cube.grid.crs)
    if choice := next((choice for choice in earlier if choice.request == request), None):
        logger.info("Taking the same items as the earlier run")
        taken = [_listed_again(api, verdict) for verdict in choice.taken]
    else:
        candidates, most = search(api, area, day, settings), settings.max_dates
        if api.truncated:
            _warn(f"{provider} has more items than are read, so some days are missed; lower --days")
        logger.info("Sampling the days that %s has: %d", provider, len(candidates))
        with warnings.catch_warnings(action="ignore", category=CmlptrWarning):
            trials = ranked(candidates, cube, area, opened, most)
        _check(trials, provider, f"within {settings.days} days of {day}")
        choice = Choice(str(provider), request, tuple(trial.verdict(most) for trial in trials))
        taken = [trial.candidate.items for trial in trials if trial.taken]
    for verdict in choice.taken:
        logger.info("Taking %s: %s", verdict.day, ", ".join(verdict.items))
    return choice, [opened(items) for items in taken]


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


def _check(trials: list[Trial], provider: Provider, period: str) -> None:
    failed = [trial for trial in trials if trial.failure]
    if failed:
        others = f" and {len(failed) - 1} more" * (len(failed) > 1)
        days = f"{failed[0].candidate.day}{others} of {provider}"
        if not trials[0].taken:
            raise CmlptrError(f"cannot use {days}: {failed[0].failure}")
        _warn(f"leaving out {days}: {failed[0].failure}")
    elif not trials[0].taken:
        raise CmlptrError(
            f"every day of {provider} {period} is masked or empty over the cube; raise --days"
        )


def _listed_again(api: Api, verdict: Verdict) -> tuple[Json, ...]:
    """Only ids are stored, as a link may hold a token, or expire."""
    found = api.items(collections=[verdict.collection], ids=list(verdict.items))
    by_id = {str(item["id"]): item for item in found}
    if gone := [name for name in verdict.items if name not in by_id]:
        raise CmlptrError(
            f"{api.provider} no longer has {gone[0]}, which the earlier run took; leave out "
            "--resume (resume = false in a job file) and pass --overwrite, to choose afresh"
        )
    return tuple(by_id[name] for name in verdict.items)


def _warn(message: str) -> None:
    warnings.warn(message, CmlptrWarning, stacklevel=5)

"""Several (band, y, x) arrays of one place: mosaicked by date, chosen among, or put in one."""

from __future__ import annotations

import logging
import re
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from cmlptr_geo.core.account import warn
from cmlptr_geo.core.arrays.labelled import bands_of, label
from cmlptr_geo.core.arrays.times import as_datetime64, time_of
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.arrays import input_files, name_of, part_of
from cmlptr_geo.readers.discovery import grouping
from cmlptr_geo.readers.product import option
from cmlptr_geo.readers.stacking.layers import MULTISPECTRAL_BANDS
from cmlptr_geo.readers.stacking.mosaic import common_grid, mosaic
from cmlptr_geo.readers.stacking.placement import OWN_GRID, own_grids

logger = logging.getLogger(__name__)

_SAME_GROUND = 0.9  # of each of two images


def mosaicked(images: Sequence[xr.DataArray], role: str = "an array") -> list[xr.DataArray]:
    """One array for each date."""
    if len(images) == 1:
        return list(images)
    pieces = list(map(_piece, images))
    return [_joined([piece.content for piece in date], role) for date in grouping.dates(pieces)]


def chosen(images: list[xr.DataArray], date: object, name: str) -> list[xr.DataArray]:
    """Those that the setting `date` asks for: by number, or by the start of their time."""
    if date is None:
        return images
    found = [
        image
        for number, image in enumerate(images, 1)
        if str(date) == str(number) or (len(str(date)) > 3 and _stamp(image).startswith(str(date)))
    ]
    if not found and len(images) == 1:
        known = f"was taken on {_stamp(images[0])[:10]}" if _stamp(images[0]) else "tells no date"
        raise CmlptrError(f"{name} is one image, which {known}; leave out {option('date')}")
    if not found:
        raise CmlptrError(
            f"{name} has no date {date}; give {option('date')} one of {_offered(images)}"
        )
    return found


def one_image(images: Sequence[xr.DataArray], role: str, prefix: str) -> xr.DataArray:
    """For an input that cannot be several dates. Neighbours of different days are mosaicked."""
    flag = "--" + "-".join(filter(None, [prefix, "date"]))
    cubes = [image for image in images if len(image) > MULTISPECTRAL_BANDS]
    if others := [name_of(i, role) for i in images if cubes and len(i) <= MULTISPECTRAL_BANDS]:
        logger.info("Leaving out %s: too few bands for %s", summed_up(others), role)
    images = cubes or images
    for one, other in combinations(map(_piece, images), 2):
        names = dict.fromkeys(name_of(piece.content, role) for piece in (one, other))
        grids = one.grid, other.grid
        if not grouping.same_bands(one.bands, other.bands):
            raise CmlptrError(
                f"{' and '.join(names)} have different bands, and are not of one scene, so they"
                f" cannot both be {role}; give one, and fuse the other in a run of its own"
            )
        shares = grouping.share_covered(*grids), grouping.share_covered(*grids[::-1])
        if min(shares) > _SAME_GROUND or any(grid.transform.is_identity for grid in grids):
            raise CmlptrError(
                f"{role} has {len(images)} dates of the same ground, in {' and '.join(names)};"
                f" give {flag} one of {_offered(images)},"
                " or choose one of an array's with .isel(time=0)"
            )
    days = sorted({_stamp(image)[:10] for image in images} - {""})
    if len(days) > 1:
        warn(
            f"the tiles of {role} were taken from {days[0]} to {days[-1]}, so their seams may show;"
            f" to use one day's, give {flag}"
        )
    return _joined(images, role)


def along_time(images: Sequence[xr.DataArray]) -> xr.DataArray:
    """Several dates as (time, band, y, x), on one grid. Band coordinates that differ between dates
    vary along time, and a date with fewer bands is filled up with bad ones."""
    if len(images) == 1:
        return images[0]
    name = summed_up([name_of(image, "an array") for image in images])
    grid = common_grid(images)
    placed = [i if part_of(i).grid == grid else mosaic([i], name, grid) for i in images]
    count = max(map(len, images))
    values = [
        da.pad(image.data, ((0, count - len(image)), (0, 0), (0, 0)), constant_values=np.nan)
        if len(image) < count
        else image.data
        for image in placed
    ]
    fullest = max(placed, key=len)
    array = label(fullest.data, bands_of(fullest), grid.transform, grid.crs, {"source": name})
    facts = [_band_facts(image, count) for image in placed]
    coords: dict[Any, Any] = {key: value.variable for key, value in array.coords.items()}
    for key in facts[0]:
        table = np.array([fact[key] for fact in facts])
        if key in coords or any(key in image.coords for image in placed):
            attrs = coords[key].attrs if key in coords else {}
            same = all(row.tobytes() == table[0].tobytes() for row in table)
            coords[key] = ("band", table[0], attrs) if same else (("time", "band"), table, attrs)
    coords["time"] = [as_datetime64(time_of(image)) for image in images]
    result = xr.DataArray(da.stack(values), coords, ("time", *array.dims), attrs=array.attrs)
    result.name = None
    files = tuple(dict.fromkeys(file for image in images for file in input_files(image)))
    result.encoding = {**array.encoding, "input_files": files}
    result.encoding["dates"] = _Dates(result, images)
    return result


def dates_behind(array: xr.DataArray) -> Sequence[xr.DataArray] | None:
    """What `along_time` made an array of, each on its own grid, unless it has been changed."""
    dates = array.encoding.get("dates")
    if not (isinstance(dates, _Dates) and array.chunks and array.data.name == dates.name):
        return None
    return dates.images if array.coords.to_dataset().identical(dates.coords) else None


def summed_up(names: Sequence[str]) -> str:
    """One name for several, each of which may be such a name."""
    parts = [re.split(r" and (\d+) more$", name) for name in dict.fromkeys(names)]
    more = sum(1 + int(part[1] if len(part) > 1 else 0) for part in parts) - 1
    return parts[0][0] + (f" and {more} more" if more else "")


class _Dates:
    def __init__(self, array: xr.DataArray, images: Sequence[xr.DataArray]) -> None:
        self.name, self.images = array.data.name, tuple(images)
        self.coords = array.coords.to_dataset().copy(deep=True)

    def __deepcopy__(self, memo: object) -> _Dates:
        return self  # never changed, and xarray copies encodings at most steps


def _piece(image: xr.DataArray) -> grouping.Piece[xr.DataArray]:
    return grouping.Piece(part_of(image).grid, bands_of(image), time_of(image), id(image), image)


def _joined(tiles: Sequence[xr.DataArray], role: str) -> xr.DataArray:
    if len(tiles) == 1:
        return tiles[0]
    name = summed_up([name_of(tile, role) for tile in tiles])
    logger.info("Mosaicking %d tiles: %s", len(tiles), name)
    return mosaic(tiles, name)


def _band_facts(image: xr.DataArray, count: int) -> dict[str, list[Any]]:
    bands = bands_of(image)
    grids = own_grids(image, part_of(image).transform)
    columns = zip(*((grid.a, grid.c, grid.e, grid.f) for grid in grids), strict=True)
    facts: dict[str, tuple[Any, Any]] = {
        "wavelength": (bands.wavelength, np.nan),
        "fwhm": (bands.fwhm, np.nan),
        "good": (bands.good, False),
        "band_name": (bands.names, ""),
        "colour": ([colour or "" for colour in bands.colours], ""),
        **{key: (values, values[0]) for key, values in zip(OWN_GRID, columns, strict=True)},
    }
    return {key: [*known, *[rest] * (count - len(bands))] for key, (known, rest) in facts.items()}


def _stamp(image: xr.DataArray) -> str:
    time = time_of(image)
    return f"{time:%Y-%m-%dT%H:%M}" if time else ""


def _offered(images: Sequence[xr.DataArray]) -> str:
    days = [_stamp(image)[:10] for image in images]
    offers = [day if day and days.count(day) == 1 else str(n) for n, day in enumerate(days, 1)]
    return ", ".join(offers if len(offers) <= 12 else [*offers[:2], "...", offers[-1]])

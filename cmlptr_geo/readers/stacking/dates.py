"""Several images of one place: mosaicked by date, chosen among, or put along a time axis."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from cmlptr_geo.core import account
from cmlptr_geo.core.arrays.labelled import label
from cmlptr_geo.core.arrays.times import as_datetime64
from cmlptr_geo.core.attachment import attach, attached
from cmlptr_geo.core.grid import Window
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.discovery import grouping
from cmlptr_geo.readers.image import InputImage, files_attribute
from cmlptr_geo.readers.product import option
from cmlptr_geo.readers.stacking.layers import MULTISPECTRAL_BANDS
from cmlptr_geo.readers.stacking.mosaic import common_grid, mosaic
from cmlptr_geo.readers.stacking.placement import NATIVE_GRID

_SAME_GROUND = 0.9  # of each of two images


def mosaicked(pieces: Sequence[grouping.Piece[InputImage]]) -> list[InputImage]:
    """One image for each date."""
    return [_joined([piece.content for piece in date]) for date in grouping.dates(pieces)]


def piece_of(
    image: InputImage, origin: Hashable = None, dated_by_name: bool = False
) -> grouping.Piece[InputImage]:
    def read(window: Window) -> np.ndarray:
        return image.reader.read(*window, [int(image.bands.good.argmax())])[0]

    origin = id(image) if origin is None else origin
    return grouping.Piece(image.grid, image.bands, image.time, origin, image, read, dated_by_name)


def chosen(images: list[InputImage], date: object, name: str) -> list[InputImage]:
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
    others = (
        new.name for old, new in zip(images, named_apart(images), strict=True) if old not in found
    )
    account.left_out("date", others, f"date {date} was asked for")
    return found


def named_apart(images: Sequence[InputImage]) -> list[InputImage]:
    """Dates that share a name, as those of one file do, with their day or number added to it."""
    names = Counter(image.name for image in images)
    days = Counter((image.name, _stamp(image)[:10]) for image in images)
    named = []
    for number, image in enumerate(images, 1):
        day = _stamp(image)[:10]
        which = day if day and days[image.name, day] == 1 else f"date {number}"
        named.append(
            replace(image, name=f"{image.name} ({which})") if names[image.name] > 1 else image
        )
    return named


def one_image(images: Sequence[InputImage], role: str, prefix: str) -> InputImage:
    """For an input that cannot be several dates. Neighbours of different days are mosaicked.

    `prefix` is that of the input's flags.
    """
    flag = "--" + "-".join(filter(None, [prefix, "date"]))
    cubes = [image for image in images if len(image.bands) > MULTISPECTRAL_BANDS] or list(images)
    with account.collecting() as entries:
        account.left_out(
            "file",
            (image.name for image in images if image not in cubes),
            f"too few bands to be part of {role}",
            remedy="if that is a fine image, give it as one",
            warning=True,
        )
        _check_one_date(cubes, role, flag)
        days = sorted({_stamp(image)[:10] for image in cubes} - {""})
        if len(days) > 1:
            account.warn(
                f"the tiles of {role} were taken from {days[0]} to {days[-1]}, so their seams may"
                f" show; to use one day's, give {flag}"
            )
    earlier = (entry for image in images if image not in cubes for entry in image.entries)
    return _joined(cubes).with_entries([*earlier, *entries])


def along_time(images: Sequence[InputImage]) -> xr.DataArray:
    """Several dates as (time, band, y, x), on one grid. Band coordinates that differ between dates
    vary along time, and a date with fewer bands is filled up with bad ones."""
    if len(images) == 1:
        return images[0].to_array()
    name = summed_up([image.name for image in images])
    grid = common_grid(images)
    placed = [image if image.grid == grid else mosaic([image], name, grid) for image in images]
    arrays = [image.to_array() for image in placed]
    count = max(map(len, arrays))
    values = [
        da.pad(array.data, ((0, count - len(array)), (0, 0), (0, 0)), constant_values=np.nan)
        if len(array) < count
        else array.data
        for array in arrays
    ]
    fullest = max(placed, key=lambda image: len(image.bands))
    files = dict.fromkeys(file for image in images for file in image.files)
    attrs = {"source": name, **files_attribute(files)}
    array = label(fullest.reader.lazy(), fullest.bands, grid.transform, grid.crs, attrs)
    facts = [_band_facts(image, count) for image in placed]
    coords: dict[Any, Any] = {key: value.variable for key, value in array.coords.items()}
    for key in facts[0]:
        table = np.array([fact[key] for fact in facts])
        if key in coords or any(key in own.coords for own in arrays):
            attrs = coords[key].attrs if key in coords else {}
            same = all(row.tobytes() == table[0].tobytes() for row in table)
            coords[key] = ("band", table[0], attrs) if same else (("time", "band"), table, attrs)
    coords["time"] = [as_datetime64(image.time) for image in images]
    result = xr.DataArray(da.stack(values), coords, ("time", *array.dims), attrs=array.attrs)
    result.name, result.encoding = None, array.encoding
    return attach(result, _Series(tuple(images), result.coords.to_dataset().copy(deep=True)))


def dates_behind(array: xr.DataArray) -> Sequence[InputImage] | None:
    """What `along_time` made an array of, each on its own grid, unless it has been changed."""
    series = attached(array, _Series)
    return series.images if series and array.coords.to_dataset().identical(series.coords) else None


def summed_up(names: Sequence[str]) -> str:
    """One name for several, each of which may be such a name."""
    parts = [re.split(r" and (\d+) more$", name) for name in dict.fromkeys(names)]
    more = sum(1 + int(part[1] if len(part) > 1 else 0) for part in parts) - 1
    return parts[0][0] + (f" and {more} more" if more else "")


@dataclass(frozen=True)
class _Series:
    images: tuple[InputImage, ...]
    coords: xr.Dataset


def _check_one_date(images: Sequence[InputImage], role: str, flag: str) -> None:
    for image in images:
        if not grouping.same_bands(images[0].bands, image.bands):
            names = " and ".join(dict.fromkeys((images[0].name, image.name)))
            raise CmlptrError(
                f"{names} have different bands, and are not of one scene, so they cannot both be"
                f" {role}; give one, and fuse the other in a run of its own"
            )
    for image, near in zip(images, grouping.neighbours([i.grid for i in images]), strict=True):
        for other in (images[index] for index in near):
            grids = other.grid, image.grid
            shares = grouping.share_covered(*grids), grouping.share_covered(*grids[::-1])
            if min(shares) > _SAME_GROUND or any(grid.transform.is_identity for grid in grids):
                names = " and ".join(dict.fromkeys((other.name, image.name)))
                raise CmlptrError(
                    f"{role} has {len(images)} dates of the same ground, in {names};"
                    f" give {flag} one of {_offered(images)},"
                    " or choose one of an array's with .isel(time=0)"
                )


def _joined(tiles: Sequence[InputImage]) -> InputImage:
    return tiles[0] if len(tiles) == 1 else mosaic(tiles, summed_up([t.name for t in tiles]))


def _band_facts(image: InputImage, count: int) -> dict[str, list[Any]]:
    bands = image.bands
    columns = zip(*((grid.a, grid.c, grid.e, grid.f) for grid in image.natives), strict=True)
    facts: dict[str, tuple[Any, Any]] = {
        "wavelength": (bands.wavelength, np.nan),
        "fwhm": (bands.fwhm, np.nan),
        "good": (bands.good, False),
        "band_name": (bands.names, ""),
        "colour": ([colour or "" for colour in bands.colours], ""),
        **{key: (values, values[0]) for key, values in zip(NATIVE_GRID, columns, strict=True)},
    }
    return {key: [*known, *[rest] * (count - len(bands))] for key, (known, rest) in facts.items()}


def _stamp(image: InputImage) -> str:
    return f"{image.time:%Y-%m-%dT%H:%M}" if image.time else ""


def _offered(images: Sequence[InputImage]) -> str:
    days = [_stamp(image)[:10] for image in images]
    offers = [day if day and days.count(day) == 1 else str(n) for n, day in enumerate(days, 1)]
    return ", ".join(offers if len(offers) <= 12 else [*offers[:2], "...", offers[-1]])

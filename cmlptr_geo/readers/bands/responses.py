"""Spectral responses that the user gives: a sensor's name, or a table."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from cmlptr_geo.core.bands import Bands, Curve
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.bands.sensors import band_key, bands_from_curves, sensor_bands, sensor_names
from cmlptr_geo.readers.bands.tables import Column, read_table
from cmlptr_geo.readers.bands.wavelengths import (
    CENTRE,
    WIDTH,
    bands_in_table,
    in_nanometres,
    table_file,
)
from cmlptr_geo.readers.product import option
from cmlptr_geo.readers.storage.failures import failures_named

# The subsets in which a sensor's bands are usually stacked, by the sensor's number of bands.
_USUAL_STACKS = {
    "sentinel|s2": ("2 3 4 8", "2 3 4 5 6 7 8 8a 11 12", "1 2 3 4 5 6 7 8 8a 9 11 12"),
    "(landsat|l).?[89]|oli": ("2 3 4 5", "2 3 4 5 6 7", "1 2 3 4 5 6 7"),
    "(landsat|l).?[457]|e?tm": ("1 2 3 4", "1 2 3 4 5 7"),
    "planet|superdove": ("blue green red nir",),
}


def load_responses(srf: str | Path, bands: Bands) -> Bands:
    """`bands` with the curves, centres and widths of `srf`, a sensor's name or a table.

    Bands find their responses by name, else by wavelength, else by their order.
    """
    known = response_bands(srf)
    stacks: tuple[str, ...] = ()
    if isinstance(srf, str) and sensor_bands(srf) is not None:
        key = str(srf).casefold()
        stacks = next((s for name, s in _USUAL_STACKS.items() if re.match(name, key)), ())
    chosen = (
        _by_name(bands, known) or _by_wavelength(bands, known) or _by_order(bands, known, stacks)
    )
    if chosen is None:
        raise CmlptrError(
            f"--srf {srf} has {len(known)} bands, which do not match the fine image's {len(bands)}"
            f" by name, wavelength or number; give a table with one response a band, or"
            f" {option('wavelengths')}"
        )
    index, found = np.array(chosen), known.take(chosen)
    widths = np.where(np.isnan(found.fwhm), bands.fwhm, found.fwhm)
    return Bands(
        bands.names,
        np.where(index < 0, bands.wavelength, found.wavelength),
        np.where(index < 0, bands.fwhm, widths),
        bands.good,
        tuple(known.curves[j] if j >= 0 else bands.curves[i] for i, j in enumerate(chosen)),
    )


def response_bands(srf: str | Path) -> Bands:
    """Every band of a named sensor, or of a table of responses."""
    if isinstance(srf, str) and (known := sensor_bands(srf)) is not None:
        return known
    file = table_file(str(srf), f"--srf takes a table or one of {', '.join(sensor_names())}")
    with failures_named(file):
        return _responses_in_table(read_table(file), str(file))


def _by_name(bands: Bands, known: Bands) -> list[int] | None:
    if any(re.fullmatch(r"band[ _]?\d+", name, re.IGNORECASE) for name in bands.names):
        return None  # a position in a file, not the sensor's own number
    keys, wanted = ([band_key(name) for name in side.names] for side in (known, bands))
    if all(keys.count(key) == 1 for key in wanted) and len(set(wanted)) == len(wanted):
        return [keys.index(key) for key in wanted]
    return None


def _by_wavelength(bands: Bands, known: Bands) -> list[int] | None:
    """The nearest response that spans each centre; -1 for a band with no centre."""
    placed = np.isfinite(bands.wavelength)
    if not placed.any() or (not placed.all() and len(bands) == len(known)):
        return None
    distance = np.abs(bands.wavelength[placed, None] - known.wavelength)
    # Widths part a panchromatic band from the green one under it, and B08 from B8A.
    mismatch = np.nan_to_num(np.abs(bands.fwhm[placed, None] - known.fwhm)) / 4
    unlike = np.where(
        np.isnan(bands.fwhm[placed, None]) & (known.fwhm > 0.25 * known.wavelength), 25, mismatch
    )
    cost = np.where(distance <= np.fmax(known.fwhm, 25), distance + unlike, np.inf)
    best = cost.argmin(axis=1)
    if np.isinf(cost.min(axis=1)).any() or len(set(best)) < len(best):
        return None
    chosen = np.full(len(bands), -1)
    chosen[placed] = best
    return chosen.tolist()


def _by_order(bands: Bands, known: Bands, stacks: tuple[str, ...]) -> list[int] | None:
    if stacks and np.isfinite(bands.wavelength).any():
        return None  # the file's own wavelengths say that it is not from this sensor
    if len(bands) == len(known):
        return list(range(len(bands)))
    keys = [band_key(name) for name in known.names]
    usual = next((stack.split() for stack in stacks if len(stack.split()) == len(bands)), None)
    return None if usual is None else [keys.index(key) for key in usual]


def _responses_in_table(columns: list[Column], name: str) -> Bands:
    """Curves side by side, curves one under another, or a centre and width for each band."""
    numeric = [column for column in columns if column.values is not None]
    if len(numeric) < 2 or any(column.is_called(rf"{WIDTH}|\bmax|_max") for column in numeric):
        return bands_in_table(columns, name)
    axis = next((column for column in numeric if column.is_called(CENTRE)), None)
    labels = next((column for column in columns if _labels_curves(column)), None)
    if (
        len(numeric) > 2
        and (np.asarray(numeric[0].values) == np.arange(len(numeric[0].cells))).all()
    ):
        numeric = numeric[1:]  # the row index that pandas writes
    rest = [column for column in numeric if column is not labels]
    if labels and len(rest) != 2:  # a column of notes
        labels = None
    axis = axis or rest[0]
    rest = [column for column in rest if column is not axis]
    if not rest:
        return bands_in_table(columns, name)
    responses = np.array([column.values for column in rest], float)
    # Curves fall away from their peak; widths and centres do not.
    falls = (np.nanmin(responses, axis=1) <= np.nanmax(responses, axis=1).clip(0, 10) / 20).all()
    titled = any(column.is_called("resp|srf|rsr") for column in rest)
    if not (falls or labels or titled or len(rest) > 2 or np.isnan(responses).any()):
        return bands_in_table(columns, name)
    wavelength = in_nanometres(np.asarray(axis.values), axis.unit, name)
    if labels:
        cells = np.array(labels.cells)
        samples = {n: (wavelength[cells == n], responses[0, cells == n]) for n in labels.cells}
        names, pairs = list(samples), list(samples.values())
    else:
        names = [column.title or f"band {i}" for i, column in enumerate(rest, 1)]
        pairs = [(wavelength, response) for response in responses]
    curves = [_curve(*pair, band, name) for band, pair in zip(names, pairs, strict=True)]
    return bands_from_curves(names, curves)


def _labels_curves(column: Column) -> bool:
    """Whether this column says which band each sample belongs to."""
    named = column.values is None or column.is_called(r"^(band|channel)\W*(name|id|no)?$")
    return named and 2 * len(set(column.cells)) <= len(column.cells)


def _curve(wavelength: np.ndarray, response: np.ndarray, band: str, name: str) -> Curve:
    given = np.isfinite(response)
    wavelength, first = np.unique(wavelength[given], return_index=True)
    if len(wavelength) < given.sum():
        raise CmlptrError(f"{name} gives {band} two responses at one wavelength; keep one row")
    response = response[given][first].clip(0)
    if len(response) < 2 or not response.any():
        raise CmlptrError(f"{name} gives {band} no response above 0; correct or drop that column")
    inside = np.flatnonzero(response)
    kept = slice(max(inside[0] - 1, 0), inside[-1] + 2)
    return Curve(wavelength[kept], response[kept] / response.max())

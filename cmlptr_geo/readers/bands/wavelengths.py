"""Band centres that the user gives: a list, or a table with a row for each band."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cmlptr_geo.core.account import warn
from cmlptr_geo.core.arrays.labelled import nanometres_per_unit, without_credentials
from cmlptr_geo.core.bands import Bands
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.bands.sensors import band_key
from cmlptr_geo.readers.bands.tables import UNIT, Column, quantity, read_table
from cmlptr_geo.readers.product import make_bands, option
from cmlptr_geo.readers.storage.files import File

CENTRE = r"wave|wellenl|longueur|longitud|cent(er|re|ral)|lambda|λ|(^|[^a-z])(c?wv?l|cw)($|[^a-z])"
WIDTH = r"fwhm|width|breite|largeur"
_LOW, _HIGH = (rf"(^|[^a-z])({w})" for w in ("min|low|start|from", "max|high|upper|end|stop|to$"))
# ENVI's 'bad band list' has 1 for good.
_GOOD = r"good|bbl|(?<!in)valid|^use|^usable|keep|bad.?band.?(list|mult)"
_BAD = r"bad|invalid|exclu|ignore|unusable"
_BAND = r"^(bands?|bande|banda|channel|kanal|ch)[\W_]*(no|nr|num|id|idx|index|number)?\W*$"
_NUMBERING = rf"{_BAND}|^(band|channel)?[\W_]*(index|id|no|nr|number|name)\W*$"
_YES = ("true", "yes", "y", "t", "x", "wahr", "vrai", "ja", "oui")
_NO = ("false", "no", "n", "f", "", "falsch", "faux", "nein", "non")


def given_bands(given: str | Path | Sequence[float]) -> tuple[Bands, File | None]:
    """The bands that a wavelengths option describes, and the table that they came from."""
    values = _listed(given) if isinstance(given, str) else given
    if values is None or isinstance(values, Path):
        file = table_file(str(given), f"{option('wavelengths')} takes numbers or a table")
        return bands_in_table(read_table(file), str(file)), file
    centres = in_nanometres(np.array(values, float), None, "the list of wavelengths")
    return make_bands(len(centres), wavelength=centres), None


def table_file(text: str, expected: str) -> File:
    try:
        if Path(text).expanduser().is_file():
            return File.at(text)
    except OSError:  # a long list with a slip in it is too long for a file's name
        pass
    raise CmlptrError(f"there is no file {without_credentials(text)[:200]!r}; {expected}")


def bands_in_table(columns: list[Column], name: str) -> Bands:
    """Centres and widths, or band edges; by their titles, or else in that order."""
    numeric = [column for column in columns if column.values is not None]
    words = [column for column in columns if column.values is None]
    if len(numeric) > 2 and len(numeric[0].cells) == 1 and not _called(numeric, WIDTH):
        row = np.concatenate([_values(column) for column in numeric])
        return make_bands(len(row), wavelength=in_nanometres(row, None, name))
    numbering = _numbering(numeric)
    bad = _called([c for c in columns if not c.is_called("list|mult|bbl")], _BAD)
    good = _called([column for column in columns if column is not bad], _GOOD)
    width, low, high = (_called(numeric, pattern) for pattern in (WIDTH, _LOW, _HIGH))
    taken = (numbering, good, bad, width, low, high)
    rest = [column for column in numeric if not any(column is other for other in taken)]
    centre = _called(rest, "cent") or _called(rest, CENTRE)
    if centre is None and not (low and high):
        if not 1 <= len(rest) <= 2:
            raise CmlptrError(
                f"{name} has {len(rest)} columns that could be band centres; head the columns"
                " 'wavelength' and 'fwhm'"
            )
        centre, width = rest[0], width or (rest[1] if len(rest) == 2 else None)
    widths = None
    if low and high:
        edges = [in_nanometres(_values(edge), edge.unit, name) for edge in (low, high)]
        centres, widths = (edges[0] + edges[1]) / 2, np.abs(edges[1] - edges[0])
    if centre:
        centres = in_nanometres(_values(centre), centre.unit, name)
    if width:
        widths = _widths(width, centres, name)
    usable = _flags(good, name) if good else np.ones(len(centres), bool)
    labels = [c for c in (*words, numbering) if c and c is not good and c is not bad]
    names = _called(labels, "name") or _called(labels, _NUMBERING) or next(iter(labels), None)
    bands = make_bands(
        len(centres),
        names=names.cells if names else None,
        wavelength=centres,
        fwhm=widths,
        good=usable & ~_flags(bad, name) if bad else usable,
    )
    counter = _called(labels, _BAND) or numbering
    keys = [band_key(cell.removesuffix(".0")) for cell in counter.cells] if counter else []
    return bands.take(np.argsort(np.array(keys, int))) if _are_positions(keys) else bands


def in_order_of(given: Bands, names: Sequence[str]) -> Bands:
    """The rows of a table for the bands with these names, if it has them all; else as it is."""
    keys, wanted = ([band_key(name) for name in side] for side in (given.names, names))
    unnamed = any(re.fullmatch(r"(?i)band[ _]?\d+", name) for name in names)
    listed = all(name == f"band {i}" for i, name in enumerate(given.names, 1))
    if listed:
        return given
    if not unnamed and len(set(wanted)) == len(wanted) and all(keys.count(k) == 1 for k in wanted):
        return given.take([keys.index(key) for key in wanted])
    if all(map(str.isdecimal, given.names)) and (np.diff(list(map(int, given.names))) <= 0).any():
        warn(
            f"the table numbers its bands {', '.join(given.names[:4])}..., which are neither the"
            " image's names nor 1, 2, 3... in any order, so its rows are taken from the top; number"
            " them by their place in the image"
        )
    return given


def in_nanometres(values: np.ndarray, unit: str | None, name: str) -> np.ndarray:
    """Wavelengths in nm. Those that no optical sensor has are refused."""
    if (values >= 100).any():
        # Among nanometres, 1.250 is 1250 whether it groups thousands or counts micrometres.
        values = np.where((values >= 1) & (values < 2.6), values * 1000, values)
    with np.errstate(over="ignore"):
        scaled = values * nanometres_per_unit(values, unit)
    odd = ~((scaled >= 100) & (scaled <= 20_000))
    if odd.any():
        value = values[odd][0]
        found, remedy = f"{value:g}", "give them all in nm or all in micrometres"
        if np.isnan(value):
            found, remedy = "nothing", "fill it in"
        raise CmlptrError(f"{name} has {found} as wavelength number {odd.argmax() + 1}; {remedy}")
    return scaled


def _listed(text: str) -> list[float] | None:
    """The numbers in '490,560,665', '0,49; 0,56' or '[490 560] nm'; None if it is no list."""
    bare = re.sub(rf"\s*({UNIT})\b", "", text.casefold()).strip(" \t\n[](){},;")
    spaced = re.fullmatch(r"\d+(,\d+)?(\s+\d+(,\d+)?)+", bare)
    items = re.split(r"[;\s]+" if ";" in bare or spaced else r"[,\s]+", bare)
    found = [quantity(item) for item in items]
    return [item[0] for item in found if item] if all(found) else None


def _widths(column: Column, centres: np.ndarray, name: str) -> np.ndarray:
    values = _values(column)
    # No band is under 0.5 nm wide, or over half a micrometre, unless its title says so.
    unit = column.unit or ("um" if np.nanmax(values) < 0.5 else "nm")
    widths = values * nanometres_per_unit(np.empty(0), unit)
    odd = (widths <= 0) | (widths >= centres)
    if odd.any():
        raise CmlptrError(
            f"{name} gives the band at {centres[odd][0]:g} nm a width of {widths[odd][0]:g} nm;"
            " head the columns 'wavelength' and 'fwhm', or 'min' and 'max', with their units"
        )
    return widths


def _numbering(numeric: list[Column]) -> Column | None:
    """The column that numbers the bands: one so titled, or the first if it counts upwards."""
    if len(numeric) == 1:
        return None
    first, values = numeric[0], _values(numeric[0])
    rising = values[0] < 100 and (values % 1 == 0).all() and (np.diff(values) > 0).all()
    shuffled = len(values) > 2 and _are_positions(first.cells)
    counts = (rising or shuffled) and not first.is_called(f"{CENTRE}|{WIDTH}|{_GOOD}|{_BAD}")
    return _called(numeric, _BAND) or _called(numeric, _NUMBERING) or (first if counts else None)


def _are_positions(keys: Sequence[str]) -> bool:
    """Whether these are the numbers of so many bands, from 0 or from 1, in any order."""
    counted = ({str(start + i) for i in range(len(keys))} for start in (0, 1))
    return bool(keys) and set(keys) in counted


def _flags(column: Column, name: str) -> np.ndarray:
    """Where a column says what its title says. An empty cell does not."""
    flags = []
    for cell in column.cells:
        word, found = cell.casefold(), quantity(cell)
        if word in ("good", "bad"):
            flags.append((word == "good") == column.is_called(_GOOD))
        elif found or word in (*_YES, *_NO):
            flags.append(found[0] != 0 if found else word in _YES)
        else:
            raise CmlptrError(f"{name} has {cell[:40]!r} under {column.title!r}; write 1 or 0")
    return np.array(flags)


def _called(columns: list[Column], pattern: str) -> Column | None:
    return next((column for column in columns if column.is_called(pattern)), None)


def _values(column: Column) -> np.ndarray:
    return np.asarray(column.values)

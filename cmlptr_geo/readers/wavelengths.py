"""Band centres that the user gives: a list, or a table with a row for each band."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cmlptr_geo.arrays.labelled import nanometres_per_unit, without_credentials
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.imagery.bands import Bands
from cmlptr_geo.readers.files import File
from cmlptr_geo.readers.product import make_bands, option
from cmlptr_geo.readers.tables import UNIT, Column, quantity, read_table

CENTRE = r"wave|wellenl|longueur|longitud|cent(er|re|ral)|lambda|λ|(^|[^a-z])(c?wv?l|cw)($|[^a-z])"
WIDTH = r"fwhm|width|breite|largeur"
_LOW, _HIGH = (rf"(^|[^a-z])({w})" for w in ("min|low|start|from", "max|high|upper|end|stop|to$"))
_GOOD = r"good|bbl|valid"
_NUMBERING = r"^(band|channel|kanal|index|id|no|nr|number|name)[\W_]*(no|nr|id|number|name)?\W*$"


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
    flags = _called(columns, _GOOD)
    width, low, high = (_called(numeric, pattern) for pattern in (WIDTH, _LOW, _HIGH))
    rest = [c for c in numeric if not any(c is x for x in (numbering, flags, width, low, high))]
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
    names = [column for column in (*words, numbering) if column and column is not flags]
    return make_bands(
        len(centres),
        names=names[0].cells if names else None,
        wavelength=centres,
        fwhm=widths,
        good=[_is_good(cell, name) for cell in flags.cells] if flags else None,
    )


def in_nanometres(values: np.ndarray, unit: str | None, name: str) -> np.ndarray:
    """Wavelengths in nm. Those that no optical sensor has are refused."""
    if (values >= 100).any():
        # Among nanometres, 1.250 is 1250 whether it groups thousands or counts micrometres.
        values = np.where((values >= 1) & (values < 2.6), values * 1000, values)
    with np.errstate(over="ignore"):
        scaled = values * nanometres_per_unit(values, unit)
    odd = ~((scaled >= 100) & (scaled <= 20_000))
    if odd.any():
        found = "nothing" if np.isnan(values[odd][0]) else f"{values[odd][0]:g}"
        raise CmlptrError(
            f"{name} has {found} as wavelength number {odd.argmax() + 1}; give them all in nm or"
            " all in micrometres"
        )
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
    counts = rising and not first.is_called(f"{CENTRE}|{WIDTH}|{_GOOD}")
    return _called(numeric, _NUMBERING) or (first if counts else None)


def _is_good(cell: str, name: str) -> bool:
    word = cell.casefold()
    if found := quantity(cell):
        return found[0] != 0
    if word not in ("true", "yes", "y", "good", "false", "no", "n", "bad"):
        raise CmlptrError(f"{name} has {cell[:40]!r} as a good-band flag; write 1 or 0")
    return word in ("true", "yes", "y", "good")


def _called(columns: list[Column], pattern: str) -> Column | None:
    return next((column for column in columns if column.is_called(pattern)), None)


def _values(column: Column) -> np.ndarray:
    return np.asarray(column.values)

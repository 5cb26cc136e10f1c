"""The ENVI header. GDAL drops long lines and the scale factor, and rounds widths, so we read it."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
from affine import Affine
from rasterio.crs import CRS
from rasterio.errors import NotGeoreferencedWarning
from rasterio.io import MemoryFile

from cmlptr_geo.core.account import warn
from cmlptr_geo.core.bands import Bands
from cmlptr_geo.core.quiet import ignoring
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.bands.tables import quantity
from cmlptr_geo.readers.bands.tags import wavelengths_in_names
from cmlptr_geo.readers.product import check_length, make_bands
from cmlptr_geo.readers.storage.files import File
from cmlptr_geo.readers.storage.text import read_text
from cmlptr_geo.settings import ReadSettings

_MAX_LINES = 200_000


@dataclass(frozen=True)
class Header:
    """Keys are lower case with single spaces; values have lost their braces."""

    file: File
    fields: dict[str, str]

    def items(self, key: str) -> list[str] | None:
        text = self.fields.get(key, "").strip().removesuffix(",")
        return [item.strip() for item in text.split(",", _MAX_LINES)] if text else None

    def number(self, key: str, default: float | None = None) -> float:
        text = self.fields.get(key)
        if text:
            return self._parse(text, key)
        if default is None:
            raise CmlptrError(f"{self.file} has no '{key}'; add that line")
        return default

    def whole_number(self, key: str, default: int | None = None) -> int:
        value = self.number(key, default)
        if not (0 <= value < 2**62 and value == int(value)):
            raise CmlptrError(f"{self.file} has '{key} = {value:g}'; give a whole number")
        return int(value)

    def per_band(self, key: str, count: int, what: str | None = None) -> np.ndarray | None:
        text = self.fields.get(key, "")
        items = [item for item in re.split(r"[,\s]+", text, maxsplit=_MAX_LINES) if item]
        if not items:
            return None
        check_length(self.file, what or f"'{key}' values", len(items), count)
        return np.array([self._parse(item, key) for item in items])

    def _parse(self, text: str, key: str) -> float:
        try:
            return float(text)
        except ValueError:
            if found := quantity(text):
                return found[0]
        raise CmlptrError(f"{self.file} has {text[:40]!r} in '{key}'; write a number there")


def read_header(file: File) -> Header:
    return Header(file, parse_header(read_text(file), file))


def parse_header(text: str, name: object) -> dict[str, str]:
    if text.count("\n") > _MAX_LINES:
        raise CmlptrError(f"{name} has over {_MAX_LINES} lines; check that it is an ENVI header")
    lines = (line for line in text.split("\n") if line.strip() and line.lstrip()[0] != ";")
    if not next(lines, "").strip().upper().startswith("ENVI"):
        raise CmlptrError(f"{name} does not start with 'ENVI'; give an ENVI header")
    fields: dict[str, str] = {}
    key = ""
    for line in lines:
        if line.lstrip().startswith("{") and fields.get(key) == "":
            value = line  # the list opens on the line after its key
        elif "=" in line:
            key, _, value = line.partition("=")
            key = " ".join(key.replace("_", " ").lower().split())
        else:
            continue
        value = value.strip()
        if value.startswith("{"):
            parts = [value[1:]]
            while "}" not in parts[-1]:
                parts.append(next(lines, ""))
                # Free text may hold anything; in a list, a second brace means a lost one.
                if not parts[-1] or (key != "description" and re.search(r"=\s*{", parts[-1])):
                    raise CmlptrError(f"{name} never closes the brace of '{key}'; add a }}")
            value = " ".join(parts).rpartition("}")[0]
        else:
            value = value.partition(" ;")[0]
        fields[key] = value.strip()
    return fields


def header_bands(header: Header, count: int, settings: ReadSettings) -> Bands:
    names = header.items("band names")
    if names and len(names) != count:
        warn(f"{header.file} lists {len(names)} names for {count} bands; they are not used")
        names = None
    units = header.fields.get("wavelength units", "").lower()
    try:
        centres = header.per_band("wavelength", count, "wavelengths")
        widths = header.per_band("fwhm", count)
    except CmlptrError:
        if settings.wavelengths is None:
            raise
        centres = widths = None
    if centres is not None and units.startswith("wavenumber") and centres.all():
        widths = None if widths is None else 1e7 * widths / centres**2
        centres, units = 1e7 / centres, "nm"
    elif units == "index" or (centres is not None and (centres == np.arange(count) + 1).all()):
        centres = widths = None
    if centres is None and names:
        centres, units = wavelengths_in_names(names), "nm"
        if widths is not None and widths.max() < 0.5:
            widths = widths * 1000
    good = header.per_band("bbl", count)
    return make_bands(count, names=names, wavelength=centres, fwhm=widths, units=units, good=good)


def header_scaling(header: Header, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Scale and offset of each band. ENVI divides by its reflectance scale factor."""
    gain, offset = (header.per_band(f"data {key} values", count) for key in ("gain", "offset"))
    gain = np.ones(count) if gain is None else gain
    offset = np.zeros(count) if offset is None else offset
    factor = header.number("reflectance scale factor", 1)
    if not 0 < factor < np.inf:
        raise CmlptrError(
            f"{header.file} has 'reflectance scale factor = {factor:g}'; give a positive number"
        )
    if np.allclose(gain * factor, 1):  # one scale, said twice for the sake of two programs
        factor = 1
    return gain / factor, offset / factor


def map_transform(map_info: str, name: object) -> Affine:
    """The transform that a 'map info' list describes. Its tie pixel 1, 1 is the outer corner."""
    try:
        column, row, x, y, width, height = map(float, map_info.split(",")[1:7])
        turned = re.search(r"rotation\s*=\s*([^,]+)", map_info, re.IGNORECASE)
        angle = float(turned[1]) if turned else 0.0
        if not (width and height and np.isfinite([column, row, x, y, width, height, angle]).all()):
            raise ValueError
    except ValueError:
        raise CmlptrError(
            f"{name} has the map info {map_info[:80]!r}; it needs a projection, a tie pixel,"
            " its position and the pixel sizes"
        ) from None
    if abs(angle) == 180:  # how GDAL writes a south-up grid
        linear = Affine.scale(width, height)
    else:
        linear = Affine.rotation(angle) @ Affine.scale(width, -height)
    return Affine.translation(x, y) @ linear @ Affine.translation(1 - column, 1 - row)


def header_crs(header: Header) -> CRS | None:
    """GDAL knows ENVI's projections and datums, so it is shown a header with just those."""
    lines = ["ENVI", "samples = 2", "lines = 2", "bands = 1", "data type = 1", "interleave = bsq"]
    for key in ("map info", "projection info", "coordinate system string"):
        if key in header.fields:
            lines.append(f"{key} = {{{header.fields[key]}}}")
    with MemoryFile(bytes(4), filename="grid.img") as data, ignoring(NotGeoreferencedWarning):
        text = "\n".join([*lines, ""]).encode()
        folder = data.name.split("/")[2]
        with MemoryFile(text, dirname=folder, filename="grid.hdr"), data.open("ENVI") as dataset:
            crs = dataset.crs
    if not crs or not (crs.is_projected or crs.is_geographic):
        return None
    guessed = "coordinate system string" not in header.fields
    if guessed and crs.is_geographic and "geographic" not in header.fields["map info"].lower():
        return None  # GDAL falls back on the datum when it does not know the projection
    code = crs.to_epsg()
    return CRS.from_epsg(code) if code else crs

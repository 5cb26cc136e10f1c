"""The files beside an output that are its own, and so go when it goes."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from html import unescape
from pathlib import Path
from urllib.parse import quote, unquote

from cmlptr_geo.settings import WriteSettings
from cmlptr_geo.writers.formats import ENVI, GEOTIFF, Format, format_of

DATA_FILE_FIELD = "cmlptr data file"
STYLE_MARK = "cmlptr style"
_IMAGE_SUFFIXES = {
    *ENVI.suffixes,
    *("", ".tif", ".tiff", ".vrt", ".jp2", ".jpg", ".jpeg", ".png", ".nc", ".h5", ".he5", ".raw"),
}
_LAYER_SUFFIXES = {*_IMAGE_SUFFIXES, ".shp", ".gpkg", ".geojson", ".kml", ".fgb"}
_GDAL_SIDECARS = (".aux.xml", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr", ".msk.aux.xml")
_PART = r'relativeToVRT="1">([^</\\]+)(\.[0-9a-f]{6}\.(?:maps|extras)\.tif)<'
_MOST_BYTES = 2**26


def header_path(path: Path) -> Path:
    return path.with_suffix(".hdr")


def raw_header_path(path: Path) -> Path:
    """scene.hdr for scene.bsq, unless another image could claim that: then scene.bsq.hdr."""
    short, long = header_path(path), path.with_name(path.name + ".hdr")
    if long.exists():
        return long
    is_free = _is_header_of(path) if short.exists() else not _has_namesake(path, _IMAGE_SUFFIXES)
    return short if is_free else long


def style_path(path: Path) -> Path:
    """The only name under which QGIS looks for a file's default style."""
    return path.with_suffix(".qml")


def may_write_style(path: Path) -> bool:
    """Not over the user's own style, and not where it would also apply to another layer."""
    if style_path(path).exists():
        return _is_style_of(path)
    return not _has_namesake(path, _LAYER_SUFFIXES)


def _has_namesake(path: Path, suffixes: set[str]) -> bool:
    """Whether another file differs from `path` only in having one of these suffixes."""
    others = (path.with_suffix(end) for suffix in suffixes for end in (suffix, suffix.upper()))
    return any(other.is_file() and not contains(other, path) for other in others)


def stac_path(path: Path) -> Path:
    return path.with_suffix(".stac.json")


def sidecars(path: Path, settings: WriteSettings, kind: Format) -> list[Path]:
    """The descriptions that are written beside an output."""
    files = [stac_path(path)] if settings.stac else []
    if kind is ENVI:
        return [raw_header_path(path), *files]
    return [header_path(path), *files] if settings.envi_header else files


def parts_of(path: Path) -> list[Path]:
    """The files with the pixels of a compact output, which need not exist; none for another."""
    if "<VRTDataset" not in _start_of(path, 2**8):
        return []
    names = dict.fromkeys(re.findall(_PART, _start_of(path)))
    return [path.with_name(unescape(stem) + rest) for stem, rest in names]


def with_sidecars(files: Sequence[Path]) -> list[Path]:
    """Each file, and the names under which GDAL keeps its overviews, masks and statistics."""
    return [file.with_name(file.name + end) for file in files for end in ("", *_GDAL_SIDECARS)]


def own_sidecars(path: Path, inputs: Sequence[Path]) -> list[Path]:
    """The existing files that belong to the output at `path`, and to none of the inputs."""
    own = [*with_sidecars([path]), path.with_name(path.name + ".hdr")]
    # These are named by the stem alone: scene.hdr may as well be the header of scene.bsq.
    if _is_header_of(path):
        own.append(header_path(path))
    if _is_item_of(path):
        own.append(stac_path(path))
    own += with_sidecars(_unshared_parts(path))
    others = [file for source in inputs for file in (source, header_path(source))]
    if format_of(path) is ENVI:  # its header names it, so an input of the same stem has no claim
        others = list(inputs)
    return [
        file
        for file in own
        if file != path and file.is_file() and not any(contains(file, other) for other in others)
    ]


def _unshared_parts(path: Path) -> list[Path]:
    """The parts that a compact output wrote, and that no other VRT in its folder reads."""
    parts = [part for part in parts_of(path) if part.name.rsplit(".", 3)[0] == path.stem]
    for other in path.parent.iterdir() if parts else ():
        with suppress(OSError):  # what cannot be read is another user's
            if other != path and not (other.is_symlink() and contains(other, path)):
                shared = parts_of(other)
                parts = [part for part in parts if part not in shared]
    return parts


def contains(path: Path, source: Path) -> bool:
    """Whether `path` is `source`, under any name, or a folder with it inside."""
    if not (path.exists() and source.exists()):
        return False
    return path.samefile(source) or source.resolve().is_relative_to(path.resolve())


def _is_header_of(path: Path) -> bool:
    text = _start_of(header_path(path))
    if format_of(path) is GEOTIFF and re.search(r"(?im)^\s*file type\s*=\s*TIFF", text):
        return True
    return f"{DATA_FILE_FIELD} = {quote(path.name)}" in text.splitlines()


def _is_item_of(path: Path) -> bool:
    with suppress(ValueError, LookupError, TypeError):
        item = json.loads(_start_of(stac_path(path)))
        described = path.parent / item["assets"]["data"]["href"]
        ours = "cmlptr:format" in item["properties"]
        return ours and (described == path or not described.exists())
    return False


def _is_style_of(path: Path) -> bool:
    """QGIS drops the mark when the user saves a style."""
    found = re.search(rf"<!-- {STYLE_MARK} \d+ of (\S+) -->", _start_of(style_path(path), 2**12))
    described = found and path.parent / unquote(found[1])
    return bool(described and (described == path or not described.exists()))


def _start_of(path: Path, size: int = _MOST_BYTES) -> str:
    if not path.is_file():
        return ""
    with path.open("rb") as file:
        return file.read(size).decode(errors="replace")

"""The files beside an output that are its own, and so go when it goes."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from html import unescape
from pathlib import Path
from urllib.parse import quote

from cmlptr_geo.settings import WriteSettings
from cmlptr_geo.writers.formats import ENVI, GEOTIFF, Format, format_of

DATA_FILE_FIELD = "cmlptr data file"
_GDAL_SIDECARS = (".aux.xml", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr", ".msk.aux.xml")
_PART = r'relativeToVRT="1">([^</\\]+)(\.[0-9a-f]{6}\.(?:maps|extras)\.tif)<'
_MOST_BYTES = 2**26


def header_path(path: Path) -> Path:
    return path.with_suffix(".hdr")


def raw_header_path(path: Path) -> Path:
    """scene.hdr for scene.bsq, or else scene.bsq.hdr, which readers try first."""
    short, long = header_path(path), path.with_name(path.name + ".hdr")
    return long if long.exists() or (short.exists() and not _is_header_of(path)) else short


def stac_path(path: Path) -> Path:
    return path.with_suffix(".stac.json")


def sidecars(path: Path, settings: WriteSettings, kind: Format) -> list[Path]:
    """The descriptions that are written beside an output."""
    if kind is ENVI:
        headers = [raw_header_path(path)]
    else:
        headers = [header_path(path)] * settings.envi_header
    return headers + [stac_path(path)] * settings.stac


def parts_of(path: Path) -> list[Path]:
    """The files with the pixels of a compact output, which need not exist; none for another."""
    if not _start_of(path, 16).startswith("<VRTDataset"):
        return []
    names = dict.fromkeys(re.findall(_PART, _start_of(path)))
    return [path.with_name(unescape(stem) + rest) for stem, rest in names]


def with_sidecars(files: Sequence[Path]) -> list[Path]:
    """Each file, and the names under which GDAL keeps its overviews, masks and statistics."""
    return [file.with_name(file.name + end) for file in files for end in ("", *_GDAL_SIDECARS)]


def belongings(path: Path, inputs: Sequence[Path]) -> list[Path]:
    """The existing files that belong to the output at `path`, and to none of the inputs."""
    own = [*with_sidecars([path]), path.with_name(path.name + ".hdr")]
    # These are named by the stem alone: scene.hdr may as well be the header of scene.bsq.
    own += [header_path(path)] * _is_header_of(path) + [stac_path(path)] * _is_item_of(path)
    # A copy of a VRT under another name shares the parts of the original.
    parts = [part for part in parts_of(path) if part.name.rsplit(".", 3)[0] == path.stem]
    own += with_sidecars(parts)
    others = [file for source in inputs for file in (source, header_path(source))]
    if format_of(path) is ENVI:  # its header names it, so an input of the same stem has no claim
        others = list(inputs)
    return [
        file
        for file in own
        if file != path and file.is_file() and not any(holds(file, other) for other in others)
    ]


def holds(path: Path, source: Path) -> bool:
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


def _start_of(path: Path, size: int = _MOST_BYTES) -> str:
    if not path.is_file():
        return ""
    with path.open("rb") as file:
        return file.read(size).decode(errors="replace")

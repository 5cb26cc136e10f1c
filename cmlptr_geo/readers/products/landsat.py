"""Landsat Collection 2 Level 2: a scene's MTL file, or loose band files."""

from __future__ import annotations

import json

from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.bands.sensors import named_bands
from cmlptr_geo.readers.product import Product
from cmlptr_geo.readers.products import band_files
from cmlptr_geo.readers.stacking.times import parse_time
from cmlptr_geo.readers.storage.files import File
from cmlptr_geo.readers.storage.text import number, read_text, read_xml
from cmlptr_geo.settings import ReadSettings

METADATA = r"(?!EO1).*_MTL\.(txt|xml|json)"
SCALING = (2.75e-5, -0.2)
Groups = dict[str, dict[str, str]]


def open_scene(file: File, settings: ReadSettings) -> Product:
    contents = _read_mtl(file).get("PRODUCT_CONTENTS", {})
    level = contents.get("PROCESSING_LEVEL", "not Collection 2")
    if not level.startswith("L2"):
        raise CmlptrError(f"{file} is {level}; order Collection 2 Level 2 (surface reflectance)")
    files = []
    for name in contents.values():
        if FAMILY.is_band(File(name)):
            if not (found := file.sibling(name)):
                raise CmlptrError(
                    f"{file} lists {name}, which is missing; download it, or list the band files"
                    " that you have"
                )
            files.append(found)
    if not files:
        raise CmlptrError(f"{file} lists no surface reflectance bands; get the original file")
    scene = _describe(files[0], FAMILY.part(files[0], "scene"), file)
    return band_files.open_scene(FAMILY, files, settings, listed=False, scene=scene)


def _describe(file: File, scene: str, metadata: File | None = None) -> band_files.Scene:
    satellite = scene[3]
    metadata = metadata or file.sibling(*(f"{scene}_MTL.{e}" for e in ("txt", "xml", "json")))
    groups = _read_mtl(metadata) if metadata else {}
    # The same keys recur in the Level 1 group, with other values.
    factors = groups.get("LEVEL2_SURFACE_REFLECTANCE_PARAMETERS", {})
    scaling = {}
    for band in "1234567" if satellite in "89" else "123457":
        scale, offset = (
            number(factors.get(key, usual), metadata or file, key)
            for term, usual in zip(("MULT", "ADD"), SCALING, strict=True)
            for key in [f"REFLECTANCE_{term}_BAND_{band}"]
        )
        scaling[f"B{band}"] = scale, offset
    facts = groups.get("IMAGE_ATTRIBUTES", {})
    return band_files.Scene(
        f"Landsat {satellite} Level 2",
        named_bands(f"landsat{satellite}", list(scaling)),
        scaling,
        nodata=0,
        exact=True,
        metadata=metadata,
        time=parse_time(f"{facts.get('DATE_ACQUIRED')}T{facts.get('SCENE_CENTER_TIME')}"),
    )


FAMILY = band_files.Family(
    r"(?P<scene>L[COTE]0[45789]_L2S[PR]_\w+?)_(?=SR_|ST_|QA_)(SR_)?(?P<layer>\w+)\.tiff?",
    _describe,
    cloud_mask="QA_PIXEL",
)


def parse_mtl(text: str) -> Groups:
    """Each group's own keys and values."""
    groups: Groups = {}
    opened: list[str] = []
    for line in text.split("\n"):
        key, equals, value = (part.strip().strip('"') for part in line.partition("="))
        if key.upper() == "GROUP":
            opened.append(value.upper())
        elif key.upper() == "END_GROUP":
            del opened[-1:]
        elif equals and opened:
            groups.setdefault(opened[-1], {})[key.upper()] = value
    return groups


def _read_mtl(file: File) -> Groups:
    if file.suffix == ".xml":
        return {group.tag: {e.tag: e.text or "" for e in group} for group in read_xml(file)}
    if file.suffix == ".txt":
        return parse_mtl(read_text(file))
    try:
        groups = json.loads(read_text(file))["LANDSAT_METADATA_FILE"]
        return {name: {k: str(v) for k, v in group.items()} for name, group in groups.items()}
    except (TypeError, AttributeError, KeyError):
        raise CmlptrError(f"{file} is no Collection 2 MTL file; get the original") from None

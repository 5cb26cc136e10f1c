"""Landsat Collection 2, Levels 1 and 2: a scene's MTL file, or loose band files."""

from __future__ import annotations

import json

from cmlptr_geo.core.arrays.times import parse_time
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.bands.sensors import named_bands
from cmlptr_geo.readers.product import Product
from cmlptr_geo.readers.products import band_files
from cmlptr_geo.readers.storage.files import File
from cmlptr_geo.readers.storage.text import number, read_text, read_xml
from cmlptr_geo.settings import ReadSettings

METADATA = r"(?!EO1).*_MTL\.(txt|xml|json)"
SCALING = (2.75e-5, -0.2)
_LEVELS = {
    True: (2, "LEVEL2_SURFACE_REFLECTANCE_PARAMETERS", SCALING),
    False: (1, "LEVEL1_RADIOMETRIC_RESCALING", (2e-5, -0.1)),
}
Groups = dict[str, dict[str, str]]


def open_scene(file: File, settings: ReadSettings) -> Product:
    contents = _read_mtl(file).get("PRODUCT_CONTENTS", {})
    if "PROCESSING_LEVEL" not in contents:
        raise CmlptrError(
            f"{file} is not of Collection 2; order that, or list the band files, such as the"
            " panchromatic B8"
        )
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
        raise CmlptrError(f"{file} lists no bands; get the original file")
    scene = _describe(files[0], FAMILY.part(files[0], "scene"), file)
    return band_files.open_scene(FAMILY, files, settings, listed=False, scene=scene)


def _describe(file: File, scene: str, metadata: File | None = None) -> band_files.Scene:
    satellite = scene[3]
    metadata = metadata or file.sibling(*(f"{scene}_MTL.{e}" for e in ("txt", "xml", "json")))
    groups = _read_mtl(metadata) if metadata else {}
    # The same keys occur in both groups, with other values.
    level, group, usual_scaling = _LEVELS[is_level2(file)]
    factors = groups.get(group, {})
    numbers = list("1234567" if satellite in "89" else "123457")
    if level == 1 and satellite in "789":
        numbers.append("8")  # the panchromatic band, which Level 2 lacks
    scaling = {}
    for band in numbers:
        scale, offset = (
            number(factors.get(key, usual), metadata or file, key)
            for term, usual in zip(("MULT", "ADD"), usual_scaling, strict=True)
            for key in [f"REFLECTANCE_{term}_BAND_{band}"]
        )
        scaling[f"B{band}"] = scale, offset
    facts = groups.get("IMAGE_ATTRIBUTES", {})
    return band_files.Scene(
        f"Landsat {satellite} Level {level}",
        named_bands(f"landsat{satellite}", list(scaling)),
        scaling if level == 2 or factors or satellite in "89" else {},
        nodata=0,
        exact=True,
        metadata=metadata,
        time=parse_time(f"{facts.get('DATE_ACQUIRED')}T{facts.get('SCENE_CENTER_TIME')}"),
    )


FAMILY = band_files.Family(
    r"(?P<scene>L[COTE]0[45789]_L(2S[PR]|1TP|1G[TS])_\w+?)_(?=SR_|ST_|QA_|B[\dQ]|[SV][AZ]A)"
    r"(SR_)?(?P<layer>\w+)\.tiff?",
    _describe,
    cloud_mask="QA_PIXEL",
)


def is_level2(file: File) -> bool:
    return FAMILY.part(file, "scene")[5:7] == "L2"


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

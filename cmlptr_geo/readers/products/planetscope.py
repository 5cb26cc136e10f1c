"""PlanetScope scenes and composites of four or eight bands, with their usable data mask (UDM2)."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from cmlptr_geo.core.bands import Bands
from cmlptr_geo.readers.bands.sensors import DOVE_CLASSIC_EDGES, PLANETSCOPE_EDGES, bands_from_edges
from cmlptr_geo.readers.drivers.gdal import holds_counts, with_image
from cmlptr_geo.readers.masks.quality_files import cloud_mask_beside
from cmlptr_geo.readers.product import Product
from cmlptr_geo.readers.storage.files import File, matching
from cmlptr_geo.readers.storage.text import read_text
from cmlptr_geo.settings import ReadSettings

IMAGE = r"(?!.*udm).*_AnalyticMS.*\.tiff?"
_COMPOSITE = r"(?!.*udm).*composite(_file_format)?\.tiff?"
_NAMES = {4: ["blue", "green", "red", "nir"], 8: list(PLANETSCOPE_EDGES)}
# A Dove Classic's scenes have no hundredths of a second before the satellite's number.
_CLASSIC_SCENE = r"\d{8}_\d{6}_(\d_)?(0[c-f]\w\w|10[0-4]\w)_"


def is_scene(file: File, bands: Bands) -> bool:
    named = [name.lower() for name in bands.names] == _NAMES[8]
    return len(bands) in _NAMES and (named or is_composite(file) or bool(matching([file], IMAGE)))


def is_composite(file: File) -> bool:
    """Anyone may call a file so, and Planet's is told by what lies beside it."""
    beside = rf"{re.escape(_scene(file))}_(udm2.*\.tiff?|metadata\.json)"
    return bool(matching([file], _COMPOSITE) and matching(file.siblings(), beside))


def as_scene(product: Product, settings: ReadSettings) -> Product:
    """Add what Planet leaves out of the GeoTIFF."""
    (image,) = product.images
    file = image.source.file
    if np.isnan(image.bands.wavelength).all():
        classic = len(image.bands) == 4 and _is_classic(file)
        edges = DOVE_CLASSIC_EDGES if classic else PLANETSCOPE_EDGES
        names = [name.lower() for name in image.bands.names]
        names = names if set(names) <= set(edges) else _NAMES[len(names)]
        image = replace(image, bands=bands_from_edges(edges, names))
    radiance = matching([file], IMAGE) and "_SR" not in file.name.upper()
    if holds_counts(image) and not radiance:
        image = replace(image, scale=1e-4)
    name = f"{_scene(file)}_udm2"
    masks = cloud_mask_beside(file, rf"{re.escape(name)}.*\.tiff?", f"{name}.tif", settings)
    product = replace(product, masks=(*product.masks, *masks))
    return with_image(product, "PlanetScope", **vars(image))


def _scene(file: File) -> str:
    return re.split("(?i)_AnalyticMS|_file_format", file.stem)[0]


def _is_classic(file: File) -> bool:
    """By the instrument in the order's metadata, or else by the scene's name."""
    scene = re.sub(r"_\dB$", "", _scene(file))
    described = matching(file.siblings(), r".*_metadata\.json")
    if not matching([file], _COMPOSITE):  # a composite's scenes each have their own
        described = [metadata for metadata in described if metadata.name.startswith(scene)]
    named = {
        instrument
        for metadata in described[:50]
        for instrument in re.findall(r'"instrument"\s*:\s*"([^"]*)"', read_text(metadata))
    }
    return named == {"PS2"} if named else bool(re.match(_CLASSIC_SCENE, file.name))

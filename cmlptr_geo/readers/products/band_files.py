"""Products that come as one file a band. Each declares a `Family`; this module does the rest."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime

import numpy as np

from cmlptr_geo.core import account
from cmlptr_geo.core.account import warn
from cmlptr_geo.core.arrays.times import time_in_file_name, time_in_name
from cmlptr_geo.core.bands import Bands
from cmlptr_geo.core.grid import is_empty
from cmlptr_geo.core.mapping import shared_window
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.bands.sensors import band_key
from cmlptr_geo.readers.drivers.gdal import holds_counts, open_gdal
from cmlptr_geo.readers.masks.codes import code_of
from cmlptr_geo.readers.masks.quality_files import open_quality
from cmlptr_geo.readers.product import Image, Product, join_products, option, warn_unmasked
from cmlptr_geo.readers.storage.files import File
from cmlptr_geo.settings import ReadSettings

_SAME_BAND = 0.05  # a file's own centre lies within this share of the sensor's
_LANDSAT_METRES = 30
_FINEST_METRES = 2  # none of these sensors' products is finer, even if sharpened


@dataclass(frozen=True)
class Scene:
    """What is known of one scene beyond its band files.

    `bands` are named as in the files' names. `scaling` holds each band's scale and offset, for
    files of integers that declare none; `caveat` is a warning about them. `optional` bands are read
    only when they are listed or asked for. With `exact`, `bands` outrank the files' own tags.
    """

    kind: str
    bands: Bands
    scaling: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    nodata: float | None = None
    other_fills: tuple[float, ...] = ()
    optional: tuple[str, ...] = ()
    exact: bool = False
    caveat: str | None = None
    masks: tuple[File, ...] = ()
    metadata: File | None = None
    time: datetime | None = None


@dataclass(frozen=True)
class Family:
    """`pattern` fits the name of each raster of a scene, with the groups `scene` and `layer`.

    A group `tail` may hold what else tells scenes apart. `describe` takes one band file and its
    `scene`. `cloud_mask` is the layer that should be there. `amend` has the last word.
    """

    pattern: str
    describe: Callable[[File, str], Scene]
    cloud_mask: str | None = None
    amend: Callable[[Product], Product] | None = None

    def match(self, file: File) -> re.Match[str] | None:
        return re.fullmatch(self.pattern, file.name, re.IGNORECASE)

    def part(self, file: File, group: str) -> str:
        match = self.match(file)
        return (match.groupdict().get(group) or "").upper() if match else ""

    def scene_of(self, file: File) -> str | None:
        return self.part(file, "scene") + self.part(file, "tail") if self.match(file) else None

    def scenes(self, files: Sequence[File]) -> list[list[File]]:
        """The files of each scene that has a band among them, in the order given."""
        own = [file for file in files if self.match(file)]
        # Where one name lies in two folders, the folders are the scenes.
        by_folder = len({file.name for file in own}) < len({_place(f) + f.name for f in own})
        scenes: dict[tuple[str | None, str], list[File]] = {}
        for file in own:
            key = (self.scene_of(file), _place(file) if by_folder else "")
            scenes.setdefault(key, []).append(file)
        # B01 to B12 are no sensor's if B13 lies beside them.
        others = {_template(file) for file in files if not self.match(file)}
        return [
            scene
            for scene in scenes.values()
            if (bands := list(filter(self.is_band, scene)))
            and others.isdisjoint(map(_template, bands))
        ]

    def is_band(self, file: File) -> bool:
        return bool(re.fullmatch(r"B\d+A?", self.part(file, "layer")))

    def finest(self, files: Sequence[File]) -> dict[str, File]:
        """One file for each layer, where a scene repeats them at coarser resolutions."""
        layers = {self.part(file, "layer"): file for file in files}
        for file in sorted(files, key=_metres, reverse=True):
            layers[self.part(file, "layer")] = file
        return layers


def open_if_agreed(
    family: Family, files: Sequence[File], settings: ReadSettings, *, listed: bool
) -> Product | None:
    """The scene, or None if the files are merely named like the sensor's."""
    with account.collecting(silent=True) as entries:
        try:
            product = open_scene(family, files, settings, listed=listed)
        except _OtherSensor:
            return None
    account.record(entries)
    return product


def open_scene(
    family: Family,
    files: Sequence[File],
    settings: ReadSettings,
    *,
    listed: bool,
    scene: Scene | None = None,
) -> Product:
    """Files that the user has `listed` keep their order; others take the sensor's."""
    first = next(filter(family.is_band, files))
    scene = scene or family.describe(first, family.part(first, "scene"))
    layers = family.finest(files)
    present = [band for band in (layers if listed else scene.bands.names) if band in layers]
    present = [band for band in present if band in scene.bands.names]
    chosen = present if listed else wanted(present, scene.optional, settings)
    if not chosen:
        raise CmlptrError(f"{first} is no reflective band; give the scene's folder or other bands")
    products = [open_gdal(layers[band], settings) for band in chosen]
    for product, band in zip(products, chosen, strict=True):
        _check_band(product.images[0], band, scene)
    if not (scene.metadata or family.part(first, "scene")):
        _check_bare_names(family, layers, settings)
    account.left_out(
        "layer",
        (band for band in present if band not in chosen),
        "bands for the atmosphere",
        remedy=f"to use one, name it in {option('bands')}",
        image=first.folder,
    )
    if scene.caveat and settings.offset is None and holds_counts(products[0].images[0]):
        warn(scene.caveat)
    images = (_image(p.images[0], band, scene) for p, band in zip(products, chosen, strict=True))

    beside = [file for file in first.siblings() if family.scene_of(file) == family.scene_of(first)]
    quality = {**family.finest([*scene.masks, *beside]), **layers}
    found = [file for file in quality.values() if code_of(file.stem)]
    if family.cloud_mask and not any("cloud" in _meaning(file) for file in found):
        warn_unmasked(family.cloud_mask, f"missing beside {first}", settings)
    joined = join_products(products)
    product = Product(
        scene.kind,
        tuple(images),
        (*joined.masks, *open_quality(found, settings)),
        (*joined.sidecars, *([scene.metadata] if scene.metadata else [])),
        time=scene.time
        or time_in_file_name(first.name)
        or time_in_name(_place(first).split("/")[-1])[0],
    )
    return family.amend(product) if family.amend else product


def wanted(bands: Sequence[str], optional: Sequence[str], settings: ReadSettings) -> list[str]:
    """The bands without the optional ones, unless the user names those or there are no others."""
    items = re.split("[,;]", ",".join(map(str, np.ravel(settings.bands or ""))))
    named = {band_key(item) for item in items if item.strip()[:1].isalpha()}
    return [b for b in bands if b not in optional or band_key(b) in named] or list(bands)


class _OtherSensor(CmlptrError):
    """A file's contents do not agree with its name."""


def _check_band(image: Image, band: str, scene: Scene) -> None:
    file = image.source.file
    if len(image.bands) != 1:
        raise _OtherSensor(f"{file} is named as one band but holds {len(image.bands)}; rename it")
    usual = scene.bands.wavelength[scene.bands.names.index(band)]
    elsewhere = abs(image.bands.wavelength[0] / usual - 1) > _SAME_BAND
    finer = image.crs and image.crs.is_projected and image.part.grid.pixel_size[0] < _FINEST_METRES
    if not scene.metadata and (elsewhere or finer):
        raise _OtherSensor(f"{file} is named as a band of {scene.kind}, but is none; rename it")


def _check_bare_names(family: Family, layers: Mapping[str, File], settings: ReadSettings) -> None:
    """Numbers without a gap, with nothing else in the names, may be those of map sheets, of any
    cube's bands if they start at 1, or of Landsat's if its pixels are."""
    bands = {layer: file for layer, file in layers.items() if family.is_band(file)}
    numbers = sorted(int(layer[1:]) for layer in bands if layer[1:].isdecimal())
    if len(bands) < 2 or numbers != list(range(numbers[0], numbers[0] + len(bands))):
        return
    first, *others = (open_gdal(file, settings).base.grid for file in bands.values())
    apart = any(is_empty(shared_window(first, other)) for other in others if other.crs == first.crs)
    one_size = all(other.pixel_size == first.pixel_size for other in others)
    if apart or (one_size and (numbers[0] == 1 or first.pixel_size[0] == _LANDSAT_METRES)):
        raise _OtherSensor(f"{', '.join(bands)} are only numbered like a sensor's; rename them")


def _template(file: File) -> str:
    """The file's path, with any band's number taken out of its name."""
    name = re.sub(r"(?i)(?<![a-z\d])B\d+A?(?![a-z\d])", "B#", file.name)
    return f"{file.folder}/{name}"


def _image(image: Image, band: str, scene: Scene) -> Image:
    if scene.exact or np.isnan(image.bands.wavelength[0]):
        image = replace(image, bands=scene.bands.take([scene.bands.names.index(band)]))
    else:
        image = replace(image, bands=replace(image.bands, names=(band,)))
    if band not in scene.scaling or not holds_counts(image):
        return image
    scale, offset = scene.scaling[band]
    nodata = scene.nodata if image.nodata is None else image.nodata
    others = (*scene.other_fills, *([] if scene.nodata in (None, nodata) else [scene.nodata]))
    return replace(image, scale=scale, offset=offset, nodata=nodata, other_fills=others)


def _meaning(file: File) -> str:
    code = code_of(file.stem)
    return code.meaning if code else ""


def _place(file: File) -> str:
    """The scene's folder, above those that sort its files by resolution."""
    return re.sub(r"(?i)/R\d0m$", "", file.folder)


def _metres(file: File) -> str:
    return "".join(re.findall(r"(?i)[R_](\d0)m[./]", f"/{file.folder[-4:]}/{file.name}")[-1:])

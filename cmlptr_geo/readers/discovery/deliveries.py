"""Which files of a folder or an archive stand for its products."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass, replace

from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.discovery.loose_files import is_named_companion
from cmlptr_geo.readers.products import dlr, hls, hyperion, landsat, planetscope, sentinel2, snap
from cmlptr_geo.readers.stac import items as stac_items
from cmlptr_geo.readers.stac import scene as stac
from cmlptr_geo.readers.storage.archives import members
from cmlptr_geo.readers.storage.files import ZARR_MARKS, File, matching
from cmlptr_geo.readers.storage.limits import MAX_ITEMS

FAMILIES = (hls.FAMILY, landsat.FAMILY, hyperion.FAMILY, sentinel2.FAMILY)
_HEADERS = "|".join(
    (sentinel2.METADATA, dlr.METADATA, landsat.METADATA, planetscope.IMAGE, snap.HEADER)
)
# Where no known product is found, the files of the first of these kinds that is there count.
_OTHERS = (
    r".*\.(he5|h5|hdf5|nc|nc4)",
    r".*\.hdr",
    r".*\.(tiff?|jp2|vrt)",
    r".*\.(mat|npy|npz)",
    r".*\.(zip|tar)",
    r".*\.png",
    r".*\.(jpe?g|bmp)",
)
_CUBE_FILE, _HEADER, _GEOTIFF = _OTHERS[:3]
_MAY_BE_MASK = r".*\.(tiff?|jp2|vrt|png)"


@dataclass(frozen=True)
class Contents:
    """The `files` of a folder or an archive. Its products are opened from the `leads`: headers,
    items and band files of known products or, failing those, the images. `strays` are the other
    rasters that belong to none of them."""

    files: list[File]
    leads: list[File | stac.Item]
    strays: list[File]

    @classmethod
    def of(cls, container: File) -> Contents:
        files = _with_zipped_stores(container)
        headers = _one_per_scene(matching(files, _HEADERS))
        headers += [file for file in files if file.is_store or planetscope.is_composite(file)]
        free = [file for file in files if not any(_belongs(file, header) for header in headers)]
        described = filter(stac_items.holds_item, matching(free, r".*\.json")[:MAX_ITEMS])
        items = [(file.folder, stac.as_item(file)) for file in described]
        leads, taken = _known_products(items, free)
        leads = [*headers, *leads]
        free = [file for file in free if file not in taken and file not in headers]
        if leads:
            leads += (file for file in matching(free, _MAY_BE_MASK) if is_named_companion(file))
        else:
            leads += _images(files) or [item for _, item in items]
        leads = leads or [*matching(files, "|".join(_OTHERS))]
        if not leads:
            raise CmlptrError(
                f"{container} holds no product that can be read; give the image itself"
            )
        chosen = {lead for lead in leads if isinstance(lead, File)}
        rasters = matching(free, "|".join((_CUBE_FILE, _HEADER, _GEOTIFF)))
        strays = [file for file in rasters if file not in chosen and not is_named_companion(file)]
        leads = [replace(x, part=container.part) if isinstance(x, File) else x for x in leads]
        return cls(files, leads, strays)


def cube_files(item: stac.Item) -> list[File]:
    """An item's HDF5 and netCDF assets that lie on disk."""
    if item.remote or not (item.file and item.file.is_local):
        return []
    hrefs = [asset["href"] for asset in item.assets.values()]
    names = [file.name for file in matching(map(File, hrefs), _CUBE_FILE)]
    return list(dict.fromkeys(filter(None, map(item.file.sibling, names))))


def _known_products(
    items: list[tuple[str, stac.Item]], files: list[File]
) -> tuple[list[File | stac.Item], set[File]]:
    """The items whose assets are here and the band files of known products; and all they use."""
    crowd, present = Counter(folder for folder, _ in items), set(files)
    leads: list[File | stac.Item] = []
    taken: set[File] = set()
    for folder, item in items:
        local = stac_items.downloaded(item, alone=crowd[folder] == 1)
        assets = {local.asset_file(asset["href"]) for asset in stac.rasters_of(local).values()}
        assets.update(cube_files(local))
        if not assets.isdisjoint(present):
            leads.append(local)
            taken |= assets
    for family in FAMILIES:
        for scene in family.scenes(files):
            leads += [] if taken & set(scene) else scene
            taken |= set(scene)
    return leads, taken


def _images(files: list[File]) -> list[File]:
    """The files of the first kind that has an image, and the rasters that may be their masks."""
    for pattern in _OTHERS:
        fitting = matching(files, pattern)
        if not all(map(is_named_companion, fitting)):
            return [
                *dict.fromkeys(
                    [*fitting, *filter(is_named_companion, matching(files, _MAY_BE_MASK))]
                )
            ]
    return []


def _with_zipped_stores(container: File) -> list[File]:
    """The contents, with each Zarr store in a ZIP as one file: its root's metadata."""
    files = container.contents()
    names = [] if container.is_folder else sorted(members(container.path), key=len)
    roots: dict[str, File] = {}
    for name in names:
        folder = name[: name.rfind("/") + 1]
        if name[len(folder) :] in ZARR_MARKS and not folder.startswith(tuple(roots)):
            roots[folder] = File(container.path, name)
    if roots and container.suffix == ".tar":
        raise CmlptrError(f"{container} holds a Zarr store; unpack it and give the folder")
    others = (file for file in files if not (file.member or "").startswith(tuple(roots)))
    return [*roots.values(), *others]


def _belongs(file: File, header: File) -> bool:
    """Whether the header stands for this file too."""
    if matching([header], sentinel2.METADATA):
        return str(file).startswith(f"{header.folder}/")
    scene = re.split(r"(?i)_MTL\.|-METADATA\.|_\dB_Analytic|_Analytic|dim$|\.tiff?$", header.name)[
        0
    ]
    return not header.is_store and str(file).startswith(f"{header.folder}/{scene}")


def _one_per_scene(headers: list[File]) -> list[File]:
    """Landsat ships its metadata as text, XML and JSON, and Planet radiance beside reflectance."""
    chosen: dict[str, File] = {}
    for file in sorted(headers, key=lambda file: "_SR" not in file.name.upper()):
        chosen.setdefault(re.split(r"(?i)_MTL\.|_AnalyticMS", str(file))[0], file)
    return [file for file in headers if file in chosen.values()]

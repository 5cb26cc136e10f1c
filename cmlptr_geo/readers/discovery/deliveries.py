"""Which files of a folder or an archive stand for its products."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import replace

from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.masks.codes import code_of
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
# A word such as 'quality' tells only at the end of a name: elsewhere it may be the project's.
_AUXILIARY = (
    r"(?i)(^|[_. -])(mask|udm|quality|thumb|thumbnail|preview|quicklook|browse"
    r"|uncert|unc|glt|igm|obs|loc)(_ort|_img|_clip|_small|_large)*$"
    r"|-QL_|_h2o_v\w+_img$|^EMIT_L\w\w_(MASK|RFLUNCERT|OBS)_"
)
_SIDECAR = r".*(\.(aux\.xml|ovr|msk|tfw|pgw|jgw|prj|sta|enp|md5)|_ANG\.txt)"


def is_auxiliary(file: File) -> bool:
    """Whether a file's name says that it goes with an image, rather than being one."""
    return bool(re.search(_AUXILIARY, file.stem) or matching([file], _SIDECAR))


def leads_in(container: File) -> list[File | stac.Item]:
    """Headers, items and band files of known products; failing those, the images."""
    files = _with_zipped_stores(container)
    headers = _one_per_scene(matching(files, _HEADERS))
    headers += [file for file in files if file.is_store or planetscope.is_composite(file)]
    free = [file for file in files if not any(_belongs(file, header) for header in headers)]
    described = filter(stac_items.holds_item, matching(free, r".*\.json")[:MAX_ITEMS])
    items = [(file.folder, stac.as_item(file)) for file in described]
    crowd = Counter(folder for folder, _ in items)
    leads: list[File | stac.Item] = [*headers]
    taken: set[File] = set()
    for folder, item in items:
        local = stac_items.downloaded(item, alone=crowd[folder] == 1)
        with stac.faults_named(item):
            assets = {local.asset_file(asset["href"]) for asset in stac.rasters_of(local).values()}
        if not assets.isdisjoint(free):
            leads.append(local)
            taken |= assets
    for family in FAMILIES:
        for scene in family.scenes(free):
            leads += [] if taken & set(scene) else scene
            taken |= set(scene)
    for pattern in () if leads else _OTHERS:
        fitting = matching(files, pattern)
        if any(not is_auxiliary(file) and not code_of(file.stem) for file in fitting):
            masks = (file for file in matching(files, _OTHERS[2]) if code_of(file.stem))
            leads = [*dict.fromkeys([*fitting, *masks])]
            break
    leads = leads or [item for _, item in items] or [*matching(files, "|".join(_OTHERS))]
    if not leads:
        raise CmlptrError(f"{container} holds no product that can be read; give the image itself")
    return [replace(x, part=container.part) if isinstance(x, File) else x for x in leads]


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

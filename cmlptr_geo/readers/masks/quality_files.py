"""Producers' quality layers that are files of their own, beside a product."""

from __future__ import annotations

from collections.abc import Iterable

from cmlptr_geo.readers.drivers.gdal import open_mask
from cmlptr_geo.readers.masks.codes import code_of
from cmlptr_geo.readers.product import Mask, uses_masks, warn_unmasked
from cmlptr_geo.readers.storage.files import File, matching
from cmlptr_geo.settings import ReadSettings


def open_quality(files: Iterable[File], settings: ReadSettings) -> tuple[Mask, ...]:
    """Those of these files that are known by their names, as masks."""
    masks = []
    for file in files if uses_masks(settings) else ():
        if file.is_local and not file.size():
            warn_unmasked(file, "empty", settings)
        elif code := code_of(file.stem):
            masks.append(open_mask(file, code.description, code.rule, code.layers))
    return tuple(masks)


def cloud_mask_beside(
    file: File, pattern: str, usual_name: str, settings: ReadSettings
) -> tuple[Mask, ...]:
    """The mask whose name fits the pattern and is most like the image's, or else a warning."""
    found = matching(file.siblings(), pattern)
    if not found:
        warn_unmasked(usual_name, f"missing beside {file}", settings)
    words = set(file.stem.split("_"))
    found.sort(key=lambda mask: len(words ^ set(mask.stem.split("_"))))
    return open_quality(found[:1], settings)

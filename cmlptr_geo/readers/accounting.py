"""An image's part of the account: what each file is used as, and why pixels are missing."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import PurePath

import numpy as np

from cmlptr_geo.core.account import Account, Entry, merged
from cmlptr_geo.core.grid import Grid, Window, intersect, is_empty
from cmlptr_geo.core.mapping import PixelMap
from cmlptr_geo.readers.image import InputImage
from cmlptr_geo.readers.product import Mask, ReaderSource, option
from cmlptr_geo.readers.sampling import some_bands, survey
from cmlptr_geo.readers.windows import WindowReader

_Cause = tuple[str, str]
"""A reason and its remedy."""

_SAMPLE_SIDE, _SAMPLES_A_SIDE = 48, 4
_PRESENT = "", ""
_UNCOVERED = "between the tiles", ""
_NODATA = "nodata", ""
_SOME_BANDS = "nodata in some bands only", f"if that value is real, give {option('nodata')} another"
_FILL = (
    "a constant that is not declared, taken for fill",
    f"if it is real, give {option('nodata')} a value that never occurs",
)


def account_of(image: InputImage, window: Window | None = None) -> Account:
    """The shares of missing pixels are those of a bounded sample of `window`, or of the image."""
    window = image.grid.window if window is None else intersect(window, image.grid.window)
    entries = [*_files_used(image), *image.entries]
    if bad := image.bands.take(np.flatnonzero(~image.bands.good)).names:
        entries.append(Entry("layer", bad, False, "flagged as bad bands", image=image.name))
    return merged([*entries, *_missing_pixels(image, window)])


def _files_used(image: InputImage) -> Iterator[Entry]:
    for tile in image.tiles or [image]:
        yield from _files_read(tile.reader, tile.name, "tiles of a mosaic, " if image.tiles else "")


def _files_read(reader: object, name: str, role: str) -> Iterator[Entry]:
    if not isinstance(reader, WindowReader):
        yield Entry("file", (name,), True, f"{role}as it was opened")
        return
    product, count = reader.product, reader.shape[0]
    files = [str(image.source.file) for image in product.images]
    read = {*files, *(str(mask.source.file) for mask in product.masks)}
    bands = "1 band" if count == 1 else f"{count} bands"
    uses = [(files, f"{role}{bands} ({product.kind})")]
    uses += [([str(mask.source.file)], f"mask ({mask.description})") for mask in product.masks]
    sidecars = [path for path in map(str, product.sidecars) if path not in read]
    if sidecars:
        uses.append((sidecars, "metadata, or files that the image refers to"))
    for paths, reason in uses:
        # The members of a folder or an archive are named after it.
        inside = not role and all(PurePath(name) in PurePath(path).parents for path in paths)
        names = tuple(dict.fromkeys(PurePath(path).name if inside else path for path in paths))
        yield Entry("file", names, True, reason, image=name if inside else "")
    for source in (image.source for image in product.images):
        if isinstance(source, ReaderSource) and isinstance(source.reader, WindowReader):
            yield from _files_read(source.reader, str(source.file), role)


def _missing_pixels(image: InputImage, window: Window) -> Iterator[Entry]:
    bands = some_bands(image.bands.good)
    if is_empty(window) or not bands:
        return
    windows = survey(window, _SAMPLE_SIDE, _SAMPLES_A_SIDE)
    points = np.concatenate([np.mgrid[part].reshape(2, -1) for part in windows], axis=1) + 0.5
    sample = np.repeat(np.arange(len(windows)), [np.mgrid[part][0].size for part in windows])
    causes = [_UNCOVERED, _PRESENT]
    codes = np.zeros(len(sample), int)
    for tile in image.tiles or [image]:
        for where, found in _causes_in(tile, image.grid, points, sample, bands):
            for cause, flagged in found:
                if cause not in causes:
                    causes.append(cause)
                # Any tile may give a pixel. If none does, the first that covers it is blamed.
                taken = where[flagged & ((codes[where] == 0) | (cause == _PRESENT))]
                codes[taken] = causes.index(cause)
    for code, count in Counter(codes.tolist()).most_common():
        if causes[code] != _PRESENT:
            reason, remedy = causes[code]
            yield Entry("pixels", (), False, reason, remedy, image.name, count / len(codes))


def _causes_in(
    tile: InputImage, grid: Grid, points: np.ndarray, sample: np.ndarray, bands: list[int]
) -> Iterator[tuple[np.ndarray, list[tuple[_Cause, np.ndarray]]]]:
    """For each square of the sample that meets a tile: which points lie in it, and which of those
    each cause applies to, in the order of blame."""
    at = np.floor(np.nan_to_num(PixelMap.between(grid, tile.grid)(*points), nan=-1))
    inside = ((at >= 0) & (at < np.array(tile.grid.shape)[:, None])).all(axis=0)
    squares = []
    for number in np.unique(sample[inside]):
        where = np.flatnonzero(inside & (sample == number))
        rows, cols = at[:, where].astype(int)
        down, across = (slice(int(along.min()), int(along.max()) + 1) for along in (rows, cols))
        values, masks = _explained(tile, (down, across), bands)
        own = rows - rows.min(), cols - cols.min()
        squares.append((where, np.isnan(values[:, *own]), [(m, f[own]) for m, f in masks]))
    # A band that is empty throughout costs no pixel.
    live = np.any([~gaps.all(axis=1) for _, gaps, _ in squares], axis=0)
    for where, gaps, masks in squares:
        found = [(_NODATA, gaps.all(axis=0)), *((_cause(mask), own) for mask, own in masks)]
        found.append((_SOME_BANDS, gaps[live].any(axis=0)))
        yield where, [*found, (_PRESENT, ~np.any([flagged for _, flagged in found], axis=0))]


def _explained(
    tile: InputImage, window: Window, bands: list[int]
) -> tuple[np.ndarray, Sequence[tuple[Mask | None, np.ndarray]]]:
    if isinstance(tile.reader, WindowReader):
        return tile.reader.explain(window, bands)
    return tile.reader.read(*window, bands), []


def _cause(mask: Mask | None) -> _Cause:
    if mask is None:
        return _FILL
    return f"masked ({mask.description})", f"to keep them, give {option('mask')} none"

"""Fill that no metadata declares: the collars and padding around an image.

All values here are (band, y, x) numbers as they are stored, with NaN for declared nodata.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import ndimage

from cmlptr_geo.core.grid import Window, grow, intersect, relative, shape_of

Read = Callable[[Sequence[Window]], Sequence[np.ndarray]]
Flags = Sequence[bool] | np.ndarray

# What software pads an image with. No real spectrum holds one of these in every band.
USUAL = (0.0, -999.0, -9999.0, -32767.0, -32768.0, 65535.0, float(np.finfo("float32").min))
PHOTOGRAPH_BANDS = 5
_WHITE = 255.0
# A patch this long counts as part of a collar without being followed to the border. So a pixel's
# fate rests on its own surroundings, and on no window that it is read in.
_REACH = 256
# JPEG leaves a collar's middle within the first distance of its level, and its edge within the
# second, in levels of 255. The edge is as wide as a block.
_JPEG_ERROR, _JPEG_RINGING, _JPEG_BLOCK = 3, 24, 8
_EDGE_PIECE, _SHORTEST_RUN, _PROBE = 64, 8, 32  # pixels
_SHADE = 8  # levels
_AROUND = np.ones((3, 3), bool)


def flat_levels(stored: np.ndarray, good: Flags) -> np.ndarray:
    """The value of each pixel that holds just one in all its good bands; NaN for the others."""
    bands = np.flatnonzero(good)
    some = stored[bands[np.arange(1, 8, 2) * len(bands) // 8]]  # these usually settle it
    level = np.fmax.reduce(some)
    flat = level == np.fmin.reduce(some)
    if len(bands) > len(some) and flat.any():
        spectra = stored[:, flat][bands]
        flat[flat] = ((spectra == level[flat]) | np.isnan(spectra)).all(axis=0)
    return np.where(flat, level, np.nan)


def may_be_flat(dtype: np.dtype, count: int) -> bool:
    """Whether real pixels may hold one value in all bands, as a photograph's black and white do."""
    return dtype.itemsize == 1 or count == 1


@dataclass(frozen=True)
class Collar:
    """The fills on an image's border, each with a value for every good band."""

    fills: tuple[tuple[float, ...], ...]
    good: tuple[bool, ...]
    shape: tuple[int, int]
    lossy: bool = False

    @classmethod
    def find(cls, read: Read, shape: tuple[int, int], good: Flags, lossy: bool = False) -> Collar:
        """Look at pieces of the four edges. `read` gives the values in several windows."""
        bands = np.flatnonzero(good)
        pieces = [piece.reshape(len(piece), -1)[bands] for piece in read(_edge_pieces(shape))]
        runs: dict[tuple[float, ...], list[tuple[int, np.ndarray]]] = {}
        for piece in pieces:
            for fill, length, beside in _runs(piece):
                runs.setdefault(fill, []).append((length, beside))
        corners = [piece[:, end] for piece, end in zip(pieces, (0, -1, 0, -1), strict=False)]
        levels = flat_levels(np.transpose(corners)[:, None], np.ones(len(bands))).ravel()
        fills = {(level,) * len(bands) for level in levels.tolist() if level in USUAL}
        # A black corner may be a shadow, unless it goes on along an edge.
        fills = {fill for fill in fills if fill[0] or fill in runs or min(shape) < _SHORTEST_RUN}
        edge = sum(piece.shape[1] for piece in pieces)
        likely = {fill for fill in runs if _is_collar(fill, runs[fill], edge)} - fills
        plain = {fill for fill in likely if set(fill) <= {*USUAL, _WHITE}}
        if likely > plain and not _has_texture(read(probes(shape))):
            likely = plain  # a map of classes, or a made scene, is constant where it has data
        return cls(tuple(sorted(fills | likely)), tuple(map(bool, good)), shape, lossy)

    @property
    def levels(self) -> tuple[float, ...]:
        return tuple(fill[0] for fill in self.fills if len(set(fill)) == 1)

    @property
    def margin(self) -> int:
        """How far past a window `covers` may read."""
        return _REACH + self._fringe

    def covers(self, window: Window, stored: np.ndarray, read: Read) -> np.ndarray:
        """The pixels of a window, which holds `stored`, whose fill is connected to the border."""
        outer = self.around(window, self._fringe)
        if outer != window:
            (stored,) = read([outer])
        covered = np.zeros(shape_of(outer), bool)
        for fill in self.fills:
            distance = self._distance(stored, fill)
            if fill[0] < 0:  # no real value, wherever it lies
                covered |= distance == 0
                continue
            found, open_ended = self._connected(outer, distance)
            if open_ended:
                wide = self.around(outer, _REACH)
                found = self._connected(wide, self._distance(read([wide])[0], fill))[0]
                found = found[relative(outer, wide)]
            if self.lossy and found.any():
                near = distance <= _JPEG_RINGING
                found = ndimage.binary_dilation(found, _AROUND, _JPEG_BLOCK, near)
                found = ndimage.binary_dilation(found, _AROUND)
            covered |= found
        return covered[relative(window, outer)]

    def around(self, window: Window, margin: int) -> Window:
        return intersect(grow(window, margin), (slice(0, self.shape[0]), slice(0, self.shape[1])))

    @property
    def _fringe(self) -> int:
        return _JPEG_BLOCK + 1 if self.lossy else 0

    def _distance(self, stored: np.ndarray, fill: tuple[float, ...]) -> np.ndarray:
        values = stored[list(self.good)].astype(np.float32, copy=False)
        with np.errstate(over="ignore"):
            distance = np.fmax.reduce(np.abs(values - np.array(fill, np.float32)[:, None, None]))
        return np.nan_to_num(distance, nan=0 if self.lossy else np.inf)

    def _connected(self, window: Window, distance: np.ndarray) -> tuple[np.ndarray, bool]:
        """The patches that belong to the collar, and whether any other runs out of the window."""
        patches, count = ndimage.label(distance <= _JPEG_ERROR * self.lossy, _AROUND)
        if not count:
            return np.zeros(distance.shape, bool), False
        boxes = np.array(
            [[(s.start, s.stop) for s in box] for box in ndimage.find_objects(patches)]
        )
        ends = np.array([(span.start, span.stop) for span in window])
        boxes += ends[:, :1]
        on_border = (boxes == [(0, size) for size in self.shape]).any(axis=(1, 2))
        kept = on_border | (np.diff(boxes) > _REACH).any(axis=(1, 2))
        return np.r_[False, kept][patches], bool((boxes[~kept] == ends).any())


def probes(shape: tuple[int, int], side: int = _PROBE) -> list[Window]:
    """Up to nine small windows spread over an image, from its middle outwards."""
    tops, lefts = (
        dict.fromkeys(max(min(size * n // 6 - side // 2, size - side), 0) for n in (3, 1, 5))
        for size in shape
    )
    return [
        (slice(top, min(top + side, shape[0])), slice(left, min(left + side, shape[1])))
        for top in tops
        for left in lefts
    ]


def _edge_pieces(shape: tuple[int, int]) -> list[Window]:
    """The first four start or end at the four corners."""

    def along(size: int) -> list[slice]:
        count = min(max(-(-size // _EDGE_PIECE), 2), 5)
        starts = np.linspace(0, max(size - _EDGE_PIECE, 0), count, dtype=int).tolist()
        return [slice(start, min(start + _EDGE_PIECE, size)) for start in starts]

    rows, cols = ([slice(0, 1), slice(size - 1, size)] for size in shape)
    first, *between, last = along(shape[1])
    return [
        *((row, span) for row in rows for span in (first, last)),
        *((row, span) for row in rows for span in between),
        *((span, col) for col in cols for span in along(shape[0])),
    ]


def _runs(piece: np.ndarray) -> list[tuple[tuple[float, ...], int, np.ndarray]]:
    """Each stretch of one grey, or pure colour, along an edge: its values, its length, and the
    pixels at its ends."""
    level = flat_levels(piece[:, None], np.ones(len(piece)))[0]
    pure = np.isin(piece, (0, _WHITE)).all(axis=0) & (len(piece) == 3)
    values = np.where(pure, piece, level)
    changes = np.flatnonzero(np.r_[True, (values[:, 1:] != values[:, :-1]).any(axis=0), True])
    return [
        (
            tuple(values[:, start].tolist()),
            stop - start,
            piece[:, [i for i in (start - 2, stop + 1) if 0 <= i < piece.shape[1]]],
        )
        for start, stop in pairwise(changes.tolist())
        if stop - start >= _SHORTEST_RUN
    ]


def _is_collar(fill: tuple[float, ...], runs: list[tuple[int, np.ndarray]], edge: int) -> bool:
    """Real pixels shade into clipped black or white, whereas a collar ends with a step."""
    length = sum(length for length, _ in runs)
    if length >= edge / 4:
        return True
    beside = np.concatenate([pixels for _, pixels in runs], axis=1)
    steps = np.fmin.reduce(np.abs(beside - np.array(fill)[:, None]))
    counts = not (beside % 1 > 0).any()  # other numbers are not clipped, and have no known range
    shaded = counts and 2 * (steps <= _SHADE).sum() >= steps.size
    return length >= 2 * _SHORTEST_RUN and not shaded


def _has_texture(samples: Sequence[np.ndarray]) -> bool:
    return any(len(np.unique(sample)) > _PROBE + len(sample) for sample in samples)


def is_clipping_level(dtype: np.dtype, count: int, nodata: float, offset: float) -> bool:
    """Whether a declared nodata value is also where real values are clipped: at zero, or at a
    photograph's white. A band that holds it then makes no hole, as in GDAL's dataset mask."""
    if dtype.kind not in "iu" or count == 1:
        return False
    white = count <= PHOTOGRAPH_BANDS and dtype.kind == "u" and nodata == np.iinfo(dtype).max
    return white or (nodata == 0 and not offset)


def truly_missing(hits: np.ndarray, live: Flags) -> np.ndarray:
    """Of the values that hold a clipping level, those that are no data: a whole pixel of a
    photograph, a third of a longer spectrum, and the bands that are not `live`."""
    live = np.asarray(live)
    needed = live.sum() / (1 if len(live) <= PHOTOGRAPH_BANDS else 3)
    return hits & ((hits[live].sum(axis=0) >= needed) | ~live[:, None, None])


def live_bands(samples: Sequence[np.ndarray], nodata: float, good: Flags) -> tuple[bool, ...]:
    """The good bands that hold anything but nodata, in a sample that has any data."""
    seen = np.any([(sample != nodata).any(axis=(1, 2)) for sample in samples], axis=0)
    return tuple((np.asarray(good) & (seen if seen.any() else True)).tolist())

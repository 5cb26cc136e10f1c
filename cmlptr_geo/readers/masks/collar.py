"""What an image's border tells of its fill, and the collar that is joined to it.

Values here are (band, y, x) numbers as they are stored, with NaN for declared nodata.
"""

from __future__ import annotations

import heapq
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise, product

import numpy as np
from scipy import ndimage

from cmlptr_geo.core.grid import Window, grow, intersect, relative, shape_of
from cmlptr_geo.core.tiles import Tiling
from cmlptr_geo.readers.sampling import PROBE_SIDE, edges, probes

ReadWindows = Callable[[Sequence[Window]], Sequence[np.ndarray]]
Colour = tuple[float, ...]
"""A value for each band."""
_Area = tuple[int, int, int]
"""The row and column of a block, and the label of a connected area of fill in it."""

NEVER_DATA = (-999.0, -9999.0, -32767.0, -32768.0, float(np.finfo("float32").min))
"""What software pads an image with, and no sensor measures."""
USUAL = (0.0, 65535.0, *NEVER_DATA)

_WHITE = 255.0
_BLOCK = 256  # pixels; a collar is traced to the border block by block
# JPEG leaves a collar's middle within the first distance of its level, and its edge within the
# second, in levels of 255. The edge is as wide as a JPEG block.
_JPEG_ERROR, _JPEG_RINGING, _JPEG_BLOCK = 3, 24, 8
_SHORTEST_RUN = 8  # pixels
_SHADE = 8  # levels
# Shares of the border: a photograph's collar takes more than the first, and no object the second.
_LEAST_SHARE, _CERTAIN_SHARE = 1 / 16, 1 / 4
_AROUND = np.ones((3, 3), bool)


def flat_levels(stored: np.ndarray, good: np.ndarray | None = None) -> np.ndarray:
    """The value of each pixel that holds just one in all its good bands; NaN for the others."""
    bands = np.arange(len(stored)) if good is None else np.flatnonzero(good)
    some = stored[bands[np.arange(1, 8, 2) * len(bands) // 8]]  # these usually settle it
    level = np.fmax.reduce(some)
    flat = level == np.fmin.reduce(some)
    if len(bands) > len(some) and flat.any():
        spectra = stored[:, flat][bands]
        flat[flat] = ((spectra == level[flat]) | np.isnan(spectra)).all(axis=0)
    return np.where(flat, level, np.nan)


def border_fills(read: ReadWindows, shape: tuple[int, int], photograph: bool) -> tuple[Colour, ...]:
    """The constant colours along an image's border that are fill, judged from pieces of it."""
    sides = _read_edges(read, shape)
    runs: dict[Colour, list[_Run]] = defaultdict(list)
    for side in sides:
        # The pieces at the ends of a side stand for half as much of it as the others.
        weights = np.r_[0.5, np.ones(len(side) - 2), 0.5] / (len(side) - 1) / len(sides)
        for piece, weight in zip(side, weights, strict=True):
            for colour, run in _runs(piece, weight):
                runs[colour].append(run)
    fills = {colour for colour, found in runs.items() if _is_collar(colour, found, photograph)}
    plain = {colour for colour in fills if set(colour) <= {*USUAL, _WHITE}}
    if fills > plain and not _has_texture(read(probes((slice(0, shape[0]), slice(0, shape[1]))))):
        fills = plain  # a map of classes, or a synthetic scene, is constant where it has data
    if not photograph:
        corners = np.transpose([side[end][:, end] for side in sides[:2] for end in (0, -1)])
        for level in flat_levels(corners[:, None]).ravel().tolist():
            colour = (level,) * len(corners)
            if level in USUAL and (level or colour in runs or min(shape) < _SHORTEST_RUN):
                fills.add(colour)
    return tuple(sorted(fills))


def clipped_bands(read: ReadWindows, shape: tuple[int, int], nodata: float) -> np.ndarray:
    """The bands of a photograph in which `nodata`, its black or white, may also be a real value.

    That is all of them, but for one that holds it all along a side where the others have data.
    """
    clipped = np.True_
    for side in _read_edges(read, shape):
        hits = np.concatenate(side, axis=1) == nodata
        seen = ~hits.all(axis=0)
        clipped = clipped & ~(hits.all(axis=1) & (seen.mean() > 0.5))
    return np.asarray(clipped)


@dataclass
class Collar:
    """The pixels of a photograph, or of one band, that hold a fill and are joined to the border.

    The same colour elsewhere is real, as on a white roof. No window changes the answer: fill that
    runs out of one is followed through the image, and what is found is remembered.
    """

    fills: tuple[Colour, ...]
    shape: tuple[int, int]
    lossy: bool
    _joined: dict[tuple[Colour, _Area], bool] = field(default_factory=dict, repr=False)
    _traced: bool = field(default=False, repr=False)

    def covers(self, window: Window, stored: np.ndarray, read: ReadWindows) -> np.ndarray:
        """Which pixels of a window, which holds `stored`, are collar."""
        outer = self._with_fringe(window)
        if outer != window:
            (stored,) = read([outer])
        covered = np.zeros(shape_of(outer), bool)
        for fill in self.fills:
            found = self._joined_to_border(fill, outer, stored, read)
            if self.lossy and found.any():
                near = self._distance(stored, fill) <= _JPEG_RINGING
                found = ndimage.binary_dilation(found, _AROUND, _JPEG_BLOCK, near)
                found = ndimage.binary_dilation(found, _AROUND)
            covered |= found
        return covered[relative(window, outer)]

    def trace(self, read: ReadWindows) -> None:
        """Follow the whole collar now, so that `covers` reads nothing beyond `needs`."""
        rows, cols = (len(sizes) for sizes in self._blocks.chunks)
        rim = [(r, c) for r, c in self._blocks if r in (0, rows - 1) or c in (0, cols - 1)]
        for fill in () if self._traced else self.fills:
            labels = self._labeller(fill, read)
            starts = [(*at, n) for at in rim for n in self._on_border(labels(*at), self._at(*at))]
            self._joined.update(((fill, patch), True) for patch in self._walk(starts, labels))
        self._traced = True

    def needs(self, window: Window) -> Window:
        if not self.fills:
            return window
        rows, cols = (
            slice(span.start // _BLOCK * _BLOCK, min(-(-span.stop // _BLOCK) * _BLOCK + 1, size))
            for span, size in zip(self._with_fringe(window), self.shape, strict=True)
        )
        return rows, cols

    def _joined_to_border(
        self, fill: Colour, window: Window, stored: np.ndarray, read: ReadWindows
    ) -> np.ndarray:
        areas, count = self._labelled(stored, fill)
        joined = np.zeros(count + 1, bool)
        joined[self._on_border(areas, window)] = True
        rim = np.ones(areas.shape, bool)
        rim[1:-1, 1:-1] = False
        rows, cols = np.nonzero(rim & (areas > 0) & ~joined[areas])
        labels = self._labeller(fill, read)
        for area, first in zip(*np.unique(areas[rows, cols], return_index=True), strict=True):
            block_row, row = divmod(window[0].start + int(rows[first]), _BLOCK)
            block_col, col = divmod(window[1].start + int(cols[first]), _BLOCK)
            patch = block_row, block_col, int(labels(block_row, block_col)[row, col])
            joined[area] = self._reaches_border(fill, patch, labels)
        return joined[areas]

    def _reaches_border(
        self, fill: Colour, start: _Area, labels: Callable[[int, int], np.ndarray]
    ) -> bool:
        if (fill, start) in self._joined or self._traced:
            return self._joined.get((fill, start), False)
        passed, reached = [], False
        for patch in self._walk([start], labels):
            passed.append(patch)
            on_border = patch[2] in self._on_border(labels(*patch[:2]), self._at(*patch[:2]))
            if reached := on_border or self._joined.get((fill, patch), False):
                break
        self._joined.update(((fill, patch), reached) for patch in passed)
        return reached

    def _walk(
        self, starts: Iterable[_Area], labels: Callable[[int, int], np.ndarray]
    ) -> Iterator[_Area]:
        """The patches that are connected to these, those nearest the border first."""
        rows, cols = (len(sizes) for sizes in self._blocks.chunks)
        seen = set(starts)
        waiting = [(0, patch) for patch in sorted(seen)]
        while waiting:
            row, col, label = patch = heapq.heappop(waiting)[1]
            yield patch
            for axis, step in product((0, 1), (-1, 1)):
                r, c = (row + step, col) if axis == 0 else (row, col + step)
                touching = labels(row, col).take(-1 if step > 0 else 0, axis) == label
                if 0 <= r < rows and 0 <= c < cols and touching.any():
                    beyond = labels(r, c).take(0 if step > 0 else -1, axis)[touching]
                    for other in {(r, c, n) for n in np.unique(beyond).tolist() if n} - seen:
                        seen.add(other)
                        heapq.heappush(waiting, (min(r, c, rows - 1 - r, cols - 1 - c), other))

    def _labeller(self, fill: Colour, read: ReadWindows) -> Callable[[int, int], np.ndarray]:
        @lru_cache(maxsize=64)
        def labels(row: int, col: int) -> np.ndarray:
            return self._labelled(read([self._at(row, col)])[0], fill)[0]

        return labels

    def _labelled(self, stored: np.ndarray, fill: Colour) -> tuple[np.ndarray, int]:
        tolerance = _JPEG_ERROR if self.lossy else 0
        return ndimage.label(self._distance(stored, fill) <= tolerance, _AROUND)

    def _on_border(self, labels: np.ndarray, window: Window) -> list[int]:
        """The labels in a window that lie on the image's border."""
        lines = [np.zeros(1, int)]
        for axis, (span, size) in enumerate(zip(window, self.shape, strict=True)):
            if span.start == 0:
                lines.append(labels.take(0, axis))
            if span.stop == size:
                lines.append(labels.take(-1, axis))
        return np.unique(np.concatenate(lines))[1:].tolist()

    def _distance(self, stored: np.ndarray, fill: Colour) -> np.ndarray:
        with np.errstate(over="ignore"):
            distance = np.fmax.reduce(np.abs(stored - np.array(fill, np.float32)[:, None, None]))
        return np.nan_to_num(distance, nan=0 if self.lossy else np.inf)

    def _with_fringe(self, window: Window) -> Window:
        whole = slice(0, self.shape[0]), slice(0, self.shape[1])
        return intersect(grow(window, _JPEG_BLOCK + 1), whole) if self.lossy else window

    @property
    def _blocks(self) -> Tiling:
        return Tiling(self.shape, _BLOCK)

    def _at(self, row: int, col: int) -> Window:
        """A block, with the first row and column of the next, by which their patches are joined."""
        rows, cols = (
            slice(span.start, min(span.stop + 1, size))
            for span, size in zip(self._blocks.window((row, col)), self.shape, strict=True)
        )
        return rows, cols


@dataclass(frozen=True)
class _Run:
    """A stretch of one colour along an edge, with the (band, pixel) values just past its ends."""

    length: int
    share_of_border: float
    beside: np.ndarray


def _read_edges(read: ReadWindows, shape: tuple[int, int]) -> list[list[np.ndarray]]:
    """The (band, pixel) values of the pieces of each side."""
    sides = edges(shape)
    pieces = iter(read([window for side in sides for window in side]))
    return [[(piece := next(pieces)).reshape(len(piece), -1) for _ in side] for side in sides]


def _runs(piece: np.ndarray, share: float) -> Iterator[tuple[Colour, _Run]]:
    """The stretches of one grey or pure colour in a piece that stands for a share of the border."""
    length = piece.shape[1]
    pure = np.isin(piece, (0, _WHITE)).all(axis=0) & (len(piece) == 3)
    values = np.where(pure, piece, flat_levels(piece[:, None])[0])
    changes = np.flatnonzero(np.r_[True, (values[:, 1:] != values[:, :-1]).any(axis=0), True])
    for start, stop in pairwise(changes.tolist()):
        if stop - start >= _SHORTEST_RUN:
            beside = piece[:, [i for i in (start - 2, stop + 1) if 0 <= i < length]]
            run = _Run(stop - start, share * (stop - start) / length, beside)
            yield tuple(values[:, start].tolist()), run


def _is_collar(fill: Colour, runs: list[_Run], photograph: bool) -> bool:
    """Real pixels shade into clipped black or white, whereas a collar ends with a step. So does a
    white van, and so a photograph's collar must also be long."""
    share = sum(run.share_of_border for run in runs)
    if share >= _CERTAIN_SHARE:
        return True
    beside = np.concatenate([run.beside for run in runs], axis=1)
    steps = np.fmin.reduce(np.abs(beside - np.array(fill)[:, None]))
    counts = not (beside % 1 > 0).any()  # other numbers are not clipped, and have no known range
    shaded = counts and steps.size and 2 * (steps <= _SHADE).sum() >= steps.size
    long = sum(run.length for run in runs) >= 2 * _SHORTEST_RUN
    return long and not shaded and (share > _LEAST_SHARE or not photograph)


def _has_texture(samples: Sequence[np.ndarray]) -> bool:
    return any(len(np.unique(sample)) > PROBE_SIDE + len(sample) for sample in samples)

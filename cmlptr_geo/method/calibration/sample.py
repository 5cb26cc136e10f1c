"""Chooses the bounded calibration sample, which is the same for any tiling and any bounds.

Some windows are spread over the scene, as tie points and for its usual ground. The others are the
places whose spectra are least like those: a town in a forest, a mine, a flooded field.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise, product

import numpy as np

from cmlptr_geo.core.patch import Patch, Window
from cmlptr_geo.method.calibration.scan import BandReader, Scan

PatchReader = Callable[[Sequence[Window], int], list[Patch]]
Place = tuple[int, int]

_WHOLE_SCENE = 160_000  # fine pixels
_PER_AXIS = 4
_MOST_SIDE = 1800  # fine pixels, of the windows laid edge to edge
_SCOUT_SIDE = 800  # fine pixels
_MOST_TRIED = 250
_MOST_UNUSUAL = 0.75  # as a share of the spread windows


def with_unusual_places(
    spread: Sequence[Patch],
    read: PatchReader,
    read_bands: BandReader,
    area: Window,
    ratio: float,
    search_radius: float,
) -> tuple[list[Patch], list[float]]:
    """The sample, in which unusual patches replace some `spread` ones; and each one's novelty."""
    side, windows = _window_side(area, ratio), [patch.window for patch in spread]
    if not spread or all(span.stop - span.start <= side for span in area):
        return list(spread), [0.0] * len(spread)
    scan = Scan(read_bands, area, side, [patch.coarse for patch in spread])
    wanted, unusual = int(_MOST_UNUSUAL * _windows_per_axis(side) ** 2), list[tuple[Patch, float]]()
    # Some of them may lie where the fine image has no data, so there is a second round.
    for _ in range(2):
        chosen = scan.take(wanted - len(unusual), windows)
        patches = read([window for window, _ in chosen], _margin(search_radius, ratio))
        gains = (gain for _, gain in chosen)
        unusual += [
            both for both in zip(patches, gains, strict=True) if _has_data(both[0]).mean() > 0.25
        ]
    kept = max(len(spread) - len(unusual), math.ceil(len(spread) / 2))
    taken = [*((spread[index], 0.0) for index in _far_apart(windows, kept)), *unusual]
    return [patch for patch, _ in taken], [gain for _, gain in taken]


def _far_apart(windows: Sequence[Window], count: int) -> list[int]:
    """The indices of `count` windows, each as far as can be from those before it."""
    corners, chosen = np.array([[span.start for span in window] for window in windows]), [0]
    while len(chosen) < count:
        distances = np.linalg.norm(corners[:, None] - corners[chosen], axis=2)
        chosen.append(int(distances.min(1).argmax()))
    return sorted(chosen)


def _window_side(area: Window, ratio: float) -> float:
    """In fine pixels: about 32 coarse ones, or the whole of a small scene."""
    sizes = [span.stop - span.start for span in area]
    if math.prod(sizes) <= _WHOLE_SCENE and max(sizes) <= 160 * ratio:
        return max(sizes)
    return max(min(32 * ratio, 384), 14 * ratio, 64)


def _windows_per_axis(side: float) -> int:
    """At a very large ratio each window has many fine pixels, so there are fewer windows."""
    return int(np.clip(_MOST_SIDE // side, 2, _PER_AXIS))


def _margin(search_radius: float, ratio: float) -> int:
    return math.ceil((search_radius + 1) * ratio)


def draw(
    read: PatchReader,
    area: Window,
    ratio: float,
    search_radius: float,
    first: list[Patch] | None = None,
) -> list[Patch]:
    """Patches of `area` in which both images have data. Empty if there is no such place.

    The cube extends `search_radius` of its pixels past each. The first, evenly spread patches are
    added to `first`, with data or not.
    """

    def recording(windows: Sequence[Window], margin: int) -> list[Patch]:
        patches = read(windows, margin)
        if first is not None and not first:
            first.extend(patches)
        return patches

    sample = _Sample(recording, area, ratio, search_radius)
    for count in (sample.per_axis, 2 * sample.per_axis):
        sample.take(sample.lattice(count))
    if not sample.found:
        sample.take(sample.scout())
    # Where data are scarce, more lie beside those found than anywhere else.
    while (beside := sample.beside_found()) and not sample.is_done:
        sample.take(beside)
    return sample.patches()


class _Sample:
    """The area, cut into windows of about 32 coarse pixels a side, and those read so far."""

    def __init__(self, read: PatchReader, area: Window, ratio: float, search_radius: float) -> None:
        side = _window_side(area, ratio)
        self._read, self._margin = read, _margin(search_radius, ratio)
        self._spans = [_cut(span, side) for span in area]
        self._scouted = max(1, int(_SCOUT_SIDE // side))
        self._tried: set[Place] = set()
        self.per_axis = _windows_per_axis(side)
        self.found: dict[Place, tuple[float, Patch]] = {}

    @property
    def is_done(self) -> bool:
        total = sum(share for share, _ in self.found.values())
        return total >= 0.6 * self.per_axis**2 or len(self._tried) >= _MOST_TRIED

    def take(self, places: Iterable[Place]) -> None:
        """Read new places in batches, each spread over all of them, until there are enough."""
        new = sorted(set(places) - self._tried)
        for batch in _batches(len(new), self.per_axis**2):
            if self.is_done:
                return
            chosen = [new[index] for index in batch]
            self._tried.update(chosen)
            windows = [(self._spans[0][row], self._spans[1][col]) for row, col in chosen]
            for place, patch in zip(chosen, self._read(windows, self._margin), strict=True):
                if share := float(_has_data(patch).mean()):
                    self.found[place] = share, patch
            best = sorted(self.found, key=lambda place: -self.found[place][0])
            self.found = {place: self.found[place] for place in best[: 2 * self.per_axis**2]}

    def lattice(self, count: int) -> list[Place]:
        rows, cols = (
            {int((k + 0.5) * len(axis) / count) for k in range(count)} for axis in self._spans
        )
        return list(product(rows, cols))

    def beside_found(self) -> set[Place]:
        height, width = map(len, self._spans)
        return {
            (row + down, col + across)
            for (row, col), down, across in product(self.found, (-1, 0, 1), (-1, 0, 1))
            if 0 <= row + down < height and 0 <= col + across < width
        } - self._tried

    def scout(self) -> list[Place]:
        """Search the area in large blocks, and return the places with data in the first such."""
        corners = list(product(*(range(0, len(axis), self._scouted) for axis in self._spans)))
        for (index,) in _batches(len(corners), 1):
            top, left = corners[index]
            rows, cols = (
                self._spans[0][top:][: self._scouted],
                self._spans[1][left:][: self._scouted],
            )
            block = slice(rows[0].start, rows[-1].stop), slice(cols[0].start, cols[-1].stop)
            present = _has_data(self._read([block], 0)[0])
            for axis, spans in enumerate((rows, cols)):
                starts = [span.start - spans[0].start for span in spans]
                present = np.logical_or.reduceat(present, starts, axis)
            if present.any():
                return [(top + int(row), left + int(col)) for row, col in np.argwhere(present)]
        return []

    def patches(self) -> list[Patch]:
        most = max((share for share, _ in self.found.values()), default=0)
        return [patch for share, patch in self.found.values() if share > 0.02 * most]


def _cut(span: slice, side: float) -> list[slice]:
    count = max(1, round((span.stop - span.start) / side))
    edges = np.linspace(span.start, span.stop, count + 1).round().astype(int).tolist()
    return [slice(*pair) for pair in pairwise(edges)]


def _batches(count: int, size: int) -> Iterator[np.ndarray]:
    order, number = np.random.default_rng(0).permutation(count), math.ceil(count / size)
    return (np.sort(order[first::number]) for first in range(number))


def _has_data(patch: Patch) -> np.ndarray:
    """The fine pixels that have data, under a coarse one that has."""
    fine, coarse = patch.fine[0], patch.coarse
    if not coarse.values.size:
        return np.zeros(fine.values.shape[1:], bool)
    rows, cols = (
        np.clip(np.rint((lines - centres[0]) / step), 0, len(centres) - 1).astype(int)
        for lines, centres, step in zip(
            (fine.rows, fine.cols), (coarse.rows, coarse.cols), coarse.step, strict=True
        )
    )
    present = np.logical_or.reduce([np.isfinite(date[0].values).any(0) for date in patch.dates])
    return present & np.isfinite(coarse.values).any(0)[np.ix_(rows, cols)]

"""Choose the days: first those that add most detail, then more until the ground is covered."""

from __future__ import annotations

import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from cmlptr_geo.catalog import agreement, sampling
from cmlptr_geo.catalog.area import Area
from cmlptr_geo.catalog.candidates import Candidate, Granule
from cmlptr_geo.core.grid import Window
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers import InputImage
from cmlptr_geo.readers.storage import remote
from cmlptr_geo.settings import ReadSettings

LEAST_COVER = 0.005  # the share of the area that is worth another day, or a warning

# Each round has the most days that it samples, and the windows that it reads of each.
_ROUNDS = (40, 4), (8, 9)
_MOST_MASKS_READ = 40  # days, beyond those taken for their detail
_NEARLY_AS_MUCH = 0.8  # of the largest gain in cover; among such days the best match is taken
_THREADS = 4


@dataclass(frozen=True)
class Ranking:
    """`ranked` has every candidate, those `taken` first. `uncovered` are the area's points at which
    none of those has unmasked data."""

    taken: list[Candidate]
    ranked: list[Candidate]
    uncovered: np.ndarray


@dataclass(frozen=True)
class Chooser:
    """Takes at most `most` days for an area of the cube."""

    cube: InputImage
    area: Area
    reading: ReadSettings
    most: int

    def choose(self, candidates: Sequence[Candidate]) -> Ranking:
        """A day that lacks its finest bands is taken only for ground that no other covers."""
        places = sampling.cube_samples(self.cube, self.area, _ROUNDS[-1][1])
        if not places:
            raise CmlptrError(
                f"{self.cube.name} has no data to compare images with; check its masks"
            )
        whole = self._by_detail([c for c in candidates if not c.shortfall], places)
        lacking = [candidate for candidate in candidates if candidate.shortfall]
        if not any(candidate.score and candidate.score.taken for candidate in whole):
            lacking = self._by_detail(lacking, places)
        taken = [c for c in (*whole, *lacking) if c.score and c.score.taken]
        taken = [candidate for candidate in taken if self._measure(candidate).any()]
        if any(candidate.used for candidate in candidates):  # or the host is down
            for others in (whole, lacking):
                taken = self._with_cover(taken, others)
        ranked = list(dict.fromkeys([*taken, *whole, *lacking]))
        return Ranking(taken, ranked, self._uncovered(taken))

    def share_of_data(self, points: np.ndarray) -> float:
        """The share of the area that these points make up, but for where the cube has no data."""
        if points.mean() < LEAST_COVER:
            return float(points.mean())
        return float(points.mean()) * sampling.share_with_data(
            self.cube, self.area.points[:, points]
        )

    def _by_detail(
        self, candidates: list[Candidate], places: Sequence[tuple[Window, np.ndarray]]
    ) -> list[Candidate]:
        """Score the days in rounds, fewer days and more windows each time; the best come first."""
        patience = time.monotonic() + 2 * remote.STALL_SECONDS

        def sample(windows: Sequence[Window], candidate: Candidate) -> None:
            # A host that has kept every day waiting so far would keep the rest waiting too.
            if time.monotonic() < patience or any(other.used for other in candidates):
                candidate.read(self.cube, self.reading, partial(self._sample, windows))

        for size, count in _ROUNDS:
            windows, values = zip(*places[:count], strict=True)
            entered = [c for c in candidates if not c.has_failed][: max(size, 2 * self.most)]
            pool = ThreadPoolExecutor(_THREADS)
            try:
                list(pool.map(partial(sample, windows), entered))
            finally:
                pool.shutdown(wait=False, cancel_futures=True)  # an interrupt need not wait
            for candidate in entered:
                candidate.score = None
            if not (entered := [candidate for candidate in entered if candidate.used]):
                break
            samples = [_mosaicked(candidate.used) for candidate in entered]
            footprints = [candidate.footprint for candidate in entered]
            scores = agreement.rank(np.stack(values), samples, footprints, self.most)
            for index, score in scores.items():
                entered[index].score = score
            candidates = list(dict.fromkeys([*(entered[index] for index in scores), *candidates]))
            if count >= len(places):
                break
        return candidates

    def _sample(self, windows: Sequence[Window], tile: Granule) -> None:
        assert tile.image
        for window in windows[len(tile.samples) :]:
            tile.samples.append(sampling.fine_sample(tile.image, self.area, window))

    def _with_cover(self, taken: list[Candidate], ranked: list[Candidate]) -> list[Candidate]:
        """Add days for the ground that those taken lack. At the limit, a new day replaces one that
        covers less ground of its own. A day's masks are read only once it is the best on paper."""
        others, reads = [c for c in ranked if c not in taken], 0
        while others:
            missing = self._uncovered(taken)
            gains = [missing & (c.footprint if c.clear is None else c.clear) for c in others]
            shares = np.mean(gains, axis=1)
            if shares.max() < LEAST_COVER:
                break
            index = int(np.argmax(shares >= _NEARLY_AS_MUCH * shares.max()))
            best, gain = others[index], self.share_of_data(gains[index])
            if gain >= LEAST_COVER and best.clear is None and reads < _MOST_MASKS_READ:
                self._measure(best)
                reads += 1
                continue
            others.remove(best)
            if gain >= LEAST_COVER and best.clear is not None:
                taken = self._within_limit([*taken, best])
        return taken

    def _within_limit(self, taken: list[Candidate]) -> list[Candidate]:
        """If there is one day too many, without the last of those whose loss uncovers least."""
        if len(taken) <= self.most:
            return taken
        choices = [[c for c in taken if c is not dropped] for dropped in reversed(taken)]
        losses = np.array([self._uncovered(choice).mean() for choice in choices])
        return choices[int(np.argmax(losses < losses.min() + LEAST_COVER))]

    def _measure(self, candidate: Candidate) -> np.ndarray:
        """Find where a day is clear, all over the area."""
        found = [np.zeros(self.area.points.shape[1], bool)]

        def measure(tile: Granule) -> None:
            assert tile.image
            found.append(tile.footprint & sampling.clear_points(tile.image, self.area))

        candidate.read(self.cube, self.reading, measure)
        candidate.clear = np.any(found, axis=0)
        return candidate.clear

    def _uncovered(self, taken: Sequence[Candidate]) -> np.ndarray:
        clear = [candidate.clear for candidate in taken if candidate.clear is not None]
        return ~np.any([np.zeros(self.area.points.shape[1], bool), *clear], axis=0)


def _mosaicked(tiles: Sequence[Granule]) -> np.ndarray:
    """A day's (window, band, y, x) sample: each pixel from the first tile that has it."""

    def filled(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(first).all(axis=1, keepdims=True), second, first)

    return reduce(filled, (np.stack(tile.samples) for tile in tiles))

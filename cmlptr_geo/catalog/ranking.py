"""Sample the candidates in rounds, fewer days and more windows each time, and judge each."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from cmlptr_geo.align import checks
from cmlptr_geo.catalog import agreement, sampling
from cmlptr_geo.catalog.area import Area
from cmlptr_geo.catalog.candidates import Candidate
from cmlptr_geo.catalog.choice import Verdict
from cmlptr_geo.core.grid import Window
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers import InputImage, open_cube
from cmlptr_geo.readers.storage import remote

# Each round has the most days that it looks at, and the windows that it reads of each.
_ROUNDS = (40, 4), (8, 9)
_THREADS = 4


@dataclass(eq=False)
class Trial:
    """What has been read of a candidate, and how it fared."""

    candidate: Candidate
    source: InputImage | None = None
    samples: list[np.ndarray] = field(default_factory=list)
    score: agreement.Score | None = None
    failure: str | None = None

    @property
    def taken(self) -> bool:
        return bool(self.score and self.score.taken)

    def verdict(self, most: int) -> Verdict:
        candidate, score = self.candidate, self.score
        figures: dict[str, Any] = {}
        if score:
            figures = {key: round(getattr(score, key), 3) for key in ("clear", "agreement", "gain")}
        ids = tuple(str(item["id"]) for item in candidate.items)
        reason = self._reason(most)
        return Verdict(str(candidate.day), candidate.collection, ids, self.taken, reason, **figures)

    def _reason(self, most: int) -> str:
        if not (score := self.score):
            return f"unusable: {self.failure}" if self.failure else "not sampled"
        adds = score.gain >= agreement.LEAST_GAIN_DB
        if score.taken:
            return "taken" if adds else "taken, to cover the cube"
        if not score.clear:
            return "masked or empty in the sample"
        if score.agreement < 0.2:
            return "does not look like the cube"
        return f"not among the best {most}" if adds else "adds too little"


def ranked(
    candidates: Sequence[Candidate],
    cube: InputImage,
    area: Area,
    open_day: Callable[[Sequence[Any]], xr.DataArray],
    most: int,
) -> list[Trial]:
    """A trial for each candidate; the `most` or fewer that are taken come first."""
    places = sampling.cube_samples(cube, area, _ROUNDS[-1][1])
    if not places:
        raise CmlptrError(f"{cube.name} has no data to compare images with; check its masks")
    trials = [Trial(candidate) for candidate in candidates]
    patience = time.monotonic() + 2 * remote.STALL_SECONDS

    def read(trial: Trial, windows: Sequence[Window]) -> None:
        # A host that has kept every day waiting so far would keep the rest waiting too.
        if time.monotonic() > patience and not any(other.samples for other in trials):
            return
        try:
            if not trial.source:
                trial.source = open_cube(open_day(trial.candidate.items), None, "an item", "msi")
                checks.pixel_ratio(cube, trial.source)
            for window in windows[len(trial.samples) :]:
                trial.samples.append(sampling.fine_sample(trial.source, area, window))
        except CmlptrError as error:
            trial.failure, trial.score, trial.samples = str(error), None, []

    for size, count in _ROUNDS:
        windows, values = zip(*places[:count], strict=True)
        entered = [trial for trial in trials if not trial.failure][: max(size, 2 * most)]
        pool = ThreadPoolExecutor(_THREADS)
        try:
            list(pool.map(read, entered, [windows] * len(entered)))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)  # an interrupt need not wait
        if not (entered := [trial for trial in entered if trial.samples]):
            break
        samples = [np.stack(trial.samples) for trial in entered]
        footprints = [trial.candidate.footprint for trial in entered]
        scores = agreement.rank(np.stack(values), samples, footprints, most)
        for index, score in scores.items():
            entered[index].score = score
        trials = list(dict.fromkeys([*(entered[index] for index in scores), *trials]))
        if count >= len(places):
            break
    return trials

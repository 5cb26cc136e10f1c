"""What all formats share: the lock, resuming, the scale of int16, and the loop over tiles."""

from __future__ import annotations

import logging
import math
import uuid
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any, Protocol, TypeVar

from cmlptr_geo.errors import CmlptrError, CmlptrWarning
from cmlptr_geo.settings import WriteSettings
from cmlptr_geo.writers.commit.journal import Journal, Record, open_journal
from cmlptr_geo.writers.commit.target import disk_errors
from cmlptr_geo.writers.quantise import OutOfRange, Storage, peak_of, scale_for
from cmlptr_geo.writers.raster import Raster
from cmlptr_geo.writers.schedule import Index, Step

logger = logging.getLogger(__name__)

Progress = Callable[[int, int], object]
"""Called with the tiles done and the tiles in all."""


class Sink(Protocol):
    """An unfinished output, made from its folder and its storage."""

    def restore(self, records: list[Record]) -> list[Record]:
        """Get ready for tiles, and return the records of those that are still intact."""

    def step(self, corner: Index) -> Step:
        """What a worker does with the Tile at `corner`, which is None if it has no data."""

    def store(self, result: Any) -> Record:
        """Take what a step returned."""


AnySink = TypeVar("AnySink", bound=Sink)


@contextmanager
def streamed(
    raster: Raster,
    path: Path,
    settings: WriteSettings,
    make_sink: Callable[[Path, Storage], AnySink],
    progress: Progress | None,
) -> Iterator[tuple[AnySink, list[Record]]]:
    """Put every tile into a sink, then yield it with its records, to be finished and published."""
    chosen = {k: v for k, v in asdict(settings).items() if k not in ("overwrite", "resume")}
    identity = {"output": chosen | {"co": chosen["co"] or {}}, **raster.identity()}

    with open_journal(path) as journal:

        def begin(scale: float) -> None:
            # A folder of its own, out of reach of tasks that outlive a killed run.
            with disk_errors(path):
                journal.begin(identity, {"scale": scale, "folder": uuid.uuid4().hex[:8]})

        def fill() -> AnySink:
            folder = journal.folder / journal.state["folder"]
            with disk_errors(path):
                folder.mkdir(exist_ok=True)
                sink = make_sink(folder, Storage(settings.dtype, journal.state["scale"]))
                journal.keep(sink.restore(journal.records))
            _add_tiles(raster, sink, journal, progress)
            return sink

        if settings.resume:
            journal.resume(identity)
        if not journal.state:
            begin(scale_for(raster.peak or _measure(raster)) if settings.dtype == "int16" else 1.0)
        try:
            sink = fill()
        except OutOfRange:
            warnings.warn(
                f"some values do not fit int16 at scale {journal.state['scale']:g}, so {path} "
                "is written again at a coarser scale; --dtype float32 needs none",
                CmlptrWarning,
                stacklevel=5,
            )
            begin(scale_for(_measure(raster)))
            sink = fill()
        with disk_errors(path, resumable=True):
            yield sink, journal.records


def _add_tiles(raster: Raster, sink: Sink, journal: Journal, progress: Progress | None) -> None:
    corners = raster.corners()
    kept = {tuple(record["tile"]) for record in journal.records}
    if kept:
        logger.info("Resuming %s: %d of %d tiles are kept", journal.target, len(kept), len(corners))
    if progress:
        progress(len(kept), len(corners))
    # All bands of one place in a row, so that what they share is soon let go.
    missing = sorted(corners.keys() - kept, key=lambda index: index[1:] + index[:1])
    steps = {index: sink.step(corners[index]) for index in missing}
    with closing(raster.each_tile(steps)) as results:
        for index, result in results:
            with disk_errors(journal.target, resumable=True):
                journal.add({"tile": index, **sink.store(result)})
            del result  # or it would stay in memory while the next one arrives
            if progress:
                progress(len(journal.records), len(corners))


def _measure(raster: Raster) -> float:
    logger.info("Finding the largest value, to choose the scale of int16")
    steps = dict.fromkeys(raster.corners(), peak_of)
    peak = max(peak for _, peak in raster.each_tile(steps))
    if math.isinf(peak):
        raise CmlptrError("int16 cannot hold the array's infinite values; use --dtype float32")
    return peak

"""What all formats share: the lock, resuming, the scale of int16, and the loop over tiles."""

from __future__ import annotations

import logging
import math
import uuid
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from cmlptr_geo.core.factors import Tile
from cmlptr_geo.errors import CmlptrError, CmlptrWarning
from cmlptr_geo.settings import WriteSettings
from cmlptr_geo.writers.commit.journal import (
    Journal,
    Record,
    TilesDiscarded,
    open_journal,
    unfinished_run,
)
from cmlptr_geo.writers.commit.target import check_target, disk_errors, publish
from cmlptr_geo.writers.computing import Index, Step
from cmlptr_geo.writers.formats import Format
from cmlptr_geo.writers.metadata.descriptions import stac_item
from cmlptr_geo.writers.metadata.sidecars import may_write_style, stac_path, style_path
from cmlptr_geo.writers.metadata.style import DisplaySampler, qgis_style
from cmlptr_geo.writers.quantise import OutOfRange, Storage, peak_of, scale_for
from cmlptr_geo.writers.raster import Raster

logger = logging.getLogger(__name__)

Progress = Callable[[int, int], object]
"""Called with the tiles done and the tiles in all."""


@dataclass(frozen=True)
class Finished:
    """A whole output that still lies in its run's folder.

    `texts` are its format's own sidecars. `parts` are further files, by the names that they take.
    """

    whole: Path
    texts: dict[Path, str] = field(default_factory=dict)
    parts: dict[str, Path] = field(default_factory=dict)


class Sink(Protocol):
    """An unfinished output, made from its folder and its storage."""

    def restore(self, records: list[Record]) -> list[Record]:
        """Get ready for tiles, and return the records of those that are still intact."""

    def step(self, corner: Index) -> Step:
        """How a worker encodes the tile whose first band, row and column are `corner`."""

    def store(self, result: Any) -> Record:
        """Take what a step returned."""

    def finish(self, records: list[Record]) -> Finished:
        """Make the output whole, once all tiles are stored."""


def stream(
    raster: Raster,
    path: Path,
    kind: Format,
    settings: WriteSettings,
    make_sink: Callable[[Path, Storage], Sink],
    progress: Progress | None,
) -> None:
    """Put every tile into a sink, then give the finished output the name `path`."""
    chosen = {k: v for k, v in asdict(settings).items() if k not in ("overwrite", "resume")}
    identity = {"output": chosen | {"co": chosen["co"] or {}}, **raster.identity()}
    raster.stamps.check()

    with open_journal(path) as journal:

        def begin(scale: float) -> None:
            # A folder of its own, out of reach of tasks that outlive a killed run.
            with disk_errors(path):
                journal.begin(identity, {"scale": scale, "folder": uuid.uuid4().hex[:8]})

        def fill() -> tuple[Sink, Storage]:
            folder = journal.folder / journal.state["folder"]
            storage = Storage(settings.dtype, journal.state["scale"])
            with disk_errors(path):
                folder.mkdir(exist_ok=True)
            sink = make_sink(folder, storage)  # may read the inputs, whose faults are their own
            with disk_errors(path):
                journal.keep(sink.restore(journal.records))
            _add_tiles(raster, sink, journal, progress)
            return sink, storage

        if settings.resume:
            journal.resume(identity)
        elif unfinished_run(path) is not None:
            _warn(
                f"the finished tiles of an interrupted run on {path.name} are discarded;"
                " to go on with such a run, pass --resume",
                TilesDiscarded,
            )
        if not journal.state:
            begin(scale_for(raster.peak or _measure(raster)) if settings.dtype == "int16" else 1.0)
        try:
            sink, storage = fill()
        except OutOfRange:
            _warn(
                f"some values do not fit int16 at scale {journal.state['scale']:g}, so {path} "
                "is written again at a coarser scale; --dtype float32 needs none"
            )
            begin(scale_for(_measure(raster)))
            sink, storage = fill()

        with disk_errors(path):
            finished = sink.finish(journal.records)
            texts = dict(finished.texts)
            if settings.stac:
                texts[stac_path(path)] = stac_item(raster, storage, path, kind, settings.cog)
            if kind.has_style and may_write_style(path):
                samples = [record["display"] for record in journal.records]
                texts[style_path(path)] = qgis_style(raster.bands, samples, path.name)
            elif kind.has_style:
                logger.info(
                    "No QGIS style is written: %s would replace yours or restyle another layer",
                    style_path(path),
                )
            # Hours may have passed.
            raster.stamps.check()
            check_target(path, settings, raster.inputs, kind)
            publish(finished.whole, path, texts, raster.inputs, finished.parts)


def _warn(message: str, kind: type[CmlptrWarning] = CmlptrWarning) -> None:
    warnings.warn(message, kind, stacklevel=7)  # the caller of the accessor's method


def _add_tiles(raster: Raster, sink: Sink, journal: Journal, progress: Progress | None) -> None:
    corners, sampler = raster.corners(), DisplaySampler.of(raster)
    kept = {tuple(record["tile"]) for record in journal.records}
    if kept:
        logger.info("Resuming %s: %d of %d tiles are kept", journal.target, len(kept), len(corners))
    if progress:
        progress(len(kept), len(corners))

    def store(index: Index, result: tuple[Any, Record]) -> None:
        encoded, display = result
        with disk_errors(journal.target):
            journal.add({"tile": index, "display": display, **sink.store(encoded)})
        if progress:
            progress(len(journal.records), len(corners))

    # All bands of one place in a row, so that what they share is soon let go.
    missing = sorted(corners.keys() - kept, key=lambda index: index[1:] + index[:1])
    steps = {i: partial(_encode, sink.step(corners[i]), sampler, corners[i]) for i in missing}
    if steps:
        raster.for_each_tile("encode", steps, store)


def _encode(
    step: Step, sampler: DisplaySampler, corner: Index, tile: Tile | None
) -> tuple[Any, Record]:
    return step(tile), sampler.sample(corner, tile)


def _measure(raster: Raster) -> float:
    logger.info("Finding the largest value, to choose the scale of int16")
    peak = max(raster.map_tiles("peak", peak_of))
    if math.isinf(peak):
        raise CmlptrError("int16 cannot hold the array's infinite values; use --dtype float32")
    return peak

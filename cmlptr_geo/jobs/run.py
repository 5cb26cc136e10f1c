"""Take one job from its files to its outputs: check, calibrate, write."""

from __future__ import annotations

import logging
import math
import os
import shutil
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import xarray as xr
from dask.utils import format_bytes

from cmlptr_geo import fusion, readers, writers
from cmlptr_geo.catalog import CHOICE_TAG, Choice, find
from cmlptr_geo.core.arrays.labelled import bands_of
from cmlptr_geo.errors import CmlptrWarning
from cmlptr_geo.jobs import fingerprints
from cmlptr_geo.jobs.cluster import Cluster
from cmlptr_geo.jobs.failures import worker_deaths_explained
from cmlptr_geo.jobs.job import Job, Output, current_scene, outputs_of, warnings_by_scene
from cmlptr_geo.jobs.pending import pending_outputs
from cmlptr_geo.writers.formats import COMPACT
from cmlptr_geo.writers.raster import written_bands

_log = logging.getLogger(__name__)
_COMPACT_MAPS = 20  # about the most that a compact output stores

ProgressFor = Callable[[str], AbstractContextManager[writers.Progress]]
"""Given an output's name, a context in which to report its progress."""


@dataclass(frozen=True, eq=False)
class PlannedJob:
    """A job whose own inputs are open. A catalogue is searched only once the `plan` is needed, so
    outputs that are done, or cannot be written, cost no request."""

    job: Job
    hsi: xr.DataArray
    msi: list[xr.DataArray]
    band_count: int
    memory_limit: int

    @cached_property
    def _found(self) -> tuple[Choice | None, list[xr.DataArray]]:
        job = self.job
        if self.msi:
            return None, self.msi
        earlier = [
            Choice.from_tag(writers.stored_tag(output.path, CHOICE_TAG))
            for output in outputs_of(job)
            if output.writing.resume and output.kind != "report"
        ]
        return find(self.hsi, job.searching, job.fusing, job.msi_reading, [*filter(None, earlier)])

    @property
    def choice(self) -> Choice | None:
        return self._found[0]

    @cached_property
    def plan(self) -> fusion.Plan:
        return fusion.plan(self.hsi, self._found[1], self.job.fusing, self.memory_limit)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.band_count, *self.plan.grid.shape)

    @property
    def inputs(self) -> list[Path]:
        read = self.plan.pair.input_files if self.msi else readers.input_files(self.hsi)
        # `Path.is_file` would raise for a list of wavelengths that is too long for a name.
        return [*read, *filter(os.path.isfile, self.job.named_inputs())]

    def fingerprint(self, output: Output) -> str:
        return str(fingerprints.Fingerprint.of(output, self.job, self.inputs))

    def pending(self, *, afresh: bool = False) -> list[Output]:
        """The outputs that are not done yet. Raises if one cannot be written."""
        pair = self.plan.pair if self.msi else None
        return pending_outputs(self.job, self.inputs, pair, afresh=afresh)

    def bytes_needed(self, output: Output) -> int:
        bands = {"output": self.band_count, "uncertainty": 2, "report": 0}[output.kind]
        writing = output.writing
        if output.format is COMPACT:
            bands, writing = min(bands, _COMPACT_MAPS), replace(writing, dtype="float32")
        return writers.bytes_needed((bands, *self.plan.grid.shape), writing)


def plan_job(job: Job, cluster: Cluster) -> PlannedJob:
    hsi, msi = readers.open_pair([job.hsi, *job.msi], job.hsi_reading, job.msi_reading)
    count = len(written_bands(bands_of(hsi), job.writing.bands))
    return PlannedJob(job, hsi, msi, count, cluster.memory_limit)


def calibrate(planned: PlannedJob, pending: list[Output], cluster: Cluster) -> fusion.Fusion:
    """Calibrate here while the workers start."""
    for output in pending:
        needed, free = planned.bytes_needed(output), shutil.disk_usage(output.path.parent).free
        if needed > free:
            warnings.warn(
                f"{output.path} may take up to {format_bytes(needed)},"
                f" and its disk has {format_bytes(free)} free",
                CmlptrWarning,
                stacklevel=1,
            )
    cluster.expect(math.prod(planned.shape), planned.plan.pair.input_files)
    bands, rows, columns = planned.shape
    _log.info("Calibrating, for %d bands of %d x %d pixels", bands, columns, rows)
    return fusion.prepare(planned.plan)


@worker_deaths_explained()
def write(
    planned: PlannedJob, fused: fusion.Fusion, output: Output, progress_for: ProgressFor
) -> None:
    mark = planned.fingerprint(output)
    if output.kind == "report":
        from cmlptr_geo.quality.report import write_report

        with writers.replacing(output.path) as temporary:
            write_report(fused, temporary, warnings_by_scene[current_scene.get()])
            fingerprints.mark_report(temporary, mark)
            fused.plan.stamps.check()
    else:
        array = fused.cube() if output.kind == "output" else fused.uncertainty()
        array = array.assign_attrs({fingerprints.FINGERPRINT_TAG: mark})
        if planned.choice:
            array.attrs[CHOICE_TAG] = planned.choice.as_tag()
        with progress_for(output.path.name) as progress:
            writers.write(array, output.path, output.writing, progress=progress)
    _log.info("Wrote %s", output.path)


def run_job(job: Job, cluster: Cluster, progress_for: ProgressFor) -> None:
    cluster.join()
    planned = plan_job(job, cluster)
    if pending := planned.pending():
        with writers.reserved(output.path for output in pending):
            fused = calibrate(planned, pending, cluster)
            cluster.wait()
            for output in pending:
                write(planned, fused, output, progress_for)

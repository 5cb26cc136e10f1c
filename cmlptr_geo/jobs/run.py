"""Take one job from its files to its outputs: check, calibrate, write."""

from __future__ import annotations

import logging
import math
import shutil
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

from dask.utils import format_bytes

from cmlptr_geo import fusion, writers
from cmlptr_geo.errors import CmlptrWarning
from cmlptr_geo.jobs import fingerprints
from cmlptr_geo.jobs.cluster import Cluster
from cmlptr_geo.jobs.failures import worker_deaths_explained
from cmlptr_geo.jobs.job import Job
from cmlptr_geo.jobs.outputs import Output
from cmlptr_geo.jobs.pending import pending_outputs
from cmlptr_geo.readers import open_raster

_log = logging.getLogger(__name__)

ProgressFor = Callable[[str], AbstractContextManager[writers.Progress]]
"""Given an output's name, a context in which to report its progress."""


@dataclass(frozen=True)
class PlannedJob:
    """A job whose inputs fit together. No pixel has been read."""

    job: Job
    plan: fusion.Plan

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.plan.band_count, *self.plan.grid.shape)

    @property
    def inputs(self) -> list[Path]:
        named = (path for path in self.job.named_inputs() if path.is_file())
        return [*self.plan.pair.input_files, *named]

    def fingerprint(self, output: Output) -> str:
        return str(fingerprints.Fingerprint.of(output, self.job, self.inputs))

    def pending(self, *, afresh: bool = False) -> list[Output]:
        """The outputs that are not done yet. Raises if one cannot be written."""
        return pending_outputs(self.job, self.inputs, self.plan.pair, afresh=afresh)

    def bytes_needed(self, output: Output) -> int:
        bands = {"output": self.plan.band_count, "uncertainty": 2, "report": 0}[output.kind]
        return writers.bytes_needed((bands, *self.plan.grid.shape), output.writing)


def plan_job(job: Job, cluster: Cluster) -> PlannedJob:
    hsi = open_raster(job.hsi, **vars(job.hsi_reading))
    msi = open_raster(job.msi[0] if len(job.msi) == 1 else job.msi, **vars(job.msi_reading))
    return PlannedJob(job, fusion.plan(hsi, msi, job.fusing, memory_limit=cluster.memory_limit))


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
            write_report(fused, temporary)
            fingerprints.mark_report(temporary, mark)
    else:
        array = fused.cube() if output.kind == "output" else fused.uncertainty()
        array = array.assign_attrs({fingerprints.FINGERPRINT_TAG: mark})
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

"""Run many jobs on one cluster, a few at a time. One that fails does not stop the rest."""

from __future__ import annotations

import contextlib
import logging
import threading
import time
from collections.abc import Generator, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass, replace
from typing import Literal

from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.jobs import run
from cmlptr_geo.jobs.cluster import Cluster
from cmlptr_geo.jobs.failures import describe
from cmlptr_geo.jobs.job import Job, current_scene
from cmlptr_geo.jobs.outputs import outputs_of
from cmlptr_geo.jobs.pending import method_note
from cmlptr_geo.writers import Progress, reserved
from cmlptr_geo.writers.commit.journal import CannotResume

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outcome:
    """How a scene ended. It is "skipped" if an earlier run had done it."""

    name: str
    status: Literal["done", "skipped", "failed", "pending"] = "pending"
    seconds: float = 0.0
    error: str | None = None
    warnings: tuple[str, ...] = ()


def run_batch(
    jobs: Mapping[str, Job], cluster: Cluster, in_flight: int, progress_for: run.ProgressFor
) -> Generator[Outcome]:
    """Yield each outcome as its scene ends. Closing this stops the scenes at their next tile."""
    runner = _Runner(cluster, progress_for)
    pool = ThreadPoolExecutor(in_flight, "scene")
    try:
        for future in as_completed([pool.submit(runner.attempt, *item) for item in jobs.items()]):
            yield future.result()
    finally:
        runner.stopping.set()
        pool.shutdown(wait=False, cancel_futures=True)


class _Runner:
    def __init__(self, cluster: Cluster, progress_for: run.ProgressFor) -> None:
        self.stopping = threading.Event()
        self._cluster = cluster
        self._progress_for = progress_for
        # One scene calibrates while others are written. That bounds this process's memory, and
        # Python's record of warnings, which is not per thread, stays with its scene.
        self._calibrating = threading.Lock()

    def attempt(self, name: str, job: Job) -> Outcome:
        current_scene.set(name)
        start = time.monotonic()
        try:
            with contextlib.ExitStack() as locks:
                outcome = self._run(name, job, locks)
        except Exception as error:
            outcome = Outcome(name, "failed", error=describe(error))
            if not self.stopping.is_set():
                _log.error("%s", outcome.error, exc_info=_log.isEnabledFor(logging.DEBUG))
        return replace(outcome, seconds=round(time.monotonic() - start, 2))

    def _run(self, name: str, job: Job, locks: contextlib.ExitStack) -> Outcome:
        with self._calibrating:
            self._stop_if_asked()
            planned = run.plan_job(job, self._cluster)
            for output in outputs_of(job):
                output.path.parent.mkdir(parents=True, exist_ok=True)
            pending = planned.pending(afresh=job.writing.overwrite)
            if not pending:
                return Outcome(name, "skipped", warnings=method_note(job))
            locks.enter_context(reserved(output.path for output in pending))
            fused = run.calibrate(planned, pending, self._cluster)
        self._cluster.wait()
        for output in pending:
            self._stop_if_asked()
            try:
                run.write(planned, fused, output, self._progress)
            except CannotResume:
                _log.warning("an unfinished run had other inputs or settings; starting afresh")
                afresh = replace(output, writing=replace(output.writing, resume=False))
                run.write(planned, fused, afresh, self._progress)
        return Outcome(name, "done", warnings=fused.warnings)

    @contextlib.contextmanager
    def _progress(self, label: str) -> Iterator[Progress]:
        with self._progress_for(label) as progress:

            def report(done: int, total: int) -> None:
                self._stop_if_asked()
                progress(done, total)

            yield report

    def _stop_if_asked(self) -> None:
        if self.stopping.is_set():
            raise CmlptrError("the run was interrupted")

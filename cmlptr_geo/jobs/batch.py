"""Run many jobs on one cluster, a few at a time, and summarise how each ended."""

from __future__ import annotations

import contextlib
import json
import logging
import threading
import time
from collections import Counter
from collections.abc import Collection, Generator, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Literal

from cmlptr_geo._version import __version__
from cmlptr_geo.core.quiet import ignoring
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.jobs import run
from cmlptr_geo.jobs.cluster import Cluster
from cmlptr_geo.jobs.failures import describe
from cmlptr_geo.jobs.job import Job, current_scene, outputs_of
from cmlptr_geo.jobs.pending import method_note
from cmlptr_geo.writers import Progress, replacing, reserved
from cmlptr_geo.writers.commit.journal import HOW_TO_RESUME, CannotResume, TilesDiscarded

_log = logging.getLogger(__name__)
SUMMARY_VERSION = 1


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
    """Yield each outcome as its scene ends. One that fails does not stop the rest.

    Closing this stops the scenes at their next tile.
    """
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
            reason = describe(error).replace(HOW_TO_RESUME, "run the batch again")
            outcome = Outcome(name, "failed", error=reason)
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
                _log.warning(
                    "an unfinished run had other inputs or settings, so its tiles are discarded"
                )
                afresh = replace(output, writing=replace(output.writing, resume=False))
                with ignoring(TilesDiscarded):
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


def _counts(outcomes: Collection[Outcome]) -> dict[str, int]:
    found = Counter(outcome.status for outcome in outcomes)
    return {"done": 0, "skipped": 0, "failed": 0, "pending": 0} | dict(found.items())


def check_summary_path(path: Path, jobs: Mapping[str, Job]) -> None:
    """A summary replaces an earlier one, and nothing else."""
    taken = [file for job in jobs.values() for output in outputs_of(job) for file in output.files()]
    is_free = path.resolve() not in map(Path.resolve, taken)
    if path.exists() and not path.is_file():
        is_free = False
    elif is_free and path.exists() and path.stat().st_size:
        with path.open("rb") as file:
            is_free = b'"cmlptr_version"' in file.read(100)
    if not is_free:
        raise CmlptrError(f"the summary would replace {path}; name another file with --summary")


def write_summary(path: Path, jobs: Mapping[str, Job], outcomes: Collection[Outcome]) -> None:
    summary = {
        "version": SUMMARY_VERSION,
        "cmlptr_version": __version__,
        "counts": _counts(outcomes),
        "scenes": [asdict(item) | {"output": str(jobs[item.name].output)} for item in outcomes],
    }
    with replacing(path) as temporary:
        temporary.write_text(json.dumps(summary, indent=2) + "\n", encoding="ascii")


def format_table(outcomes: Collection[Outcome]) -> str:
    rows = [("Scene", "Status", "Seconds", "Note")]
    for item in outcomes:
        note = item.error or "; ".join(item.warnings)
        rows.append((item.name, item.status, f"{item.seconds:.1f}", note))
    width = max(len(row[0]) for row in rows)
    lines = [
        f"{name:<{width}}  {status:<7}  {seconds:>7}  {note}".rstrip()
        for name, status, seconds, note in rows
    ]
    totals = ", ".join(f"{count} {status}" for status, count in _counts(outcomes).items() if count)
    return "\n".join([*lines, totals])

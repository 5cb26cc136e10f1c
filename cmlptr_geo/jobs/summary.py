"""How a batch went, as a table for people and as JSON for programs."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import asdict
from pathlib import Path

from cmlptr_geo._version import __version__
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.jobs.batch import Outcome
from cmlptr_geo.jobs.job import Job
from cmlptr_geo.jobs.outputs import outputs_of
from cmlptr_geo.writers import replacing

SUMMARY_VERSION = 1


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

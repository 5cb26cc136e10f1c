"""`cmlptr batch`."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import click

from cmlptr_geo.cli.dry_run import describe_plan
from cmlptr_geo.cli.options import settings_options
from cmlptr_geo.cli.progress import progress_bar
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.jobs.batch import (
    Outcome,
    check_summary_path,
    format_table,
    run_batch,
    write_summary,
)
from cmlptr_geo.jobs.cluster import Cluster
from cmlptr_geo.jobs.failures import EXPECTED, describe
from cmlptr_geo.jobs.job import Job, outputs_of
from cmlptr_geo.jobs.job_file import read_jobs
from cmlptr_geo.jobs.run import plan_job
from cmlptr_geo.settings import BatchSettings, ClusterSettings


@click.command()
@click.argument("job_file", metavar="JOBS.toml", type=Path)
@click.option(
    "--summary",
    type=Path,
    metavar="FILE.json",
    help="Where the summary goes. By default JOBS.summary.json, beside the job file.",
)
@click.option(
    "--overwrite",
    is_flag=True,
    help="Replace outputs made from other inputs or settings, or by an earlier method.",
)
@click.option("--dry-run", is_flag=True, help="Check the file and plan each scene; write nothing.")
@settings_options(BatchSettings, "pace")
@settings_options(ClusterSettings, "running")
def batch(
    job_file: Path,
    summary: Path | None,
    overwrite: bool,
    dry_run: bool,
    pace: BatchSettings,
    running: ClusterSettings,
) -> None:
    """Fuse many pairs on one cluster, skipping those that are done.

    \b
    version = 1
    [defaults]          # the settings of 'cmlptr fuse', with _ for -
    dtype = "int16"
    [[scene]]           # one for each pair; paths start at the job file
    hsi = "enmap.zip"
    msi = "sentinel2.SAFE"
    output = "fused/june.tif"
    """
    jobs = read_jobs(job_file)
    if overwrite:
        jobs = {
            name: replace(job, writing=replace(job.writing, overwrite=True))
            for name, job in jobs.items()
        }
    with Cluster(running) as cluster:
        if dry_run:
            failed = _show_plans(jobs, cluster)
        else:
            summary = summary or job_file.with_suffix(".summary.json")
            check_summary_path(summary, jobs)
            failed = _run(jobs, cluster, pace.in_flight, summary)
    if failed:
        raise CmlptrError(f"{failed} of {len(jobs)} scenes failed")


def _run(jobs: Mapping[str, Job], cluster: Cluster, in_flight: int, summary: Path) -> int:
    outcomes = {name: Outcome(name) for name in jobs}
    cluster.join()
    write_summary(summary, jobs, outcomes.values())
    try:
        with contextlib.closing(run_batch(jobs, cluster, in_flight, progress_bar)) as ended:
            for outcome in ended:
                outcomes[outcome.name] = outcome
                # A full disk must not stop the other scenes; the last attempt, below, reports it.
                with contextlib.suppress(CmlptrError):
                    write_summary(summary, jobs, outcomes.values())
    except KeyboardInterrupt as interrupt:
        interrupt.add_note("run the same command again to go on")
        raise
    finally:
        click.echo(format_table(outcomes.values()))
    write_summary(summary, jobs, outcomes.values())
    return sum(outcome.status == "failed" for outcome in outcomes.values())


def _show_plans(jobs: Mapping[str, Job], cluster: Cluster) -> int:
    failed = 0
    for name, job in jobs.items():
        try:
            planned = plan_job(job, cluster)
            text = describe_plan(planned, cluster)
            # Outputs in a folder that the run has yet to make cannot be in the way.
            if all(output.path.parent.is_dir() for output in outputs_of(job)):
                planned.pending(afresh=job.writing.overwrite)
        except EXPECTED as error:
            text = f"Failed:  {describe(error)}"
            failed += 1
        click.echo(f"{name}\n{text}\n")
    return failed

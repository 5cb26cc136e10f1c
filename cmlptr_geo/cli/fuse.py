"""`cmlptr fuse`."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import click

from cmlptr_geo.cli.dry_run import describe_plan
from cmlptr_geo.cli.options import GroupedCommand, settings_options
from cmlptr_geo.cli.progress import progress_bar
from cmlptr_geo.jobs.cluster import Cluster
from cmlptr_geo.jobs.job import Job
from cmlptr_geo.jobs.run import plan_job, run_job
from cmlptr_geo.settings import (
    CatalogSettings,
    ClusterSettings,
    FuseSettings,
    ReadSettings,
    WriteSettings,
)


def _output_path(_: click.Context, __: click.Parameter, text: str) -> Path:
    """A Path forgets the slash that says a folder was meant."""
    if text.endswith(("/", os.sep)) and Path(text).suffix.lower() != ".zarr":
        raise click.BadParameter(f"{text} is a folder; give a file name, such as {text}fused.tif")
    return Path(text)


@click.command(
    cls=GroupedCommand, common=("--catalog", "--aoi", "--dtype", "--overwrite", "--resume")
)
@click.argument("hsi")
@click.argument("msi", nargs=-1)
@click.option(
    "-o",
    "--output",
    callback=_output_path,
    required=True,
    metavar="OUT.tif",
    help="The GeoTIFF to write; or by its name a compact .vrt, a .zarr store, or ENVI's .bsq, "
    ".bil or .bip.",
)
@click.option(
    "--uncertainty", type=Path, metavar="FILE.tif", help="Also write each pixel's predicted error."
)
@click.option(
    "--report", type=Path, metavar="FILE.html", help="Also write a page to judge the result by."
)
@click.option(
    "--dry-run", is_flag=True, help="Print inputs, grid, tiles, memory and disk; write nothing."
)
@settings_options(CatalogSettings, "searching")
@settings_options(FuseSettings, "fusing")
@settings_options(WriteSettings, "writing")
@settings_options(ClusterSettings, "running")
@settings_options(ReadSettings, "hsi_reading", prefix="hsi")
@settings_options(ReadSettings, "msi_reading", prefix="msi")
def fuse(dry_run: bool, running: ClusterSettings, **parts: Any) -> None:
    """Fuse the coarse cube HSI with the fine image MSI.

    \b
    cmlptr fuse ENMAP.ZIP SENTINEL2.SAFE -o fused.tif --report report.html
    cmlptr fuse ENMAP.ZIP --catalog earth-search --aoi field.gpkg -o fused.tif

    Each is a raster, or a product's folder or ZIP. MSI may be several band files, tiles or dates;
    leave it out to find them with --catalog. The result has the bands of HSI on the grid of MSI.
    """
    if not (parts["msi"] or parts["searching"].catalog):
        raise click.UsageError("Missing argument 'MSI...'. Give a fine image, or --catalog.")
    job = Job(**parts)
    with Cluster(running) as cluster:
        if dry_run:
            planned = plan_job(job, cluster)
            click.echo(describe_plan(planned, cluster))
            planned.pending()
            return
        run_job(job, cluster, progress_bar)

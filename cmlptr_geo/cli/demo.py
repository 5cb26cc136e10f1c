"""`cmlptr demo`."""

from __future__ import annotations

from pathlib import Path

import click

from cmlptr_geo.cli.progress import progress_bar
from cmlptr_geo.quality.demo import CREDIT, FILES, run_demo
from cmlptr_geo.quality.metrics import score_table


@click.command()
@click.option(
    "-o",
    "--output",
    "folder",
    type=Path,
    default="cmlptr-demo",
    show_default=True,
    metavar="FOLDER",
    help="Where to leave the GeoTIFFs and the picture. An earlier demo there is replaced.",
)
@click.option("--overwrite", is_flag=True, help="Also replace other files of the same names.")
def demo(folder: Path, overwrite: bool) -> None:
    """Degrade a real AVIRIS scene, fuse it, and score the result."""
    with progress_bar("Fusing") as progress:
        scores = run_demo(folder, overwrite, progress)
    click.echo(f"{CREDIT}.\nThe scene's map position is nominal.\n")
    click.echo(score_table(scores))
    click.echo(f"\nIn {folder}:")
    for name, content in FILES.items():
        click.echo(f"  {name:18}{content}")

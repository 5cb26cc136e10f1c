"""`cmlptr evaluate`."""

from __future__ import annotations

import json
import math
from pathlib import Path

import click
import numpy as np
import xarray as xr

from cmlptr_geo.cli.options import Finite
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.quality.comparison import Comparison
from cmlptr_geo.quality.figures import angle_figure
from cmlptr_geo.quality.metrics import score_table
from cmlptr_geo.readers import input_files, open_raster
from cmlptr_geo.settings import WriteSettings
from cmlptr_geo.writers import check_target, replacing


@click.command()
@click.argument("reference")
@click.argument("fused", nargs=-1, required=True)
@click.option(
    "--ratio",
    type=Finite(min=1),
    metavar="RATIO",
    help="Coarse over fine pixel size, for ERGAS. By default it comes from the tags of FUSED.",
)
@click.option("--sam-map", type=Path, metavar="FILE.png", help="Also draw each spectral angle.")
@click.option("--overwrite", is_flag=True, help="Replace the picture if it exists.")
@click.option(
    "--json", "as_json", is_flag=True, help="Print JSON, with null for what is not finite."
)
def evaluate(
    reference: str,
    fused: tuple[str, ...],
    ratio: float | None,
    sam_map: Path | None,
    overwrite: bool,
    as_json: bool,
) -> None:
    """Score one or more FUSED cubes against the REFERENCE.

    Prints PSNR, ERGAS, SAM and SSIM as the CMlpTR paper defines them. Pixels are matched by map
    coordinates, and only values that both files have are scored.
    """
    truth = _one_date(reference)
    results = {path: _one_date(path) for path in fused}
    names = _short_names(results)
    comparisons = {names[path]: Comparison.of(truth, array) for path, array in results.items()}
    ratio = ratio or _tagged_ratio(list(results.values()))
    if sam_map:
        if sam_map.suffix.lower() != ".png":
            raise CmlptrError(f"--sam-map is {sam_map}; give a name that ends in .png")
        files = [file for array in (truth, *results.values()) for file in input_files(array)]
        check_target(sam_map, WriteSettings(overwrite=overwrite), files)

    scores = {name: comparison.scores(ratio) for name, comparison in comparisons.items()}
    if as_json:
        plain = {
            name: {key: x if math.isfinite(x) else None for key, x in row._asdict().items()}
            for name, row in scores.items()
        }
        click.echo(json.dumps(plain, indent=2))
    else:
        click.echo(score_table(scores))
    if sam_map:
        angles = {name: comparison.angle_map() for name, comparison in comparisons.items()}
        # The best result sets the scale, or a poor one beside it would leave it black.
        best = min(np.nanpercentile(angle, 99) for angle in angles.values())
        with replacing(sam_map) as temporary:
            angle_figure(angles, max(math.ceil(1.5 * best), 1)).savefig(temporary, dpi=120)


def _one_date(path: str) -> xr.DataArray:
    array = open_raster(path)
    if "time" in array.dims:
        raise CmlptrError(f"{path} holds {len(array)} images; give a file with just one")
    return array


def _short_names(results: dict[str, xr.DataArray]) -> dict[str, str]:
    """File names, or whole paths where those would not tell the results apart."""
    whole = {path: array.attrs["source"] for path, array in results.items()}
    short = {path: Path(name).name for path, name in whole.items()}
    return short if len(set(short.values())) == len(short) else whole


def _tagged_ratio(results: list[xr.DataArray]) -> float:
    """The ratio that `fuse` stored. A baseline without one takes that of the other results."""
    tags = sorted({str(a.attrs["cmlptr_ratio"]) for a in results if "cmlptr_ratio" in a.attrs})
    if len(tags) == 1 and tags[0].replace(".", "", 1).isdecimal() and float(tags[0]) > 0:
        return float(tags[0])
    found = f"the ratio {' and '.join(tags)}" if tags else "no ratio"
    names = ", ".join(array.attrs["source"] for array in results)
    raise CmlptrError(f"the tags of {names} give {found}, and ERGAS needs one; pass --ratio")

"""`cmlptr demo`, `simulate` and `evaluate`: experiments in which the true cube is known."""

from __future__ import annotations

import json
import math
from pathlib import Path

import click
import numpy as np
import xarray as xr

from cmlptr_geo.cli.options import Finite, GroupedCommand, settings_options
from cmlptr_geo.cli.progress import progress_bar
from cmlptr_geo.core.bands import Bands
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.quality.comparison import Comparison
from cmlptr_geo.quality.demo import CREDIT, FILES, run_demo
from cmlptr_geo.quality.figures import angle_figure
from cmlptr_geo.quality.metrics import score_table
from cmlptr_geo.quality.simulation import coarse_image, fine_image, gaussian_bands, with_noise
from cmlptr_geo.readers import input_files, open_cube, open_raster, response_bands
from cmlptr_geo.settings import ReadSettings, WriteSettings
from cmlptr_geo.writers import check_target, replacing, write

_DEFAULT_SENSOR = "sentinel-2a"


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


def _typed_bands(_: click.Context, __: click.Parameter, text: str | None) -> Bands | None:
    if text is None:
        return None
    try:
        rows = [[float(number) for number in band.split(":")] for band in text.split(",")]
    except ValueError:
        rows = [[]]
    if not all(len(row) == 2 and all(0 < number < math.inf for number in row) for row in rows):
        raise click.BadParameter(f"{text!r} is not centres and widths in nm, as in 490:65,560:35")
    return gaussian_bands(rows)


@click.command(cls=GroupedCommand, context_settings={"show_default": True})
@click.argument("cube")
@click.option(
    "-o",
    "--output",
    "folder",
    type=Path,
    required=True,
    metavar="FOLDER",
    help="Where to write hsi.tif and msi.tif. It is made if need be.",
)
@click.option(
    "--ratio", type=Finite(min=1, min_open=True), default=3, metavar="RATIO",
    help="Coarse over fine pixel size; it need not be whole.",
)  # fmt: skip
@click.option(
    "--psf-fwhm", type=Finite(0, 8, min_open=True), default=1, metavar="COARSE_PIXELS",
    help="Width of the Gaussian blur.",
)  # fmt: skip
@click.option(
    "--sensor",
    metavar="SENSOR|FILE.csv",
    help=f"Fine bands from a sensor's name or a table of responses.  [default: {_DEFAULT_SENSOR}]",
)
@click.option(
    "--bands", callback=_typed_bands, metavar="CENTRE:WIDTH,...", help="Gaussian fine bands, in nm."
)
@click.option(
    "--snr", type=Finite(-20, 200), nargs=2, metavar="HSI_DB MSI_DB",
    help="Add white noise to each band, at these signal-to-noise ratios.",
)  # fmt: skip
@click.option(
    "--shift", type=Finite(-100, 100), nargs=2, default=(0, 0), metavar="DOWN RIGHT",
    help="Let the cube see the ground this many coarse pixels from where it says.",
)  # fmt: skip
@click.option("--seed", type=click.IntRange(0), default=0, metavar="N", help="Seed of the noise.")
@click.option("--overwrite", is_flag=True, help="Replace the two files if they exist.")
@settings_options(ReadSettings, "reading", bands="--use-bands")
def simulate(
    cube: str,
    folder: Path,
    ratio: float,
    psf_fwhm: float,
    sensor: str | None,
    bands: Bands | None,
    snr: tuple[float, float] | None,
    shift: tuple[float, float],
    seed: int,
    overwrite: bool,
    reading: ReadSettings,
) -> None:
    """Degrade CUBE to a coarse cube and a fine image.

    \b
    cmlptr simulate cube.tif -o pair --ratio 3 --snr 35 40
    cmlptr fuse pair/hsi.tif pair/msi.tif -o fused.tif
    cmlptr evaluate cube.tif fused.tif
    """
    if sensor and bands:
        raise CmlptrError("--sensor and --bands both choose the fine bands; give only one of them")
    truth = open_cube(cube, reading, prefix="").to_array()
    if truth.rio.crs is None:
        raise CmlptrError(f"{truth.attrs['source']} has no coordinate system; give it with --crs")
    images = {
        folder / "hsi.tif": coarse_image(truth, ratio, psf_fwhm, shift),
        folder / "msi.tif": fine_image(truth, bands or response_bands(sensor or _DEFAULT_SENSOR)),
    }
    writing = WriteSettings(overwrite=overwrite)
    folder.mkdir(parents=True, exist_ok=True)
    for path in images:
        check_target(path, writing, input_files(truth))
    for index, (path, image) in enumerate(images.items()):
        noisy = with_noise(image, snr[index], (seed, index)) if snr else image
        with progress_bar(path.name) as progress:
            write(noisy, path, writing, progress)
        click.echo(f"{path}: {len(image)} bands, {image.shape[2]} x {image.shape[1]} pixels")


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

"""`cmlptr simulate`."""

from __future__ import annotations

import math
from pathlib import Path

import click

from cmlptr_geo.cli.help import GroupedCommand
from cmlptr_geo.cli.options import Finite, settings_options
from cmlptr_geo.cli.progress import progress_bar
from cmlptr_geo.core.bands import Bands
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.quality.simulation import coarse_image, fine_image, gaussian_bands, with_noise
from cmlptr_geo.readers import input_files, open_cube, response_bands
from cmlptr_geo.settings import ReadSettings, WriteSettings
from cmlptr_geo.writers import check_target, write

_DEFAULT_SENSOR = "sentinel-2a"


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

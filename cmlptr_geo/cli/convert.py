"""`cmlptr convert`."""

from __future__ import annotations

import logging
from pathlib import Path

import click
import numpy as np
import xarray as xr

from cmlptr_geo import writers
from cmlptr_geo.cli.options import settings_options
from cmlptr_geo.cli.progress import progress_bar
from cmlptr_geo.jobs.fingerprints import FINGERPRINT_TAG
from cmlptr_geo.readers import WindowReader, open_raster, window_reader
from cmlptr_geo.settings import WriteSettings
from cmlptr_geo.writers.quantise import peak_for

_log = logging.getLogger(__name__)


@click.command()
@click.argument("source")
@click.argument("target", type=Path, required=False)
@click.option("-o", "--output", type=Path, metavar="TARGET", help="Another way to give TARGET.")
@settings_options(WriteSettings, "writing")
def convert(source: str, target: Path | None, output: Path | None, writing: WriteSettings) -> None:
    """Store the image SOURCE in another format, with its bands' labels and its tags.

    The name of TARGET chooses the format: .tif, .vrt for a compact output, .zarr, or .bsq, .bil
    or .bip for ENVI.
    """
    path = target or output
    if path is None or not path.suffix or (target and output):
        raise click.UsageError("Name one file to write, as in 'convert fused.vrt fused.tif'.")
    array = open_raster(source)
    array.attrs.pop(FINGERPRINT_TAG, None)  # it vouches for one file, as it was stored
    with progress_bar(path.name) as progress:
        writers.write(array, path, writing, progress, peak=_stored_peak(array))
    _log.info("Wrote %s", path)


def _stored_peak(array: xr.DataArray) -> float | None:
    """The peak at which an int16 output of ours is stored again with the same numbers."""
    reader = window_reader(array)
    if isinstance(reader, WindowReader) and "cmlptr_format" in array.attrs:
        scale = float(np.max(reader.product.images[0].scale))
        if scale != 1:
            return peak_for(scale)
    return None

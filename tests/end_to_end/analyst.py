"""Write files, run the command on them, and score what comes out."""

import numpy as np
import rasterio
from affine import Affine

from tests.jobs.commands import succeed
from tests.scenes import CRS, NORTH, PIXEL, WEST

FINE = Affine(PIXEL, 0, WEST, 0, -PIXEL, NORTH)
COARSE = FINE @ Affine.scale(3)


def write(path, values, transform, bands=(), *, scale=None, offset=None, **profile):
    """A raster that declares only what it is told to. `bands` holds each band's tags."""
    values = np.asarray(values).reshape(-1, *np.shape(values)[-2:])
    sizes = dict(zip(("count", "height", "width"), values.shape, strict=True))
    profile = {"driver": "GTiff", "crs": CRS, "dtype": values.dtype, **sizes, **profile}
    path.parent.mkdir(parents=True, exist_ok=True)
    with rasterio.open(path, "w", transform=transform, **profile) as file:
        file.write(values)
        for index, tags in enumerate(bands, 1):
            file.update_tags(index, **tags)
        if scale:
            file.scales, file.offsets = [scale] * len(values), [offset or 0] * len(values)
    return path


def tags(array, unit=1, keys=("wavelength", "fwhm")):
    return [{key: float(band[key]) / unit for key in keys} for band in array]


def fused(folder, *arguments):
    """The scaled pixels that `cmlptr fuse` writes."""
    succeed("fuse", *arguments, "-o", folder / "fused.tif", "--overwrite")
    return scaled(folder / "fused.tif")


def scaled(path):
    with rasterio.open(path) as file:
        values = file.read(masked=True).astype(float).filled(np.nan)
        return values * np.reshape(file.scales, (-1, 1, 1))


def loss(result, clean, truth, where=True):
    """Decibels of mean band PSNR that a result lacks beside the clean one. NaN spoils it."""
    ours, theirs = (
        np.square(image - np.asarray(truth)).mean((1, 2), where=where) for image in (result, clean)
    )
    return float(np.mean(10 * np.log10(ours / theirs)))
